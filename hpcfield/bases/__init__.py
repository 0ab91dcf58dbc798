"""Bases: the field of any coil at any pose as a sum of a few stored modes."""
