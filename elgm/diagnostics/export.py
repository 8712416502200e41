"""What ArviZ does for a fit."""

import warnings
from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from elgm.diagnostics.model import observations_of, parameter_draws
from elgm.effects.base import Effect
from elgm.engine.arrays import Floats
from elgm.likelihoods.base import Likelihood
from elgm.marginals.fits import Fit, fitted, posterior_of
from elgm.posterior.base import Posterior
from elgm.posterior.chains import ChainPosterior
from elgm.validation import Seed

if TYPE_CHECKING:
    from arviz import InferenceData
    from xarray import Dataset, DataTree


def to_arviz(
    fit: Fit, *, scale: str = "natural", prior: bool = False, n_draws: int | None = None, random_state: Seed = None
) -> "InferenceData | DataTree":
    """The fit in the form that the installed ArviZ reads, which needs the `arviz` extra.

    An effect is one variable, with a dimension named for its column and labelled by its levels. Where that name is
    taken, the dimension is `<effect>_level`. Observations have the dimension `<likelihood>_row`. A coefficient
    that shares its name with an effect is `<name>_coefficient`.

    Parameters
    ----------
    fit : Estimator or Pipeline
    scale : {"natural", "unconstrained"}
    prior : bool, default False
        Add the groups `prior` and `prior_predictive`, which need proper priors.
    n_draws : int, optional
        By default NUTS gives its whole chains, with `sample_stats`, and other fits give one chain of 1,000.
    random_state : int or numpy generator, optional
        By default the fit's.

    Returns
    -------
    xarray.DataTree, or for ArviZ 0.x an arviz.InferenceData
        With `posterior`, `log_likelihood` (but none for `CoxPH`), `observed_data` and `posterior_predictive`.
    """
    arviz, posterior = _arviz(), posterior_of(fit)
    posterior.binding.parameters.names(scale)
    sampler = posterior if isinstance(posterior, ChainPosterior) and n_draws is None else None
    draws = parameter_draws(posterior, n_draws, random_state)[None] if sampler is None else sampler.chains
    export = _Export(posterior, type(fitted(fit)).__name__, scale, posterior.rng(9, random_state))
    groups = {
        "posterior": export.parameters(draws),
        "posterior_predictive": export.predictive(draws),
        "log_likelihood": export.log_likelihood(draws),
        "observed_data": export.observed(),
    }
    if sampler is not None:
        groups["sample_stats"] = export.sampler_statistics(sampler)
    if prior:
        from_prior = parameter_draws(posterior, n_draws, random_state, prior=True)[None]
        groups |= {"prior": export.parameters(from_prior), "prior_predictive": export.predictive(from_prior)}
    groups = {name: group for name, group in groups.items() if len(group)}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    from xarray import DataTree

    # A tree reads a slash in a name as a path.
    safe = [
        {name: str(name).replace("/", "\N{DIVISION SLASH}") for name in group.variables} for group in groups.values()
    ]
    return DataTree.from_dict({key: groups[key].rename(names) for key, names in zip(groups, safe, strict=True)})


def _arviz() -> ModuleType:
    try:
        with warnings.catch_warnings():
            # It announces its next major version on import.
            warnings.simplefilter("ignore", FutureWarning)
            import arviz
    except ImportError as error:
        raise ImportError("This needs ArviZ. Install elgm's `arviz` extra.") from error
    return arviz


