"""Reading Spectrum projections."""
