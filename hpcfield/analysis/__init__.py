"""What a field amounts to: its measures, the dose, and pictures of it."""
