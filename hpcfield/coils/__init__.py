"""Coils, their poses, and the primary fields that they make."""
