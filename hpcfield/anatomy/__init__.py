"""Heads: their tetrahedra, tissues and scalp, and the built-in ones."""
