"""A model bound to its training data: its parameters, and the responses that it explains."""

from typing import cast

import numpy as np

from elgm.domains import DOMAINS
from elgm.effects.base import Layout, Slot
from elgm.effects.fixed import Linear
from elgm.engine.tracing.traced import Alike
from elgm.expressions import Column, Expression, compute, leaves
from elgm.hyperparameters import Hyperparameter
from elgm.likelihoods.base import varies_by_row
from elgm.likelihoods.thresholds import Thresholds
from elgm.model.parameters import Hyper, Parameters, named_hyper, slot_hyper
from elgm.model.responses import read_responses
from elgm.model.structure import Structure
from elgm.model.units import find_units
from elgm.tables import Response, Tables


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
        self._find_hypers()
        ascending = [(name, one) for name, one in structure.effects.items() if isinstance(one, Thresholds)]
        thresholds = [(self.slices[name], one.natural_names(name)) for name, one in ascending]
        self.parameters = Parameters(names, [hyper for hyper in self.hypers.values() if hyper.is_free], thresholds)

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
                for own, one in structure.likelihoods.items():
                    given = [structure.arguments[own][argument] for argument in one._observed_arguments]
                    read = [leaf.name for term in given for leaf in leaves(term) if isinstance(leaf, Column)]
                    response = next(iter(read), None) if one.response is None else one.response
                    if response is not None and one.table in structure.effect_tables[name]:
                        raise ValueError(
                            f"Linear() takes every column, and so also the response {response!r}. List the columns."
                        )

    def _find_hypers(self) -> None:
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
            y = self.responses.get(name, np.zeros(0))
            for one in (likelihood, *likelihood._wrapped()):
                own = [argument for argument in one.domains if not varies_by_row(getattr(one, argument))]
                slots[structure.name_of(one)] = {a: Slot.of(one, a, one._unit(a, y) if len(y) else 1.0) for a in own}
        for name, block in structure.blocks.items():
            for key, slot in slots[name].items():
                hyper = slot_hyper(name, key, slot)
                add(hyper, slot.prior if isinstance(slot.prior, Hyperparameter) else block)
                self.slots[name][key] = hyper.name
