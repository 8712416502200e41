"""Exact derivatives and sparse linear algebra for graphs of linear maps and pointwise functions."""
