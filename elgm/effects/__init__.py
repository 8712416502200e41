"""Effect blocks: the latent field."""
