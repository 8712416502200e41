"""Sparse Cholesky factors, and what is computed from them."""
