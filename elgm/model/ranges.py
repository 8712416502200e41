"""Checks that each likelihood's arguments are in range.

The density does not enforce it: where a count is 0, a negative mean is finite, and better than any true one.
"""

import numpy as np

from elgm.engine.arrays import Floats
from elgm.engine.evaluation.many import run_many
from elgm.engine.tracing.traced import concatenate
from elgm.errors import FitError
from elgm.model.tracing import Tracer

_ROUNDING = 1e-9


class Ranges:
    """The arguments that have limits, compiled from the tape that the fit uses."""

    def __init__(self, tracer: Tracer) -> None:
        self._arguments, values = [], [tracer.constant([])]
        for name, likelihood in tracer.binding.structure.likelihoods.items():
            for argument, limits in likelihood._ranges().items():
                if not (value := tracer.arguments(name)[argument]).is_within(*limits):
                    rows = tracer.tables[likelihood.table].frame.index
                    self._arguments.append((f"{argument} of {name!r}", limits, rows))
                    values.append(value)
        self._program = tracer.compile(concatenate(values))

    def check(self, inputs: Floats) -> None:
        """Raise for the first row that is out of range at these coordinates and hyperparameters."""
        remaining = run_many(self._program, inputs[None])[0]
        for what, (low, high), rows in self._arguments:
            values, remaining = np.split(remaining, [len(rows)])
            outside = np.flatnonzero((values < low - _ROUNDING) | (values > high + _ROUNDING))
            if len(outside):
                raise FitError(
                    f"The search ended where the {what} is {values[outside[0]]:.4g} in row "
                    f"{rows[outside].tolist()[0]!r}, outside its range of {low:g} to {high:g}. A likelihood takes "
                    "the mean itself, so write Poisson(exp(eta)) or Binomial(expit(eta)), not Poisson(eta)."
                )
