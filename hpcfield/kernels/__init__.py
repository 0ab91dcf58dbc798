"""Compiled numerical building blocks that know nothing of heads or coils."""
