"""Saved fits: a versioned format that holds only data."""
