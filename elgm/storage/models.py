"""A model as a list of parts, each a call of one of elgm's constructors on values and on earlier parts."""

from collections.abc import Callable, Mapping
from typing import Any

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.base import BaseEstimator

from elgm.engine.tracing.traced import Numeric
from elgm.expressions import Call, Column, Constant, Expression, Lookup, Operation, Placed, Softmax, apply, softmax
from elgm.frames import to_pandas
from elgm.frozen import Distribution, Frozen, is_frozen, read_frozen
from elgm.geometry.graph import Graph
from elgm.geometry.mesh import Mesh
from elgm.hyperparameters import Hyperparameter
from elgm.likelihoods.base import Likelihood
from elgm.model.model import Model
from elgm.model.structure import Structure
from elgm.priors import Prior
from elgm.storage.catalogue import block_named, is_block
from elgm.storage.values import Json, NotStorable, Record, decode, encode

_LIBRARIES = {"numpy": np, "scipy.special": special, "autograd.numpy": anp}


def fitted_model(structure: Structure) -> Model:
    """The model as it was fitted, whatever `specify` made of it, and whatever has been set on it since."""
    means = structure.means
    outputs = {name: placed for name, placed in structure.outputs.items() if placed.expression is not means.get(name)}
    return Model(*structure.likelihoods.values(), outputs=outputs, hyperparameters=structure.named_hyperparameters)


def encode_model(model: Model, arrays: list[np.ndarray]) -> list[Record]:
    """The parts, with the model last. An object that is used twice is one part."""
    parts: list[Record] = []
    numbers: dict[int, int] = {}

    def refer(value: object) -> Json:
        if isinstance(value, list):
            return [refer(item) for item in value]
        if isinstance(value, Mapping):
            return {"pairs": [[encode(key, arrays), refer(item)] for key, item in value.items()]}
        if isinstance(value, tuple):
            return {"items": [refer(item) for item in value]}
        if id(value) not in numbers:
            if (described := _describe(value)) is None:
                return encode(to_pandas(value), arrays)
            kind, arguments = described
            parts.append({"kind": kind, "arguments": {name: refer(given) for name, given in arguments.items()}})
            numbers[id(value)] = len(parts) - 1
        return {"part": numbers[id(value)]}

    refer(model)
    return parts


def decode_model(parts: list[Record], arrays: list[np.ndarray]) -> Model:
    built: list[object] = []

    def resolve(stored: Any) -> object:
        if isinstance(stored, list):
            return [resolve(item) for item in stored]
        if isinstance(stored, dict) and "pairs" in stored:
            return {decode(key, arrays): resolve(item) for key, item in stored["pairs"]}
        if isinstance(stored, dict) and "items" in stored:
            return tuple(map(resolve, stored["items"]))
        return built[stored["part"]] if isinstance(stored, dict) and "part" in stored else decode(stored, arrays)

    for part in parts:
        build = _BUILDERS.get(part["kind"]) or block_named(part["kind"])
        built.append(build(**{name: resolve(stored) for name, stored in part["arguments"].items()}))
    if not isinstance(built[-1], Model):
        raise ValueError("the last part is not a model")
    return built[-1]


def _describe(value: object) -> tuple[str, Record] | None:
    """The kind and arguments of a part, or None for a plain value. A subclass is the user's own, so types are exact."""
    name = type(value).__name__
    if isinstance(value, BaseEstimator) and is_block(type(value)):
        return name, value.get_params(deep=False)
    if type(value) in _DESCRIBERS:
        return _DESCRIBERS[type(value)](value)
    if sparse.issparse(value):
        entries = sparse.coo_array(value)
        return "sparse", {"values": entries.data, "rows": entries.row, "columns": entries.col, "shape": entries.shape}
    if is_frozen(value):
        return "scipy.stats", read_frozen(value).get_params()
    if isinstance(value, Expression | Likelihood | Prior | Graph | Mesh):
        raise NotStorable(f"the class {name}")
    return None


def _describe_call(call: Call) -> tuple[str, Record]:
    name = getattr(call.function, "__name__", type(call.function).__name__)
    for library in _LIBRARIES:
        if _function(library, name) is call.function:
            return "apply", {"library": library, "function": name, "operands": list(call.arguments)}
    raise NotStorable(f"the function {name}")


def _function(library: str, name: str) -> Callable[..., Numeric] | None:
    """Only ufuncs, which do nothing but arithmetic, and autograd's wrappers of them."""
    found = vars(_LIBRARIES[library]).get(name)
    return found if isinstance(vars(np).get(name) if library == "autograd.numpy" else found, np.ufunc) else None


def _build_call(library: str, function: str, operands: list[Expression]) -> Expression:
    if (found := _function(library, function)) is None:
        raise ValueError(f"{function!r} is not a function that a file may name")
    return apply(found, *operands)


def _build_distribution(family: str, parameters: dict[str, float]) -> Distribution:
    from scipy import stats

    return getattr(stats, Frozen(family, parameters).family)(**parameters)


def _build_model(
    likelihoods: list[Likelihood], outputs: list[tuple[str, Placed]], hyperparameters: list[Hyperparameter]
) -> Model:
    return Model(*likelihoods, outputs=dict(outputs), hyperparameters=hyperparameters)


def _describe_model(model: Model) -> tuple[str, Record]:
    outputs = [list(pair) for pair in model.outputs.items()]
    return "Model", {"likelihoods": model.likelihoods, "outputs": outputs, "hyperparameters": model.hyperparameters}


_DESCRIBERS: dict[type, Callable[[Any], tuple[str, Record]]] = {
    Model: _describe_model,
    Graph: lambda x: ("Graph", {"nodes": x.nodes, "edges": x.edges}),
    Mesh: lambda x: ("Mesh", {"vertices": x.vertices, "triangles": x.triangles, "columns": x._columns}),
    Column: lambda x: ("Column", {"name": x.name}),
    Constant: lambda x: ("number", {"value": x.value}),
    Operation: lambda x: ("operation", {"symbol": x.symbol, "operands": list(x.arguments)}),
    Call: _describe_call,
    Lookup: lambda x: (x.kind, {"operand": x.operand, "table": x.source, "by": x.by}),
    Softmax: lambda x: ("softmax", {"operand": x.operand, "by": x.by}),
    Placed: lambda x: ("on", {"operand": x.expression, "table": x.table}),
}

_BUILDERS: dict[str, Callable[..., object]] = {
    "Model": _build_model,
    "Graph": lambda nodes, edges: Graph.from_edges(edges, nodes),
    "Mesh": lambda vertices, triangles, columns: Mesh(pd.DataFrame(vertices, columns=columns), triangles),
    "sparse": lambda values, rows, columns, shape: sparse.csr_array((values, (rows, columns)), shape),
    "Column": Column,
    "number": lambda value: Constant(float(value)),
    "operation": lambda symbol, operands: Operation(symbol, *operands),
    "apply": _build_call,
    "scipy.stats": _build_distribution,
    "sum": lambda operand, table, by: operand.sum(table, by),
    "take": lambda operand, table, by: operand.take(table, by),
    "softmax": lambda operand, by: softmax(operand, by),
    "on": lambda operand, table: operand.on(table),
}
