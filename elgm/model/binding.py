"""A model bound to its training data: its parameters, and the responses that it explains."""

from typing import cast

import numpy as np

from elgm.domains import DOMAINS
from elgm.effects.base import Layout, Slot
from elgm.effects.fixed import Linear
from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Alike
from elgm.expressions import Expression, compute
from elgm.hyperparameters import Hyperparameter
from elgm.likelihoods.base import Likelihood, Observed
from elgm.model.parameters import Hyper, Parameters, named_hyper, slot_hyper
from elgm.model.structure import Structure
from elgm.model.units import find_units
from elgm.tables import Response, Table, Tables, as_frame, as_numbers, warn_if_shuffled


class Binding:
    """Everything about a model that depends on which data it is fitted to.

    Attributes
    ----------
    responses : dict
        The observations, by likelihood. Empty for a binding made without them.
    layouts, slices : dict
        For each effect, its elements and their place in the latent field.
    hypers : dict
        Every hyperparameter by name, fixed ones too.
    slots : dict
        For each block, the name of the hyperparameter behind each of its arguments.
    """

    def __init__(self, structure: Structure, tables: Tables, y: Response, observed: bool = True) -> None:
        self.structure = structure
        self.tables = tables
        self.responses = read_responses(structure, tables, y) if observed else {}
        units = find_units(structure, tables, self.responses)
        self.layouts: dict[str, Layout] = {}
        self.slices: dict[str, slice] = {}
        names: list[str] = []
        for name, effect in structure.effects.items():
            layout = effect._lay_out([tables[table] for table in structure.effect_tables[name]], units.get(name, 1.0))
            self.layouts[name], self.slices[name] = layout, slice(len(names), len(names) + layout.size)
            names += effect._element_names(name, layout)
        self._refuse_responses_as_covariates()
        self._find_hypers(units)
        self.parameters = Parameters(names, [hyper for hyper in self.hypers.values() if hyper.is_free])

    def part_names(self, name: str) -> list[str]:
        """What each part of an effect is called."""
        return self.structure.effects[name]._part_names(name)

    def natural(self, name: str, theta: Alike) -> Alike:
        """Any hyperparameter on its natural scale, at each row of the free ones' unconstrained values."""
        hyper = self.hypers[name]
        if hyper.is_free:
            return DOMAINS[hyper.domain].natural(theta[:, self.parameters.hypers.index(hyper)])
        value = hyper.prior
        if isinstance(value, Expression):
            value = compute(value, lambda leaf: self.natural(cast(Hyperparameter, leaf).name, theta))
        return value * np.ones(len(theta))

    def _refuse_responses_as_covariates(self) -> None:
        structure = self.structure
        for name, effect in structure.effects.items():
            if isinstance(effect, Linear) and effect.columns is None:
                for one in structure.likelihoods.values():
                    if one.response is not None and one.table in structure.effect_tables[name]:
                        raise ValueError(
                            f"Linear() takes every column, and so also the response {one.response!r}. List the columns."
                        )

    def _find_hypers(self, units: dict[str, float]) -> None:
        structure = self.structure
        self.hypers: dict[str, Hyper] = {}
        self.slots: dict[str, dict[str, str]] = {name: {} for name in structure.blocks}
        owners: dict[str, object] = {}

        def add(hyper: Hyper, owner: object) -> None:
            if owners.setdefault(hyper.name, owner) is not owner:
                raise ValueError(f"Two hyperparameters are named {hyper.name!r}. Rename one, or share one object.")
            self.hypers[hyper.name] = hyper

        for given in structure.named_hyperparameters:
            add(named_hyper(given), given)
        slots = {name: effect._slots(self.layouts[name]) for name, effect in structure.effects.items()}
        for name, likelihood in structure.likelihoods.items():
            own = [argument for argument in likelihood.domains if argument not in structure.arguments[name]]
            slots[name] = {argument: Slot.of(likelihood, argument, units.get(name, 1.0)) for argument in own}
        for name, block in structure.blocks.items():
            for key, slot in slots[name].items():
                hyper = slot_hyper(name, key, slot)
                add(hyper, slot.prior if isinstance(slot.prior, Hyperparameter) else block)
                self.slots[name][key] = hyper.name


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
        columns = _observed(likelihood, table, y)
        if len(columns) != likelihood._n_responses:
            raise ValueError(
                f"{type(likelihood).__name__} needs {likelihood._n_responses} response column(s), not {len(columns)}."
            )
        likelihood._check(columns, table)
        responses[name] = columns[0].values if len(columns) == 1 else np.column_stack([c.values for c in columns])
    if not any(len(values) for values in responses.values()):
        raise ValueError("X has 0 rows, so there is nothing to fit.")
    return responses


def _observed(likelihood: Likelihood, table: Table, y: Response) -> list[Observed]:
    rows = table.frame.index
    if likelihood.response is not None:
        return [Observed(table.numbers(name), rows, table.describe(name)) for name in likelihood._response_columns()]
    if y is None:
        raise ValueError(
            "The model requires y to be passed, but the target y is None. Or give the likelihood a `response=`."
        )
    if isinstance(y, str):
        raise ValueError(f"y must hold the observations. Pass X[{y!r}], or give the likelihood response={y!r}.")
    frame = as_frame(y)
    if len(frame) != len(table):
        raise ValueError(f"y has {len(frame)} rows and X has {len(table)}. They must be as long as each other.")
    warn_if_shuffled(y, table, "y")
    columns = []
    for name, values in frame.set_axis(rows).items():
        source = "y" if name == 0 and frame.shape[1] == 1 else f"y (column {name!r})"
        columns.append(Observed(as_numbers(values, source), rows, source))
    return columns
