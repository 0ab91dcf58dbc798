"""Checks that what was read can be a head, a coil, a pose, a cap, a warp or a region.

Readers check a file's syntax. These checks ask whether its content makes sense, and each returns
a list of `doubts.Doubt`. `doubts.judged` refuses what is impossible, and warns of the rest.
"""
