"""Turning the inputs into the tables that the model reads."""
