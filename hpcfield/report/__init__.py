"""A study's summary table, its figures and its HTML report."""
