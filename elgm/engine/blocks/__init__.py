"""Steps too large or too regular for scalar nodes, which BLAS, LAPACK and NumPy compute instead."""
