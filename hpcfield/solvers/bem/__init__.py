"""The charge-based boundary element method with an FMM (Makaroff et al. 2023)."""
