"""Where to put the coil for a target, and how sure that is (Gomez et al. 2021)."""
