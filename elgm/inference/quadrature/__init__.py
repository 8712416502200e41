"""Gauss-Hermite grids of nodes."""
