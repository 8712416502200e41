"""Tests a mixture against the exact density, with short chains on the latent field at a few of its nodes."""
