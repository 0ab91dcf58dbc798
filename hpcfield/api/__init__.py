"""The public functions: one per command, taking paths and the units of the command line."""
