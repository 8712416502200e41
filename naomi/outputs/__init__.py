"""Indicators, and the files that hold them."""
