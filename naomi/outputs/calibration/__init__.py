"""Calibration of the full model's summaries to Spectrum's totals, one time at a time."""
