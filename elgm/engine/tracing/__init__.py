"""Records NumPy code on symbolic arrays, as a tape."""

# These fill the tables through which `Traced` dispatches.
from elgm.engine.tracing import array_rules as array_rules
from elgm.engine.tracing import matrix_rules as matrix_rules
from elgm.engine.tracing import numpy_rules as numpy_rules
