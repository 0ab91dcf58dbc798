"""Heads as triangle surfaces between conductivities."""
