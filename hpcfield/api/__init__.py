"""The public functions: one for each command, in the units of the command line."""
