"""Checks of a model against its prior and its data."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from elgm.diagnostics.between import draw_count
from elgm.engine.arrays import Floats
from elgm.inference.curves import Curve
from elgm.inference.importance.pareto import smooth
from elgm.inference.parallel.workers import one_blas_thread
from elgm.likelihoods.base import Likelihood
from elgm.marginals import Marginal
from elgm.marginals.fits import Fit, FitOrTable, block_of, posterior_of
from elgm.model.evaluation import Evaluator
from elgm.model.prior_draws import draw_prior
from elgm.posterior.base import Posterior
from elgm.posterior.predictive import Predictive, out_of_range
from elgm.priors import tabulate
from elgm.validation import Seed

_DRAWS = 1000


def contraction(fit: Fit, *, n_draws: int | None = None, random_state: Seed = None) -> pd.DataFrame:
    """How much the data have narrowed each parameter, on the unconstrained scale.

    Parameters
    ----------
    fit : Estimator or Pipeline
        Its priors must be proper.
    n_draws : int, optional
        Of the prior, for the latent values' variances. By default 1,000.
    random_state : int or numpy generator, optional
        By default the fit's.

    Returns
    -------
    DataFrame
        By name: `kind`, `block`, `prior_sd`, `posterior_sd` and `contraction`, which is 1 less the ratio of their
        variances. Near 0 the data say little, and below 0 they are at odds with the prior.
    """
    posterior = posterior_of(fit)
    summary = posterior.summary(scale="unconstrained")
    prior_sd = parameter_draws(posterior, n_draws, random_state, prior=True).std(axis=0, ddof=1)
    prior_sd[posterior.problem.n_latent :] = [
        Marginal(hyper.name, Curve.of(*tabulate(hyper.prior, hyper.domain))).sd
        for hyper in posterior.binding.parameters.hypers
    ]
    table = summary[["kind"]].assign(block=summary.index.map(block_of), prior_sd=prior_sd, posterior_sd=summary["sd"])
    return table.assign(contraction=1 - (summary["sd"] / prior_sd) ** 2)


def predictive_draws(
    fit: Fit, *, prior: bool = False, n_draws: int | None = None, random_state: Seed = None
) -> pd.DataFrame:
    """New values of the observations, from the posterior or the `prior`.

    There is a row for each draw (by default 1,000), and the columns are indexed by `source` and `row`. A source is a
    likelihood's name, followed by the response's where it has two, and a row is a label in its table's index.
    """
    posterior = posterior_of(fit)
    draws, rng = parameter_draws(posterior, n_draws, random_state, prior), posterior.rng(7, random_state)
    parts: dict[str, pd.DataFrame] = {}
    for data in observations_of(posterior):
        parts |= {source: pd.DataFrame(part, columns=data.rows) for source, part in data.sample(draws, rng).items()}
    return _side_by_side(parts)


def log_likelihood(fit: Fit, *, n_draws: int | None = None, random_state: Seed = None) -> pd.DataFrame:
    """The log likelihood of each observation at each draw, laid out as in `predictive_draws`.

    An observation with two responses is one column, under the likelihood's name. `CoxPH` has no such terms: alone it
    is refused, and beside other likelihoods it is left out with a warning.
    """
    posterior = posterior_of(fit)
    draws = parameter_draws(posterior, n_draws, random_state)
    sources = list(observations_of(posterior))
    kept = [data for data in sources if data.likelihood._independent] or sources
    for data in [data for data in sources if data not in kept]:
        warnings.warn(f"{data.not_pointwise} It is left out.", stacklevel=2)
    return _side_by_side({data.name: pd.DataFrame(data.log_likelihood(draws), columns=data.rows) for data in kept})


def pit(
    fit: Fit, *, leave_one_out: bool = False, n_draws: int | None = None, random_state: Seed = None
) -> pd.DataFrame:
    """Where each observation lies in its predictive distribution F: the probability integral transform.

    Where F jumps at y, as at a count or an exact zero, it is drawn uniformly over the jump, and for a censored time
    between F(y) and 1. For fractional counts, F is continued by the incomplete beta or gamma function. The second
    count of `NestedBinomial` is judged given the first.

    Parameters
    ----------
    fit, n_draws, random_state
        As for `contraction`, but the draws are of the posterior.
    leave_one_out : bool, default False
        Weigh the draws by PSIS, as if the observation had not been fitted. Only then is the PIT of a true model
        uniform: otherwise it gathers near 0.5 wherever an observation has parameters to itself.

    Returns
    -------
    DataFrame
        By `source` and `row`: `observed` and `pit`. With `leave_one_out` also `pareto_k`, which should be under
        0.7, and with S draws under 1 - 1 / log10(S).
    """
    posterior = posterior_of(fit)
    draws, rng = parameter_draws(posterior, n_draws, random_state), posterior.rng(8, random_state)
    parts: dict[str, pd.DataFrame] = {}
    for data in observations_of(posterior):
        weight, extra = np.full((len(draws), 1), 1 / len(draws)), {}
        if leave_one_out:
            weight, extra["pareto_k"] = leave_one_out_weights(data.log_likelihood(draws))
        observed = data.by_source(data.response)
        for source, (below, through) in data.probabilities(draws, rng).items():
            low, high = (weight * below).sum(axis=0), (weight * through).sum(axis=0)
            value = np.clip(low + rng.random(len(low)) * (high - low), 0.0, 1.0)
            parts[source] = pd.DataFrame({"observed": observed[source], "pit": value, **extra}, data.rows)
    return pd.concat(parts, names=["source", "row"])


def interval_coverage(fit: Fit, levels: float | Iterable[float] = (0.5, 0.8, 0.95)) -> pd.DataFrame:
    """For each source, its `size` and the share of it inside the central predictive interval of each level.

    `fit` may also be a table from `pit`. An observation is inside if its PIT is, so counts do not overcover.
    """
    wanted = list(levels) if isinstance(levels, Iterable) else [levels]
    if not all(isinstance(level, float) and 0 < level < 1 for level in wanted):
        raise ValueError(f"levels must be probabilities between 0 and 1, such as 0.95, not {levels!r:.80}.")
    offset = abs(pit_values(fit) - 0.5).groupby("source", sort=False)
    shares = {level: offset.agg(lambda values, level=level: (values <= level / 2).mean()) for level in wanted}
    return offset.size().to_frame("size").join(pd.DataFrame(shares))


def pit_values(given: FitOrTable) -> pd.Series:
    """From a fit, or from the table that `pit` made of one."""
    if not isinstance(given, pd.DataFrame):
        return pit(given)["pit"]
    if "pit" not in given.columns or "source" not in given.index.names:
        raise ValueError("Pass a fitted estimator, or the table that `pit` returns.")
    return given["pit"]


def parameter_draws(posterior: Posterior, n_draws: int | None, random_state: Seed, prior: bool = False) -> Floats:
    """Rows of unconstrained parameters."""
    if not prior:
        return posterior.draws(draw_count(posterior, n_draws, _DRAWS), random_state)
    with one_blas_thread(), np.errstate(all="ignore"):
        return draw_prior(
            posterior.binding,
            _DRAWS if n_draws is None else draw_count(posterior, n_draws),
            {},
            posterior.rng(6, random_state),
        )


@dataclass(frozen=True, eq=False)
class Observations:
    """What one likelihood of a fit observes."""

    posterior: Posterior
    name: str
    likelihood: Likelihood
    response: Floats

    @property
    def rows(self) -> pd.Index:
        return self.posterior.binding.tables[self.likelihood.table].frame.index.to_flat_index()

    @property
    def sources(self) -> list[str]:
        if self.response.ndim == 1:
            return [self.name]
        given = self.likelihood.response if isinstance(self.likelihood.response, list | tuple) else None
        labels = range(self.response.shape[1]) if given is None else given
        return [f"{self.name}.{label}" for label in labels]

    def by_source(self, values: Floats) -> dict[str, Floats]:
        return dict(zip(self.sources, [values] if self.response.ndim == 1 else np.moveaxis(values, -1, 0), strict=True))

    def sample(self, draws: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        return self.by_source(self._predictive().sample(draws, rng))

    def log_likelihood(self, draws: Floats) -> Floats:
        if not self.likelihood._independent:
            raise ValueError(self.not_pointwise)
        binding = self.posterior.binding
        evaluator = Evaluator.of_log_likelihood(binding, binding.tables, self.name, self.response)
        values = evaluator(draws, self.posterior.rng())["value"]
        if np.isnan(values).any():
            raise out_of_range(self.name)
        return values

    def probabilities(self, draws: Floats, rng: np.random.Generator) -> dict[str, tuple[Floats, Floats]]:
        """For each draw, the ends of the stretch of the distribution function that each observation stands for."""
        below, through = map(self.by_source, self._predictive().probabilities(draws, rng))
        return {source: (below[source], through[source]) for source in self.sources}

    @property
    def not_pointwise(self) -> str:
        return (
            f"The rows of {self.name!r} are not independent: each is in the others' risk sets. So it has no pointwise "
            "log likelihood, WAIC or leave-one-out. Compare such models by `log_evidence_`, or by `score` on held-out "
            "rows."
        )

    def _predictive(self) -> Predictive:
        return Predictive(self.posterior, self.name, self.posterior.binding.tables)


def observations_of(posterior: Posterior) -> Iterator[Observations]:
    """For each likelihood that has any."""
    for name, response in posterior.binding.responses.items():
        if len(response):
            yield Observations(posterior, name, posterior.binding.structure.likelihoods[name], response)


def leave_one_out_weights(log_likelihoods: Floats) -> tuple[Floats, Floats]:
    """Normalised weights of the draws for each observation, and their Pareto shapes."""
    smoothed = [smooth(-column) for column in log_likelihoods.T]
    weight = special.softmax(np.column_stack([log_weight for log_weight, _ in smoothed]), axis=0)
    return weight, np.array([shape for _, shape in smoothed])


def _side_by_side(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts, axis=1, names=["source", "row"])