class _Export:
    """Makes xarray datasets from draws that are arranged by chain, iteration and parameter."""

    def __init__(self, posterior: Posterior, method: str, scale: str, rng: np.random.Generator) -> None:
        self._posterior, self._method, self._scale, self._rng = posterior, method, scale, rng
        self._observations = list(observations_of(posterior))
        self._coordinates: dict[str, pd.Index] = {f"{data.name}_row": data.rows for data in self._observations}
        self._variables: dict[str, tuple[list[str], np.ndarray]] = {}
        self._lay_out()

    def parameters(self, draws: Floats) -> "Dataset":
        values = self._posterior.binding.parameters.to_frame(np.vstack(list(draws)), self._scale).to_numpy()
        return self._dataset({name: (dims, values[:, at]) for name, (dims, at) in self._variables.items()}, draws)

    def log_likelihood(self, draws: Floats) -> "Dataset":
        rows, kept = np.vstack(list(draws)), [data for data in self._observations if data.likelihood._independent]
        return self._dataset({data.name: ([f"{data.name}_row"], data.log_likelihood(rows)) for data in kept}, draws)

    def predictive(self, draws: Floats) -> "Dataset":
        variables: dict[str, tuple[list[str], np.ndarray]] = {}
        rows = np.vstack(list(draws))
        for data in self._observations:
            if all(type(one).sample is not Likelihood.sample for one in (data.likelihood, *data.likelihood._wrapped())):
                values = data.sample(rows, self._rng)
                variables |= {source: ([f"{data.name}_row"], part) for source, part in values.items()}
        return self._dataset(variables, draws)

    def observed(self) -> "Dataset":
        sources = [(data, *item) for data in self._observations for item in data.by_source(data.response).items()]
        return self._dataset({source: ([f"{data.name}_row"], values) for data, source, values in sources}, None)

    def sampler_statistics(self, sampler: ChainPosterior) -> "Dataset":
        statistics = sampler.statistics.items()
        return self._dataset({name: ([], np.ravel(values)) for name, values in statistics}, sampler.chains)

    def _dataset(self, variables: dict[str, tuple[list[str], np.ndarray]], draws: Floats | None) -> "Dataset":
        import xarray

        sizes = {} if draws is None else dict(zip(("chain", "draw"), draws.shape[:2], strict=True))
        coordinates: dict[str, np.ndarray] = {name: np.arange(size) for name, size in sizes.items()}
        arrays = {}
        for name, (dims, values) in variables.items():
            coordinates |= {dim: self._coordinates[dim].to_numpy() for dim in dims}
            shape = [*sizes.values(), *(len(self._coordinates[dim]) for dim in dims)]
            arrays[f"{name}_" if name in sizes else name] = ([*sizes, *dims], np.array(values).reshape(shape))
        return xarray.Dataset(arrays, coordinates, {"inference_library": "elgm", "method": self._method})

    def _lay_out(self) -> None:
        """Each variable's dimensions, and its columns among the parameters."""
        binding = self._posterior.binding
        names = binding.parameters.names(self._scale)
        effects = {name: effect for name, effect in binding.structure.effects.items() if isinstance(effect, Effect)}
        self._taken = {"chain", "draw", *names, *(p for name in effects for p in binding.part_names(name))}
        alone = np.ones(len(names), dtype=bool)
        for name, effect in effects.items():
            layout, columns = binding.layouts[name], np.arange(len(names))[binding.slices[name]]
            axes = effect._axes(layout)
            fallbacks = ["replicate"] * (layout.replicates is not None) + ["level", "level_2", "level_3"]
            dims: list[str] = []
            for (column, labels), fallback in zip(axes, fallbacks, strict=False):
                own = "term" if column is None and fallback == "level_2" else fallback
                dims.append(self._dimension(None if column in dims else column, f"{name}_{own}", labels))
            for part, places in zip(binding.part_names(name), columns.reshape(layout.n_parts, -1), strict=True):
                self._variables[part] = dims, places
            alone[columns] = False
        for place in np.flatnonzero(alone):
            name = names[place] + "_coefficient" * (names[place] in self._variables)
            self._variables[name] = [], np.array([place])
        self._variables = dict(sorted(self._variables.items(), key=lambda item: item[1][1][0]))

    def _dimension(self, column: Hashable, fallback: str, labels: pd.Index) -> str:
        free = isinstance(column, str) and column not in self._taken
        name = str(column) if free and self._coordinates.get(str(column), labels).equals(labels) else fallback
        self._coordinates[name] = labels
        return name
