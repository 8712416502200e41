"""Values of a bound model's expressions at given parameters, on the training data or on new data."""

import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elgm.effects.base import Effect
from elgm.engine.arrays import Floats, Ints
from elgm.engine.evaluation.many import run_many
from elgm.engine.evaluation.program import Program, compile_program
from elgm.engine.tracing.rows import stack
from elgm.engine.tracing.traced import Traced, concatenate
from elgm.expressions import Placed
from elgm.inference.parallel.workers import one_blas_thread
from elgm.model.binding import Binding
from elgm.model.noise import BalancedNoise
from elgm.model.structure import walk
from elgm.model.tracing import Tracer
from elgm.tables import Tables

# Of rows in a table, as NumPy takes them. Each of several expressions may have its own.
Positions: TypeAlias = ArrayLike | slice | Mapping[str, ArrayLike | slice] | None


class Evaluator:
    """Compiled outputs. Levels that the fit did not see are drawn from their conditional prior.

    `roots` are the expressions that `outputs` reads: only their effects need their columns in `tables`, and
    not those named in `without`, which are zero.
    """

    def __init__(
        self,
        binding: Binding,
        tables: Tables,
        roots: list[Placed],
        outputs: Callable[[Tracer], dict[str, Traced]],
        tracer: Tracer | None = None,
        without: Collection[str] = (),
    ) -> None:
        self.binding = binding
        self.layouts = dict(binding.layouts)
        if tables is not binding.tables:
            for name, read in binding.structure.tables_read(list(walk(roots))).items():
                if name not in without:
                    effect = binding.structure.effects[name]
                    self.layouts[name] = effect._widen(self.layouts[name], [tables[table] for table in read])
        self._tracer = tracer or Tracer(binding, tables, layouts=self.layouts, without=without)
        with self._tracer.lock:
            self._outputs = outputs(self._tracer)
            self._rows = {key: one.rows for key, one in self._outputs.items()}

    @cached_property
    def program(self) -> Program:
        with self._tracer.lock:
            return self._compile(self._outputs)

    @classmethod
    def of_expression(
        cls,
        binding: Binding,
        tables: Tables,
        name: str | None,
        tracer: Tracer | None = None,
        without: Collection[str] = (),
    ) -> "Evaluator":
        """A named expression, under the key "value"."""
        placed = binding.structure.output(name)
        what = "the mean" if name is None else f"the expression {name!r}"
        return cls(binding, tables, [placed], lambda own: {"value": own.rows(placed, what)}, tracer, without)

    @classmethod
    def of_expressions(
        cls, binding: Binding, tables: Tables, names: Sequence[str], tracer: Tracer | None = None
    ) -> "Evaluator":
        """Named expressions, under their names. What they have in common is computed once."""
        placed = {name: binding.structure.output(name) for name in names}

        def outputs(own: Tracer) -> dict[str, Traced]:
            return {name: own.rows(one, f"the expression {name!r}") for name, one in placed.items()}

        return cls(binding, tables, list(placed.values()), outputs, tracer)

    @classmethod
    def of_arguments(
        cls, binding: Binding, tables: Tables, name: str, observed: bool = True, without: Collection[str] = ()
    ) -> "Evaluator":
        """A likelihood's arguments. Unless the rows are `observed`, only those that `sample` and `cdf` take."""
        omit = () if observed else binding.structure.likelihoods[name]._observed_arguments
        return cls(binding, tables, _roots(binding, name), lambda tracer: tracer.arguments(name, omit), None, without)

    @classmethod
    def of_log_likelihood(cls, binding: Binding, tables: Tables, name: str, y: Floats) -> "Evaluator":
        """The log likelihood of each observation, under the key "value"."""
        return cls(binding, tables, _roots(binding, name), lambda tracer: {"value": tracer.log_likelihood(name, y)})

    def __call__(self, parameters: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        """Each output, with a row for each row of unconstrained parameters."""
        return _split(run_many(self.program, self._with_new_levels(parameters, rng)), self._outputs)

    def of_frame(
        self, draws: pd.DataFrame | pd.Series, rng: np.random.Generator, rows: Mapping[str, object] | None = None
    ) -> dict[str, Floats]:
        """The same from named columns. With `rows`, only what the outputs need at those positions is computed."""
        parameters = self.binding.parameters
        if rows is None:
            return self(parameters.from_frame(draws), rng)
        chosen = {key: own.take(_positions(rows.get(key, slice(None)), len(own))) for key, own in self._rows.items()}
        outputs, tape = stack(list(chosen.values())), self._tracer.tape
        with self._tracer.lock:
            read = np.flatnonzero(tape.nodes.ancestors(outputs.node)[: self._tracer.n_inputs])
            program = compile_program(tape, read, outputs)
        if self._has_new_levels:
            inputs = self._with_new_levels(parameters.from_frame(draws), rng)[:, read]
        else:
            inputs = parameters.from_frame(draws, read)
        return _split(run_many(program, inputs), {key: Traced(tape, own) for key, own in chosen.items()})

    def by_rows(self, parameters: Floats, rng: np.random.Generator, most_values: int) -> Iterator[dict[str, Floats]]:
        """The same for a few of the table's rows at a time, so that memory stays bounded."""
        inputs = self._with_new_levels(parameters, BalancedNoise(rng, parameters))
        total = next(iter(self._outputs.values())).size
        width = max(most_values // len(parameters), 1)
        if width >= total:
            yield _split(run_many(self.program, inputs), self._outputs)
            return
        for start in range(0, total, width):
            part = {key: one[start : start + width] if one.size > 1 else one for key, one in self._outputs.items()}
            yield _split(run_many(self._compile(part), inputs), part)

    def by_columns(self, parameters: Floats, rng: np.random.Generator, most_values: int) -> Iterator[Floats]:
        """`by_rows`, for the one output "value"."""
        return (part["value"] for part in self.by_rows(parameters, rng, most_values))

    def _compile(self, outputs: dict[str, Traced]) -> Program:
        return self._tracer.compile(concatenate(list(outputs.values())))

    @property
    def _has_new_levels(self) -> bool:
        return any(self.layouts[name].shape != layout.shape for name, layout in self.binding.layouts.items())

    def _with_new_levels(self, parameters: Floats, rng: np.random.Generator) -> Floats:
        binding = self.binding
        if not self._has_new_levels:
            return parameters
        theta = parameters[:, binding.parameters.n_latent :]
        with one_blas_thread():
            blocks = [self._extend(name, parameters[:, where], theta, rng) for name, where in binding.slices.items()]
        return np.hstack([*blocks, theta])

    def _extend(self, name: str, values: Floats, theta: Floats, rng: np.random.Generator) -> Floats:
        old, new, effect = self.binding.layouts[name], self.layouts[name], self.binding.structure.effects[name]
        if old.shape == new.shape:
            return values
        assert isinstance(effect, Effect)
        slots = self.binding.slots[name]
        hypers = {key: self.binding.natural(hyper, theta)[:, None, None] for key, hyper in slots.items()}
        return effect._extend(values, old, new, rng, hypers)


class NamedEvaluators:
    """The named expressions on the training data, each compiled once. They share a tape, and so their common terms."""

    def __init__(self, binding: Binding) -> None:
        self._binding = binding
        self._lock = threading.Lock()
        self._tracer: Tracer | None = None
        self._compiled: dict[str | tuple[str, ...] | None, Evaluator] = {}

    def __getitem__(self, name: str | tuple[str, ...] | None) -> Evaluator:
        binding = self._binding
        with self._lock:
            if name not in self._compiled:
                self._tracer = self._tracer or Tracer(binding, binding.tables)
                if isinstance(name, tuple):
                    self._compiled[name] = Evaluator.of_expressions(binding, binding.tables, name, self._tracer)
                else:
                    self._compiled[name] = Evaluator.of_expression(binding, binding.tables, name, self._tracer)
            return self._compiled[name]


def _positions(rows: Any, size: int) -> Ints:
    try:
        return np.arange(size)[rows].reshape(-1)
    except IndexError as error:
        raise ValueError(f"`rows` must pick among the {size} rows of the expression's table: {error}.") from None


def _split(values: Floats, outputs: dict[str, Traced]) -> dict[str, Floats]:
    ends = np.cumsum([one.size for one in outputs.values()])
    return dict(zip(outputs, np.split(values, ends[:-1], axis=1), strict=True))


def _roots(binding: Binding, name: str) -> list[Placed]:
    table = binding.structure.likelihoods[name].table
    return [Placed(expression, table) for expression in binding.structure.arguments[name].values()]
