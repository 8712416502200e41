"""Finds the arguments whose link function was forgotten, as in Poisson(eta)."""

from typing import NamedTuple

import numpy as np

from elgm.effects.base import Latent
from elgm.expressions import Call, Expression, Lookup, Operation
from elgm.frozen import as_prior
from elgm.hyperparameters import Hyperparameter
from elgm.model.structure import Structure


class _Reach(NamedTuple):
    """The parameters without bounds that an expression reads: those in which it is linear, and the rest."""

    linear: frozenset[int] = frozenset()
    other: frozenset[int] = frozenset()

    @property
    def all(self) -> frozenset[int]:
        return self.linear | self.other


def missing_links(structure: Structure) -> list[str]:
    """A message for each argument that is sure to leave its range for some values of the parameters."""
    messages, found = [], _Finder()
    for name, likelihood in structure.likelihoods.items():
        for argument, (low, high) in likelihood._ranges().items():
            expression = structure.arguments[name][argument]
            has_ceiling = bool(np.isfinite(high))
            if (np.isfinite(low) and found.reach(expression).linear) or (has_ceiling and found.grows(expression)):
                link = "expit(eta)" if has_ceiling else "exp(eta)"
                messages.append(
                    f"The {argument.rpartition('.')[2]} of {name!r} must lie between {low:g} and {high:g}, but is "
                    f"given an unbounded predictor. No link function is applied for you, so write "
                    f"{f'{low:g} + ' * (low != 0)}{link} unless you mean this."
                )
    return messages


class _Finder:
    def __init__(self) -> None:
        self._known: dict[int, _Reach] = {}

    def reach(self, expression: Expression) -> _Reach:
        if id(expression) not in self._known:
            self._known[id(expression)] = self._find(expression)
        return self._known[id(expression)]

    def grows(self, expression: Expression) -> bool:
        """Whether it is the exponential of something unbounded."""
        is_exp = isinstance(expression, Call) and getattr(expression.function, "__name__", "") == "exp"
        return is_exp and bool(self.reach(expression._operands(None)[0][0]).linear)

    def _find(self, expression: Expression) -> _Reach:
        if isinstance(expression, Latent) or _is_unbounded(expression):
            return _Reach(frozenset([id(expression)]))
        parts = [self.reach(operand) for operand, _ in expression._operands(None)]
        if isinstance(expression, Lookup):
            return parts[0]
        linear: frozenset[int] = frozenset()
        if isinstance(expression, Operation) and expression.symbol != "**":
            left, right = parts
            if expression.symbol in "+-":
                linear = (left.linear | right.linear) - left.other - right.other
            else:
                linear = (left.linear - right.all).union(right.linear - left.all if expression.symbol == "*" else ())
        return _Reach(linear, frozenset().union(*(part.all for part in parts)) - linear)


def _is_unbounded(expression: Expression) -> bool:
    if not isinstance(expression, Hyperparameter) or not hasattr(prior := as_prior(expression.prior), "domain"):
        return False
    return (prior.domain or expression.domain or "real") == "real"
