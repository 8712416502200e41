"""The size at which each effect has a typical influence on the response, which scales its default priors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from elgm.covariates import compute, typical_size
from elgm.effects.base import Latent
from elgm.effects.fixed import Fixed
from elgm.engine.arrays import Floats
from elgm.expressions import Call, Constant, Expression, Lookup, Operation, Placed, Softmax
from elgm.hyperparameters import Hyperparameter
from elgm.likelihoods.gaussian import Gaussian
from elgm.likelihoods.zeros import INNER
from elgm.model.structure import Structure, walk
from elgm.tables import Tables

# Whatever the response's units, a change of 1 in the argument of one of these is a large one.
_LINKS = ("exp", "expit", "ndtr", "tanh")
# For a default sd of 5, where a likelihood levels off.
_LEVELLING = 0.05


class _Scale(NamedTuple):
    """Of an expression: its size, which fixed effects must reach, and its spread, which the others explain."""

    size: float = 1.0
    spread: float = 1.0


def find_units(structure: Structure, tables: Tables, responses: dict[str, Floats]) -> dict[str, float]:
    """By the name of each effect. One that is left out has the unit 1."""
    if tables.edition == 1:
        return _first_edition(structure, responses)
    units: dict[str, float] = {}
    pending: list[tuple[Placed, _Scale | None]] = []
    for name, likelihood in structure.likelihoods.items():
        scales = {"predictor": _Scale()}
        if likelihood._location is not None:
            scales[likelihood._location] = _of_response(responses.get(name, np.zeros(0)))
        pending += [(Placed(e, likelihood.table), scales.get(key)) for key, e in structure.arguments[name].items()]
    names, seen = {id(effect): name for name, effect in structure.effects.items()}, set()
    descend = _Descent(tables)
    for placed, scale in pending:
        if (key := (id(placed.expression), placed.table, scale)) in seen:
            continue
        seen.add(key)
        if not isinstance(effect := placed.expression, Latent):
            pending += descend(placed, scale)
        elif scale is not None:
            own, name = scale.size if isinstance(effect, Fixed) else scale.spread, names[id(effect)]
            units[name] = max(own, units.get(name, 0.0))
    return units | {name: _LEVELLING * units.get(name, 1.0) for name in _levelling(structure)}


def _levelling(structure: Structure) -> list[str]:
    """The fixed effects that stand only in arguments such as the probability of extra zeros."""
    inside: list[Placed] = []
    outside: list[Placed] = []
    for name, likelihood in structure.likelihoods.items():
        keys = [*likelihood._levels_off, *(INNER + key for one in likelihood._wrapped() for key in one._levels_off)]
        for key, expression in structure.arguments[name].items():
            (inside if key in keys else outside).append(Placed(expression, likelihood.table))
    names = structure.tables_read(list(walk(inside)))
    elsewhere = structure.tables_read(list(walk(outside))) if names else {}
    return [name for name in names if name not in elsewhere and isinstance(structure.effects[name], Fixed)]


def _of_response(y: Floats) -> _Scale:
    if not len(y):
        return _Scale()
    size = float(np.sqrt(np.mean(y**2))) or 1.0
    return _Scale(size, float(y.std()) if y.std() > 1e-10 * size else size)


class _Descent:
    """From an expression's scale to those of its operands. None is a scale that is not known."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self._kinds: dict[int, frozenset[type]] = {}

    def __call__(self, placed: Placed, scale: _Scale | None) -> list[tuple[Placed, _Scale | None]]:
        expression = placed.expression
        operands = [Placed(*operand) for operand in expression._operands(placed.table)]
        varying = [operand for operand in operands if Latent in self._parameters(operand.expression)]
        if isinstance(expression, Softmax) or (isinstance(expression, Call) and _is_link(expression)):
            scale = _Scale()
        elif scale is not None and varying:
            scale = self._through(placed, operands, varying, scale)
        return [(operand, scale) for operand in varying]

    def _through(self, placed: Placed, operands: list[Placed], varying: list[Placed], scale: _Scale) -> _Scale | None:
        expression = placed.expression
        if isinstance(expression, Lookup):
            count = self._size(replace(expression, operand=Constant(1.0)), placed)
            return _Scale(scale.size / count, scale.spread / count**0.5)
        symbol = expression.symbol if isinstance(expression, Operation) else "other"
        if symbol in ("+", "-"):
            return scale
        if len(varying) > 1 or not (symbol == "*" or (symbol == "/" and varying[0] is operands[0])):
            return None
        [factor] = [operand.expression for operand in operands if operand is not varying[0]]
        size = 1.0 if self._parameters(factor) else self._size(factor if symbol == "*" else 1 / factor, placed)
        return _Scale(scale.size / size, scale.spread / size)

    def _size(self, expression: Expression, placed: Placed) -> float:
        return typical_size(compute(self._tables[placed.table], expression))

    def _parameters(self, expression: Expression) -> frozenset[type]:
        if id(expression) not in self._kinds:
            own = frozenset(kind for kind in (Latent, Hyperparameter) if isinstance(expression, kind))
            self._kinds[id(expression)] = own.union(*(self._parameters(e) for e, _ in expression._operands(None)))
        return self._kinds[id(expression)]


def _is_link(call: Call) -> bool:
    return getattr(call.function, "__name__", None) in _LINKS


def _first_edition(structure: Structure, responses: dict[str, Floats]) -> dict[str, float]:
    """As the fits saved by release 0.1.0 had them: only Gaussian responses counted, and no covariate or sum."""
    names, units = {id(effect): name for name, effect in structure.effects.items()}, {}
    for name, y in responses.items():
        if isinstance(structure.likelihoods[name], Gaussian) and len(y):
            size, spread = _of_response(y)
            for effect in _additive_effects(structure.arguments[name]["mean"]):
                units[names[id(effect)]] = size if isinstance(effect, Fixed) else spread
    return units


def _additive_effects(expression: Expression) -> list[Latent]:
    if isinstance(expression, Latent):
        return [expression]
    if not isinstance(expression, Operation) or expression.symbol == "**":
        return []
    parts = expression.arguments
    varying = [part for part in parts if any(isinstance(p.expression, Latent) for p in walk([Placed(part, None)]))]
    if expression.symbol in "*/" and (len(varying) > 1 or (expression.symbol == "/" and parts[1] in varying)):
        return []
    return [effect for part in varying for effect in _additive_effects(part)]
