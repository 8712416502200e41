"""A model as text."""

import inspect
import textwrap
from collections import Counter
from collections.abc import Callable

from elgm.expressions import Composite, Expression, Placed
from elgm.frozen import as_prior
from elgm.hyperparameters import Block, Hyperparameter
from elgm.likelihoods.base import Arguments, Likelihood, Owned
from elgm.likelihoods.thresholds import Threshold, Thresholds
from elgm.likelihoods.zeros import INNER, inner
from elgm.model.structure import Structure, walk


def describe(structure: Structure) -> str:
    """One line for each likelihood, shared expression, effect and named hyperparameter."""
    likelihoods = structure.likelihoods
    roots = [Placed(e, None) for arguments in structure.arguments.values() for e in arguments.values()]
    labels = {id(effect): name for name, effect in structure.effects.items()}
    formulas = {
        name: placed.expression
        for name, placed in structure.outputs.items()
        if name not in likelihoods and id(placed.expression) not in labels
    }
    labels |= {id(expression): name for name, expression in formulas.items()}
    nodes = {id(item.expression): item.expression for item in walk(roots + list(structure.outputs.values()))}
    readers = Counter(id(operand) for node in nodes.values() for operand, _ in node._operands(None))
    for key, node in reversed(nodes.items()):
        if readers[key] > 1 and key not in labels and isinstance(node, Composite) and len(repr(node)) > 60:
            labels[key] = f"term{sum(name.startswith('term') for name in formulas) + 1}"
            formulas[labels[key]] = node

    def show(expression: Expression) -> str:
        return labels.get(id(expression)) or expression._describe(show)

    lines = []
    for name, likelihood in likelihoods.items():
        response = "y" if likelihood.response is None else ", ".join(map(str, likelihood._response_columns()))
        table = "" if likelihood.table is None else f"{likelihood.table}: "
        lines.append(f"{table}{response} ~ {_likelihood(likelihood, structure.arguments[name], show)}")
    lines += [f"{name} = {expression._describe(show)}" for name, expression in formulas.items()]
    lines += [
        f"{name} ~ {_block(effect)}" for name, effect in structure.effects.items() if not isinstance(effect, Thresholds)
    ]
    given = [getattr(block, key) for block in structure.blocks.values() for key in block.domains]
    given += [setting for effect in structure.effects.values() for setting in effect._settings()]
    named = {h.name: h for h in [*structure.named_hyperparameters, *given] if isinstance(h, Hyperparameter)}
    lines += [f"{name} ~ {as_prior(hyper.prior)!r}" for name, hyper in named.items()]
    return "\n".join(lines)


def _likelihood(likelihood: Likelihood, arguments: Arguments, show: Callable[[Expression], str]) -> str:
    own = {k: e for k, e in arguments.items() if not k.startswith(INNER) and not isinstance(e, Owned | Threshold)}
    first = [_likelihood(one, inner(arguments), show) for one in likelihood._wrapped()] or [
        show(own.pop(next(iter(own))))
    ]
    rest = [f"{key}={show(expression)}" for key, expression in own.items()]
    rest += [_setting(likelihood, key) for key in likelihood.domains if key not in own]
    return f"{type(likelihood).__name__}({', '.join(first + rest)})"


def _setting(block: Block, key: str) -> str:
    value = as_prior(getattr(block, key))
    if isinstance(value, Block):
        return f"{key}={_block(value)}"
    if len(shape := getattr(value, "shape", ())) == 2:
        return f"{key}=<{' by '.join(map(str, shape))}>"
    return f"{key}={_formula(value) if isinstance(value, Expression) else 'default' if value is None else _cut(value)}"


def _cut(value: object) -> str:
    return textwrap.shorten(repr(value), 200, placeholder=" ...")


def _formula(expression: Expression) -> str:
    return expression._describe(_formula)


def _block(block: Block) -> str:
    given = block.get_params(deep=False)
    defaults = {key: p.default for key, p in inspect.signature(type(block)).parameters.items()}
    changed = [key for key, value in given.items() if repr(value) != repr(defaults[key]) and "name" not in key]
    shown = [key for key in given if key in block.domains or key in changed]
    shown.sort(key=lambda key: (not key.startswith(("column", "text")), key in block.domains))
    return f"{type(block).__name__}({', '.join(_setting(block, key) for key in shown)})"
