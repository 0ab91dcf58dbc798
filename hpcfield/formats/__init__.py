"""Readers and writers of outside formats. Millimetres become metres here."""
