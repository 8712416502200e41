"""Records NumPy code on symbolic arrays, as a tape."""

from elgm.engine.tracing import numpy_rules as numpy_rules  # Fills the tables through which `Traced` dispatches.
