"""Reads the observations, and settles what of a model depends on them."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from elgm.effects.formula import Formula
from elgm.engine.arrays import Floats
from elgm.expressions import Call, Expression, Lookup, Placed
from elgm.likelihoods.base import Likelihood, Observed
from elgm.model.structure import Structure, walk
from elgm.tables import Response, Table, Tables, as_frame, warn_if_shuffled


def read_responses(structure: Structure, tables: Tables, y: Response) -> dict[str, Floats]:
    """Each likelihood's observations, checked against what it can produce."""
    if not structure.likelihoods:
        raise ValueError("The model has no likelihood. Write Model(likelihood), as in Model(Poisson(exp(eta))).")
    from_y = [name for name, likelihood in structure.likelihoods.items() if likelihood.response is None]
    if len(from_y) > 1:
        raise ValueError(f"Only one likelihood can observe y, but {from_y} name no column. Give each a `response=`.")
    if not from_y and y is not None:
        raise ValueError("Every likelihood names its `response`, so y would be ignored. Leave it out.")
    responses = {}
    for name, likelihood in structure.likelihoods.items():
        table = tables[likelihood.table]
        given = _columns(likelihood, table, y)
        if likelihood.response is None:
            warn_if_shuffled(y, table, "y")
        columns = [Observed(likelihood._read(values, source), table.rows, source) for values, source in given]
        likelihood._check(columns, table)
        likelihood._check_arguments(structure.arguments[name], table)
        responses[name] = columns[0].values if len(columns) == 1 else np.column_stack([c.values for c in columns])
    if not any(len(values) for values in responses.values()):
        raise ValueError("X has 0 rows, so there is nothing to fit.")
    return responses


def settle(structure: Structure, tables: Tables, y: Response, observed: bool) -> list[Likelihood]:
    """The likelihoods as they are fitted. A Formula in them loses an intercept that could not be estimated."""
    _drop_absorbed_intercepts(structure)
    return [one._settled(partial(_first_column, one, tables, y, observed)) for one in structure.likelihoods.values()]


def _first_column(likelihood: Likelihood, tables: Tables, y: Response, observed: bool) -> tuple[pd.Series, str] | None:
    table = tables[likelihood.table]
    return _columns(likelihood, table, y)[0] if observed or likelihood.response in table.frame.columns else None


def _columns(likelihood: Likelihood, table: Table, y: Response) -> list[tuple[pd.Series, str]]:
    """The response's, each with where it came from."""
    if likelihood.response is None:
        columns = _columns_of_y(table, y)
    else:
        columns = [(table.column(name), table.describe(name)) for name in likelihood._response_columns()]
    if len(columns) != likelihood._n_responses:
        raise ValueError(
            f"{type(likelihood).__name__} needs {likelihood._n_responses} response column(s), not {len(columns)}."
        )
    return columns


def _columns_of_y(table: Table, y: Response) -> list[tuple[pd.Series, str]]:
    if y is None:
        raise ValueError(
            "The model requires y to be passed, but the target y is None. Or give the likelihood a `response=`."
        )
    if isinstance(y, str):
        raise ValueError(f"y must hold the observations. Pass X[{y!r}], or give the likelihood response={y!r}.")
    frame = as_frame(y)
    if len(frame) != len(table):
        raise ValueError(f"y has {len(frame)} rows and X has {len(table)}. They must be as long as each other.")
    alone = frame.shape[1] == 1
    return [
        (y, "y" if name == 0 and alone else f"y (column {name!r})") for name, y in frame.set_axis(table.rows).items()
    ]


def _drop_absorbed_intercepts(structure: Structure) -> None:
    absorbed: list[Expression] = []
    others: list[Placed] = []
    for name, likelihood in structure.likelihoods.items():
        first, *rest = structure.arguments[name].values()
        if likelihood._unidentified is not None:
            absorbed += _terms(first, likelihood._unidentified)
        others += [Placed(one, None) for one in (rest if likelihood._unidentified else [first, *rest])]
    if absorbed:
        needed = {id(item.expression) for item in walk(others)}
        for term in absorbed:
            if isinstance(term, Formula) and id(term) not in needed:
                term.intercept = False


def _terms(expression: Expression, kind: str) -> Iterator[Expression]:
    """Those to which adding a constant changes the expression only by a "shift", or by a "factor"."""
    function = getattr(expression.function, "__name__", "") if isinstance(expression, Call) else ""
    passed: Sequence[str] = ("add", "subtract") if kind == "shift" else ("multiply", "divide", "exp")
    if function in passed or (isinstance(expression, Lookup) and expression.kind == "take"):
        for operand, _ in expression._operands(None):
            yield from _terms(operand, "shift" if function == "exp" else kind)
    elif kind == "shift":
        yield expression
