"""The Naomi model of HIV prevalence, treatment coverage and incidence by district, sex and age."""

import lazy_loader

# The names in __init__.pyi load on first use, so that the command starts quickly.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
