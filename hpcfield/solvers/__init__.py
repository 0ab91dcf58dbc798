"""The solver contract and the methods behind it."""
