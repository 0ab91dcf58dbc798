"""Each kind of store: its layout, its tasks and their costs.

A task reads from stores, calls a function of the layers below, and writes the result.
"""
