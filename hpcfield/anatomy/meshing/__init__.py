"""Tetrahedral meshes of label volumes: a graded lattice, cut along smooth interfaces."""
