"""Evaluates a bound model's expressions, priors and likelihoods on a tape."""

import threading
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from scipy import sparse

from elgm.effects.base import Layout
from elgm.engine.arrays import Floats
from elgm.engine.evaluation.program import Program, compile_program
from elgm.engine.tracing.autograd_rules import call_traced
from elgm.engine.tracing.tape import Tape
from elgm.engine.tracing.traced import Numeric, Traced, concatenate
from elgm.expressions import Expression, Placed
from elgm.hyperparameters import Hyperparameter
from elgm.likelihoods.base import Owned
from elgm.likelihoods.thresholds import Threshold
from elgm.model.binding import Binding
from elgm.tables import Tables, refuse


class Tracer:
    """One tape whose inputs are the latent field and then the free hyperparameters, unconstrained.

    `basis`, if given, takes the inputs to the latent field. `layouts` replace the binding's, for new data.
    The effects named in `without` are zero.
    """

    def __init__(
        self,
        binding: Binding,
        tables: Tables,
        basis: sparse.csr_array | None = None,
        layouts: dict[str, Layout] | None = None,
        without: Collection[str] = (),
    ) -> None:
        self._without = without
        self.binding = binding
        self.tables = tables
        self.layouts = binding.layouts if layouts is None else layouts
        self.tape, self.lock = Tape(), threading.Lock()  # The lock is for threads that share the tape.
        sizes = [layout.size for layout in self.layouts.values()]
        self.n_inputs = sum(sizes) + len(binding.parameters.hypers)
        inputs = Traced(self.tape, self.tape.inputs(self.n_inputs, len(binding.parameters.hypers)))
        latent, self.theta = inputs[: sum(sizes)], inputs[sum(sizes) :]
        if basis is not None:
            latent = Traced(self.tape, latent.rows.mix(basis))
        self.parts = {
            name: latent[end - layout.size : end].reshape(layout.shape)
            for (name, layout), end in zip(self.layouts.items(), np.cumsum(sizes), strict=True)
        }
        self._names = {id(block): name for name, block in binding.structure.blocks.items()}
        self._hypers: dict[str, Traced] = {}
        self._values: dict[tuple[int, str | None], Traced] = {}

    def constant(self, value: object) -> Traced:
        return Traced.of(self.tape, value)

    def evaluate(self, expression: Expression, table: str | None) -> Traced:
        key = (id(expression), table)
        if key not in self._values:
            self._values[key] = expression._evaluate(self, table)
        return self._values[key]

    def parameter(self, block: Expression, table: str | None) -> Traced:
        if isinstance(block, Hyperparameter):
            return self.hyper(block.name)
        if isinstance(block, Owned):
            return self.hyper(self.binding.slots[self._names[id(block.likelihood)]][block.argument])
        if isinstance(block, Threshold):
            return block.value(self.parts[self._names[id(block.block)]].ravel())
        if (name := self._names[id(block)]) in self._without:
            return self.constant([0.0])
        design = self.binding.structure.effects[name]._design(self.layouts[name], self.tables[table])
        return self.parts[name][0].ravel().mix(design, share=False)

    def hyper(self, name: str) -> Traced:
        """A hyperparameter on its natural scale."""
        if name not in self._hypers:
            self._hypers[name] = self.constant(self.binding.natural(name, self.theta[None]))
        return self._hypers[name]

    def block_hypers(self, name: str) -> dict[str, Traced]:
        return {argument: self.hyper(hyper) for argument, hyper in self.binding.slots[name].items()}

    def rows(self, placed: Placed, what: str) -> Traced:
        """An expression's value in every row of its table, which must be finite."""
        table = self.tables[placed.table]
        values = self.evaluate(placed.expression, placed.table).broadcast_to((len(table),))
        self._refuse_infinite(values, placed.table, what)
        return values

    def arguments(self, name: str, omit: Collection[str] = ()) -> dict[str, Traced]:
        """What a likelihood's methods take."""
        table = self.binding.structure.likelihoods[name].table
        by_row = self.binding.structure.arguments[name].items()
        values = {key: self.rows(Placed(e, table), f"the {key} of {name!r}") for key, e in by_row if key not in omit}
        return values | self.block_hypers(name)

    def log_likelihood(self, name: str, y: Floats) -> Traced:
        """One term for each observation."""
        likelihood = self.binding.structure.likelihoods[name]
        terms = self._call(likelihood.log_density, y, **self.arguments(name))
        if terms.shape != (len(y),):
            raise ValueError(f"{type(likelihood).__name__}.log_density must return one value for each observation.")
        self._refuse_infinite(terms, likelihood.table, f"the log likelihood of {name!r}")
        return terms

    def latent_log_prior(self, name: str) -> Traced:
        effect = self.binding.structure.effects[name]
        return self._call(effect._log_prior, self.parts[name], self.layouts[name], self.block_hypers(name))

    def hyper_log_priors(self) -> list[Traced]:
        hypers = self.binding.parameters.hypers
        groups = [(hypers[alike[0]], self.theta[alike]) for alike in self.binding.parameters.alike]
        return [self._call(hyper.prior._log_density_unconstrained, theta, hyper.domain) for hyper, theta in groups]

    def total(self, terms: list[Traced]) -> Traced:
        return concatenate([self.constant([0.0]), *(term.sum() for term in terms)]).sum()

    def compile(self, outputs: Traced) -> Program:
        return compile_program(self.tape, np.arange(self.n_inputs), outputs.rows)

    def _call(self, function: Callable[..., Numeric], /, *args: object, **options: object) -> Traced:
        result = self.constant(call_traced(function, *args, **options))
        return Traced(self.tape, result.form, result.shape)  # Without its origin, which holds every step's arrays.

    def _refuse_infinite(self, values: Traced, table: str | None, what: str) -> None:
        if values.is_finite:
            return
        rows = values.rows
        worst = rows.constant + np.bincount(np.repeat(np.arange(len(rows)), rows.counts), rows.weight, len(rows))
        place = what if table is None else f"{what} (table {table!r})"
        fault = "is not finite. Look in that row for a log of zero, a division by zero or an impossible observation"
        refuse(~np.isfinite(worst), pd.Series(worst, index=self.tables[table].frame.index), place, fault)
