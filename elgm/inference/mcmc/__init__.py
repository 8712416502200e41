"""The No-U-Turn sampler, in coordinates that the Laplace approximation makes nearly standard normal."""
