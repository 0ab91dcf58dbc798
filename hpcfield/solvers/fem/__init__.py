"""First-order finite elements."""
