"""Fast inference for extended latent Gaussian models."""

import lazy_loader

# The names in __init__.pyi load on first use, so that a worker process imports neither pandas nor scikit-learn.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("diagnostics", "marginals", "plots", "__version__")]
