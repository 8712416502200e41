"""From a formula's text to its design matrix, without running it.

formulaic parses the text, chooses the contrasts and multiplies the terms. It would also `eval` what stands inside a
term, and the text may come from a file. So that is computed here, from a closed list of operators and functions.
"""

import ast
import copy
import re
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import TypeAlias

import formulaic
import numpy as np
import pandas as pd
from formulaic import transforms
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from scipy import sparse

from elgm.covariates import Design, categories, category_codes, holds_text, numeric_share
from elgm.engine.arrays import Floats
from elgm.tables import Table, refuse

# What a part of a term computes to: a column, categories, a spline's columns, or an argument such as a contrast.
Value: TypeAlias = object

_QUOTED = re.compile(r"`[^`]+`|'[^']*'|\"[^\"]*\"")
_STAND_IN = re.compile(r"_quoted(\d+)_")
_OPERATORS: dict[type, np.ufunc] = {
    **{ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.power},
    **{ast.FloorDiv: np.floor_divide, ast.Mod: np.mod, ast.USub: np.negative, ast.UAdd: np.positive},
    **{ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal},
    **{ast.Eq: np.equal, ast.NotEq: np.not_equal, ast.BitAnd: np.logical_and, ast.BitOr: np.logical_or},
}
_POINTWISE: dict[str, Callable[..., Value]] = {
    **{
        name: getattr(np, name)
        for name in ["abs", "sqrt", "square", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "power", "sign"]
    },
    **{
        name: getattr(np, name)
        for name in ["sin", "cos", "tan", "tanh", "arcsin", "arctan", "floor", "ceil", "minimum", "maximum"]
    },
    **{"I": np.positive, "pmin": np.minimum, "pmax": np.maximum, "where": lambda a, b, c: np.where(a, b, c)},
    "clip": lambda x, low, high: np.clip(x, low, high),
}
# These keep what they learn from the training data. Each comes with its defaults.
_TRANSFORMS: dict[str, tuple[Callable[..., Value], dict[str, str]]] = {
    **{name: (transforms.TRANSFORMS[name], {}) for name in ("center", "scale", "standardize", "poly", "cr", "cc")},
    "bs": (transforms.basis_spline, {"extrapolation": "na"}),
    "ns": (transforms.natural_cubic_spline, {"constraints": "center"}),
}
_CONTRASTS: dict[str, Callable[..., Value]] = {
    **{name: transforms.TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")},
    **{
        f"contr.{name}": getattr(transforms.ContrastsRegistry, name) for name in ["treatment", "sum", "helmert", "poly"]
    },
}
_ALLOWED = ", ".join(["C", *_TRANSFORMS, *_POINTWISE])


@dataclass(frozen=True, eq=False)
class Terms:
    """A parsed formula. Quoted names and text are set aside in `quoted`.

    The first call of `matrix` fills `levels`, which is None for a numeric column, and the transforms' `states`.
    """

    text: str
    terms: list[list[str]]
    quoted: list[str]
    keeps_intercept: bool
    levels: dict[str, pd.Index | None] = field(default_factory=dict)
    states: dict[str, dict[str, Value]] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str, keeps_intercept: bool) -> "Terms":
        quoted = _QUOTED.findall(text)
        stand_ins = iter(f"_quoted{quoted.index(one)}_" for one in quoted)
        bare = _QUOTED.sub(lambda _: next(stand_ins), text).strip().removeprefix("~").replace("^", "**")
        for pattern, advice in (
            (r"~", "Leave out the response and the `~`: pass it as y, or name it in the likelihood's `response=`"),
            (r"(^|\+)\s*\(?[^()]*\|", "Add random effects as blocks, such as IID or Correlated"),
            (r"\boffset\s*\(", "Add an offset outside it, as in Formula(...) + log('exposure')"),
            (r"[`'\"\\#]|^\s*$", "It is empty, or has an unclosed quote or a stray character"),
        ):
            if re.search(pattern, bare):
                raise ValueError(f"Cannot read the formula {text!r}. {advice}.")
        try:
            terms = [[factor.expr for factor in term.factors] for term in formulaic.Formula(" ".join(bare.split()))]
        except (FormulaicError, SyntaxError, AttributeError, RecursionError) as error:
            raise ValueError(f"Cannot read the formula {text!r}: {str(error).splitlines()[0]}") from None
        return cls(text, terms, quoted, keeps_intercept)

    def matrix(self, tables: list[Table]) -> tuple[Design, list[str]]:
        """For the rows of all the tables, with the columns' names."""
        reader, n_rows = _Reader(self, tables), sum(map(len, tables))
        texts = dict.fromkeys(text for term in self.terms for text in term)
        values = {text: reader.factor(text) for text in texts if not _is_literal(text)}
        if all(type(values.get(text)) is np.ndarray for term in self.terms if term != ["1"] for text in term):
            matrix, names = self._products(values, n_rows)
        else:
            matrix, names = self._with_contrasts(values, n_rows)
        names = ["intercept" if name in ("1", "Intercept") else self.restore(name) for name in names]
        skipped = int(self.terms[:1] == [["1"]] and not self.keeps_intercept)
        return matrix[:, skipped:], names[skipped:]

    def _products(self, values: dict[str, Value], n_rows: int) -> tuple[Design, list[str]]:
        """Where every factor is one column of numbers, there is nothing to choose."""
        matrix = np.ones((n_rows, len(self.terms)), order="F")
        for column, term in zip(matrix.T, self.terms, strict=True):
            for text in term:
                column *= np.asarray(values.get(text, 1.0))
        return matrix, [":".join(term) for term in self.terms]

    def _with_contrasts(self, values: dict[str, Value], n_rows: int) -> tuple[Design, list[str]]:
        terms = [
            Term([Factor(text, eval_method="lookup" if text in values else "literal") for text in term])
            for term in self.terms
        ]
        rows = pd.DataFrame(index=pd.RangeIndex(n_rows))
        try:
            found = formulaic.Formula(terms).get_model_matrix(rows, context=values, output="sparse", na_action="ignore")
        except (FormulaicError, ValueError) as error:
            raise ValueError(f"Cannot use the formula {self.text!r}: {self.restore(str(error))}") from None
        matrix = sparse.csr_array(found.__wrapped__, dtype=np.float64)
        return matrix.toarray() if matrix.nnz > 0.5 * np.prod(matrix.shape) else matrix, found.model_spec.column_names

    def restore(self, text: str) -> str:
        return _STAND_IN.sub(lambda found: self.quoted[int(found[1])].strip("`"), text)


