"""The graphs on which spatial effects live."""
