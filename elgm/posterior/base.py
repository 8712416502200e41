"""What every posterior can do, whichever method found it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from elgm.engine.arrays import Floats
from elgm.inference.laplace.mixture import Mixture
from elgm.inference.laplace.optimum import Optimum
from elgm.inference.parallel.runner import Runner
from elgm.inference.parallel.workers import one_blas_thread
from elgm.inference.problem import Problem
from elgm.likelihoods.thresholds import to_thresholds
from elgm.model.binding import Binding
from elgm.model.evaluation import Evaluator, NamedEvaluators, Positions
from elgm.model.responses import read_responses
from elgm.posterior.correlations import correlation_draws
from elgm.tables import Response, Tables
from elgm.validation import Seed, as_seed, check_count

LIMITS = (0.025, 0.975)
PREDICTION_DRAWS = 2000
_VALUES_PER_CHUNK = 20_000_000


@dataclass(eq=False, repr=False)
class Mode:
    """A compiled model at its mode, from which every method goes on."""

    binding: Binding
    problem: Problem
    optimum: Optimum
    seed: int
    n_jobs: int | None

    @property
    def runner(self) -> Runner:
        return Runner(self.problem, self.n_jobs)

    @property
    def joint_mode(self) -> Floats:
        """The latent field and then the hyperparameters, unconstrained."""
        return np.concatenate([self.problem.to_latent(self.optimum.mode), self.optimum.theta])

    def rng(self, stream: int = 2, random_state: Seed = None) -> np.random.Generator:
        """Each use of random numbers has a stream of its own, so that none disturbs another."""
        return np.random.default_rng([self.seed if random_state is None else as_seed(random_state), stream])


class Posterior(Mode):
    """What a fit knows, as `fit.posterior_`: a mixture of Gaussians, or the draws of a sampler's chains.

    `sample`, `summary` and `evaluate` are those of its estimator. Its other members serve elgm's own packages, and
    may change between releases.
    """

    def sample(self, n_draws: int = 1000, *, scale: str = "natural", random_state: Seed = None) -> pd.DataFrame:
        """Draws: a row for each, and a column for each latent value and hyperparameter."""
        self.binding.parameters.names(scale)
        return self.binding.parameters.to_frame(self.draws(n_draws, random_state), scale)

    def summary(self, *, scale: str = "natural") -> pd.DataFrame:
        """Each parameter's `kind`, `mode`, `mean`, `sd` and 95% interval (`lower`, `upper`)."""
        parameters = self.binding.parameters
        names = parameters.names(scale)
        with one_blas_thread():
            columns = self._summarise(scale)
        # Gaussians describe the logs of the gaps between thresholds, so their sums need draws.
        for place in parameters.thresholds if scale == "natural" and np.isinf(self.most_draws) else []:
            thresholds = to_thresholds(self.draws(2 * PREDICTION_DRAWS, averaged=True)[:, place])
            for key, values in zip(("mean", "sd", "lower", "upper"), _describe(thresholds, LIMITS), strict=True):
                columns[key][place.start + 1 : place.stop] = values[1:]
        for column, draws in (correlation_draws(self) if scale == "natural" else {}).items():
            for key, values in zip(("mean", "sd", "lower", "upper"), _describe(draws[:, None], LIMITS), strict=True):
                columns[key][parameters.n_latent + column] = values[0]
        kind = np.where(np.arange(len(names)) < parameters.n_latent, "latent", "hyper")
        mode = parameters.to_frame(self.joint_mode[None], scale).to_numpy()[0]
        return pd.DataFrame({"kind": kind, "mode": mode, **columns}, index=names)

    def evaluate(
        self,
        draws: pd.DataFrame | pd.Series,
        name: str | None = None,
        tables: Tables | None = None,
        rows: Positions = None,
    ) -> Floats:
        """A named expression at each row of `draws`, by default on the training data."""
        evaluator = self._evaluators[name] if tables is None else Evaluator.of_expression(self.binding, tables, name)
        return evaluator.of_frame(draws, self.rng(), None if rows is None else {"value": rows})["value"]

    def evaluate_together(
        self,
        draws: pd.DataFrame | pd.Series,
        names: Sequence[str],
        tables: Tables | None = None,
        rows: Positions = None,
    ) -> dict[str, Floats]:
        """`evaluate`, for each of these names, in one pass."""
        if not names:
            raise ValueError("The list of names is empty. Name at least one expression.")
        if isinstance(rows, Mapping) and (unknown := [key for key in rows if key not in names]):
            raise ValueError(f"`rows` has the key {unknown[0]!r}, which is not among the names {list(names)}.")
        own = (
            self._evaluators[tuple(names)] if tables is None else Evaluator.of_expressions(self.binding, tables, names)
        )
        return own.of_frame(draws, self.rng(), rows if isinstance(rows, Mapping | None) else dict.fromkeys(names, rows))

    def draws(self, n_draws: int, random_state: Seed = None, averaged: bool = False) -> Floats:
        """Rows of unconstrained parameters, which need not be independent if they are only to be `averaged`."""
        key = check_count("n_draws", n_draws), self.seed if random_state is None else as_seed(random_state), averaged
        draws = self._last_draws.get(key)
        if draws is None:
            self._last_draws.clear()
            draws = self._last_draws[key] = self._draw(*key)
        return draws

    def predict(
        self, tables: Tables, name: str | None, n_draws: int, limits: list[float], without: Collection[str] = ()
    ) -> Floats:
        """An expression's mean, its sd and these quantiles, as rows with a column for each row of its table."""
        evaluator = Evaluator.of_expression(self.binding, tables, name, without=without)
        chunks = evaluator.by_columns(self.draws(n_draws, averaged=True), self.rng(), _VALUES_PER_CHUNK)
        summaries = np.hstack([_describe(values, limits) for values in chunks])
        refuse_infinite(summaries[:1], tables[self.binding.structure.output(name).table].rows, name or "the mean")
        return summaries

    def log_likelihoods(self, tables: Tables, y: Response) -> Iterator[Floats]:
        """Of these observations, a few columns at a time, with a row for each draw."""
        draws = self.draws(PREDICTION_DRAWS, averaged=True)
        for name, response in read_responses(self.binding.structure, tables, y).items():
            evaluator = Evaluator.of_log_likelihood(self.binding, tables, name, response)
            # Where each term reads every row, each chunk would cost as much as the whole. Fewer draws need only one.
            is_coupled = not self.binding.structure.likelihoods[name]._independent
            kept = max(_VALUES_PER_CHUNK // len(response), 1) if is_coupled else None
            yield from evaluator.by_columns(draws[:kept], self.rng(), _VALUES_PER_CHUNK)

    @property
    def most_draws(self) -> float:
        """How many different draws there are."""
        return np.inf

    def as_mixture(self) -> Mixture:
        """Gaussians for the latent field, at nodes that stand for the hyperparameters' posterior."""
        raise NotImplementedError

    def _draw(self, n_draws: int, seed: int, averaged: bool) -> Floats:
        raise NotImplementedError

    def _summarise(self, scale: str) -> dict[str, Floats]:
        raise NotImplementedError

    @cached_property
    def _evaluators(self) -> NamedEvaluators:
        return NamedEvaluators(self.binding)

    @cached_property
    def _last_draws(self) -> dict[tuple[int, int, bool], Floats]:
        """Kept, as `predict` and `score` ask for them again."""
        return {}

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name not in ("_evaluators", "_last_draws")}


def refuse_infinite(summaries: Floats, rows: pd.Index, what: str) -> None:
    """`summaries` has the table's rows along its second axis."""
    finite = np.isfinite(summaries).all(axis=(0, *range(2, summaries.ndim)))
    if not finite.all():
        raise ValueError(
            f"In row {rows[~finite].tolist()[0]!r}, some draws of {what} are not finite. Look for an extreme "
            "covariate, or a log of zero."
        )


def _describe(draws: Floats, limits: Sequence[float]) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.array(
            [draws.mean(axis=0), draws.std(axis=0), *(np.quantile(draws, limits, axis=0) if limits else ())]
        )