def _is_literal(text: str) -> bool:
    return bool(re.fullmatch(r"\d+\.?\d*|\.\d+", text))


class _Reader:
    """Computes the factors of a formula."""

    def __init__(self, terms: Terms, tables: list[Table]) -> None:
        self._terms, self._tables = terms, tables

    def factor(self, text: str) -> Value:
        try:
            node = ast.Name(text) if re.fullmatch(r"[\w.]+", text) else ast.parse(text, mode="eval").body
            with np.errstate(all="ignore"):
                value = self._value(node)
        except (SyntaxError, TypeError, LookupError, RecursionError, FormulaicError) as error:
            raise ValueError(f"Cannot compute {self._terms.restore(text)} in a formula: {error}") from None
        if isinstance(value, pd.Categorical):
            return transforms.C(pd.Series(value), levels=value.categories.tolist())
        if not (
            hasattr(value, "__formulaic_metadata__") or getattr(value, "shape", None) == (sum(map(len, self._tables)),)
        ):
            raise ValueError(f"{self._terms.restore(text)} in a formula must have a value in each row.")
        return value

    def _value(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(int() | float() | None):
                return node.value
            case ast.List(items) | ast.Tuple(items):
                return [self._value(item) for item in items]
            case ast.Name() | ast.Attribute() if name := _dotted(node):
                return self._named(name)
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return self._pointwise(node, _OPERATORS[type(operator)], [operand])
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]) if (
                type(operator) in _OPERATORS
            ):
                return self._pointwise(node, _OPERATORS[type(operator)], [left, right])
            case ast.Call(function, arguments, keywords) if all(k.arg and k.arg[0] != "_" for k in keywords):
                return self._call(node, re.sub(r"^(np|numpy)\.", "", _dotted(function)), arguments, keywords)
        raise self._refusal(node)

    def _call(self, node: ast.expr, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> Value:
        if name in _POINTWISE and not keywords:
            return self._pointwise(node, _POINTWISE[name], arguments)
        if name == "Q" and len(arguments) == 1:
            return self._column(str(self._value(arguments[0])))
        if name not in (*_TRANSFORMS, *_CONTRASTS, "C", "factor", "as.factor"):
            raise self._refusal(node)
        options = {str(keyword.arg): self._value(keyword.value) for keyword in keywords}
        if name in _CONTRASTS:
            return _CONTRASTS[name](*map(self._value, arguments), **options)
        if name not in _TRANSFORMS:
            return self._as_categories(node, arguments[0], *map(self._value, arguments[1:]), **options)
        (transform, defaults), key = _TRANSFORMS[name], ast.unparse(node)
        values = [self._numbers(arguments[0]), *map(self._value, arguments[1:])]
        state = copy.deepcopy(self._terms.states.get(key, {}))
        result = transform(*values, **defaults | options, _state=state)
        self._terms.states.setdefault(key, state)
        return self._finite(node, result)

    def _named(self, name: str) -> Value:
        column = self._terms.restore(name)
        if _STAND_IN.fullmatch(name) and self._terms.quoted[int(name[7:-1])][0] != "`":
            return column[1:-1]
        constants = {"np.pi": np.pi, "pi": np.pi, "TRUE": True, "FALSE": False}
        if name not in self._tables[0].frame and name in constants | _CONTRASTS:
            return constants[name] if name in constants else _CONTRASTS[name]()
        return self._column(column)

    def _column(self, column: Hashable) -> Value:
        key = f"column {column}"
        if key not in self._terms.levels:
            columns = [table.column(column) for table in self._tables]
            first = next((values for values in columns if len(values)), columns[0])
            labelled = isinstance(first.dtype, pd.CategoricalDtype) or holds_text(first)
            self._terms.levels[key] = categories(columns) if labelled else None
            if holds_text(first) and numeric_share(first) > 0.5 and first.nunique() > 12:
                message = f"is text, so each value is a category. Convert it to numbers, or write C({column})."
                warnings.warn(f"The {self._tables[0].describe(column)} {message}", stacklevel=2)
        if (levels := self._terms.levels[key]) is None:
            return np.concatenate([table.numbers(column) for table in self._tables])
        return self._coded(levels, [(table.column(column), table.describe(column)) for table in self._tables])

    def _as_categories(
        self, node: ast.expr, argument: ast.expr, contrasts: object = None, levels: Value = None
    ) -> Value:
        if name := self._terms.restore(_dotted(argument)):
            columns = [(table.column(name), table.describe(name)) for table in self._tables]
        else:
            columns = self._by_table(argument, np.asarray(self._value(argument)))
        if (key := ast.unparse(node)) not in self._terms.levels:
            self._terms.levels[key] = categories([x for x, _ in columns]) if levels is None else pd.Index(levels)
        coded = self._coded(self._terms.levels[key], columns)
        return transforms.C(pd.Series(coded), contrasts, levels=coded.categories.tolist())

    def _coded(self, levels: pd.Index, columns: list[tuple[pd.Series, str]]) -> pd.Categorical:
        return pd.Categorical.from_codes(np.concatenate([category_codes(levels, *one) for one in columns]), levels)

    def _pointwise(self, node: ast.expr, function: Callable[..., Value], operands: list[ast.expr]) -> Value:
        if len(operands) != getattr(function, "nin", len(operands)):
            raise TypeError("a function has the wrong number of arguments")
        if function in (np.equal, np.not_equal):
            left, right = (np.asarray(self._value(operand), dtype=object) for operand in operands)
            return np.asarray(function(left, right), dtype=float)
        result = np.asarray(function(*map(self._numbers, operands)), dtype=float)
        return self._finite(node, result) if result.ndim else float(result)

    def _numbers(self, node: ast.expr) -> Floats:
        value = self._value(node)
        if type(value) not in (np.ndarray, int, float, bool):
            raise TypeError(f"{self._terms.restore(ast.unparse(node))} is not one column of numbers")
        return np.asarray(value, dtype=float)

    def _finite(self, node: ast.expr, result: Value) -> Value:
        columns = list(result.values()) if isinstance(result, dict) else np.atleast_2d(np.asarray(result).T)
        for values, source in self._by_table(node, np.sum(columns, axis=0)):
            fault = "is not finite. Look for a log of zero, a division by zero, or a value beyond a spline's range"
            refuse(~np.isfinite(values.to_numpy()), values, source, fault)
        return result

    def _by_table(self, node: ast.expr, values: np.ndarray) -> list[tuple[pd.Series, str]]:
        parts = np.split(values, np.cumsum([len(table) for table in self._tables])[:-1])
        text = self._terms.restore(ast.unparse(node))
        return [(pd.Series(x, own.rows), own.describe(text)) for x, own in zip(parts, self._tables, strict=True)]

    def _refusal(self, node: ast.expr) -> ValueError:
        return ValueError(
            f"A formula cannot use {self._terms.restore(ast.unparse(node)):.200}. It may hold columns, numbers, "
            f"arithmetic, comparisons and {_ALLOWED}. Compute anything else as a column of X."
        )


def _dotted(node: ast.expr) -> str:
    """A name such as `np.log` or `Sepal.Length`, or nothing if the node is something else."""
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)):
        return f"{owner}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else ""
