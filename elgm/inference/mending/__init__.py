"""Measures the Laplace approximation's bias in the hyperparameters, so that importance nodes can aim past it."""
