"""The map from standard normal noise to the latent field, given theta."""
