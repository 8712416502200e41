"""The Laplace approximation: at one value of the hyperparameters, at their mode, and at many nodes."""
