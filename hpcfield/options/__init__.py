"""Each option with its default, its limits and its help text.

The command line imports these modules for `--help`, so they import NumPy only when it is needed.
"""
