"""A fast multipole method for 1/r whose every step is a matrix product over many densities."""
