"""Likelihood blocks: how observations depend on expressions."""
