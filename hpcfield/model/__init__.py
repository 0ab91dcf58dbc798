"""A subject, a coil and their inputs in memory, for notebooks and for workers alike."""
