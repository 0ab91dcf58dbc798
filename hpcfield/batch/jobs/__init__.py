"""Each kind of store, and the tasks that fill it."""
