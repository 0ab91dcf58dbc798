"""The study file, its participants, and the table of stages."""
