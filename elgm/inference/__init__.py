"""Inference as plain functions of a compiled problem. Nothing here imports pandas or scikit-learn."""
