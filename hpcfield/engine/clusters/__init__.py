"""Where tasks run. Each worker does one task at a time, with all its threads."""
