"""Finds the observations that may tie the latent field to a curved ridge: those whose mean bends in several predictors.

A sum of exponentials does, and so does a product of effects. One link function of one linear predictor does not.
"""

from enum import IntEnum

import numpy as np

from elgm.effects.base import Latent
from elgm.engine.tracing.autograd_rules import call_traced
from elgm.engine.tracing.traced import Traced
from elgm.expressions import Call, Expression, Lookup, Operation
from elgm.model.tracing import Tracer

# Of the second difference that gives an observation's precision, on its link's scale or in units of the response.
_DIFFERENCE = 1e-3


class _Shape(IntEnum):
    """How one row's value depends on the latent field."""

    CONSTANT, LINEAR, LINKED, CURVED = range(4)


def trace_ridges(tracer: Tracer, log_likelihoods: dict[str, Traced]) -> list[tuple[Traced, Traced]]:
    """For each curved mean: its value on a scale with no limits, and the observations' precision on that scale."""
    structure, ridges = tracer.binding.structure, []
    shapes: dict[int, _Shape] = {}
    for name, y in tracer.binding.responses.items():
        limits, by_row = structure.likelihoods[name]._ranges(), structure.arguments[name]
        for argument in dict.fromkeys([next(iter(by_row)), *limits]):
            if len(y) and argument in by_row and _shape(by_row[argument], shapes) == _Shape.CURVED:
                own = limits.get(argument, (-np.inf, np.inf))
                ridges.append(_ridge(tracer, name, log_likelihoods[name], argument, own))
    return ridges


def _ridge(tracer: Tracer, name: str, at: Traced, argument: str, limits: tuple[float, float]) -> tuple[Traced, Traced]:
    arguments, y, step = tracer.arguments(name), tracer.binding.responses[name], _DIFFERENCE
    mean, odds = arguments[argument], np.exp([-step, step])
    if limits == (0, 1):
        linked, moved = np.log(mean) - np.log(1 - mean), [mean * k / (1 + mean * (k - 1)) for k in odds]
    elif limits == (0, np.inf):
        linked, moved = np.log(mean), [mean * k for k in odds]
    else:
        step *= float(np.sqrt(np.mean(y**2))) or 1.0
        linked, moved = mean, [mean - step, mean + step]
    density = tracer.binding.structure.likelihoods[name].log_density
    below, above = (call_traced(density, y, **arguments | {argument: value}) for value in moved)
    return tracer.constant(linked), tracer.constant((2 * at - below - above) / step**2)


def _shape(expression: Expression, known: dict[int, _Shape]) -> _Shape:
    if id(expression) not in known:
        operands = [_shape(operand, known) for operand, _ in expression._operands(None)]
        known[id(expression)] = _Shape.LINEAR if isinstance(expression, Latent) else _combine(expression, operands)
    return known[id(expression)]


def _combine(expression: Expression, operands: list[_Shape]) -> _Shape:
    highest, n_varying = max(operands, default=_Shape.CONSTANT), sum(map(bool, operands))
    symbol = expression.symbol if isinstance(expression, Operation) else None
    if not highest or (isinstance(expression, Lookup) and expression.kind == "take"):
        return highest
    if highest == _Shape.LINEAR and (symbol in ("+", "-") or isinstance(expression, Lookup)):
        return _Shape.LINEAR
    if n_varying > 1 or not isinstance(expression, Call):
        return _Shape.CURVED
    return highest if symbol == "*" or (symbol == "/" and operands[0]) else max(highest, _Shape.LINKED)
