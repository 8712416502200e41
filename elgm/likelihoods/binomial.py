"""Likelihoods for successes out of trials."""

from collections.abc import Hashable
from typing import ClassVar

import numpy as np
from scipy import special

from elgm.engine.arrays import Floats
from elgm.engine.tracing.traced import Array
from elgm.expressions import Expression, Keys, Term, as_expression
from elgm.likelihoods.base import Likelihood, Observed
from elgm.maths import gammaln, normal_log_density, xlogy
from elgm.tables import Table


def binomial_log_mass(y: Floats, trials: Array, probability: Array) -> Array:
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return xlogy(y, probability) + xlogy(trials - y, 1 - probability) + ways


def _cdf(y: Floats, trials: Floats, probability: Floats) -> Floats:
    """The binomial distribution function, continued to fractions through the incomplete beta function."""
    inside = (y > -1) & (y < trials)
    value = special.betainc(np.where(inside, trials - y, 1), np.where(inside, y + 1, 1), 1 - probability)
    return np.where(inside, value, y >= trials)


class XBin(Likelihood):
    """The binomial with its factorials written as gamma functions, so that counts need not be whole.

    It suits weighted surveys: `trials` is the effective sample size, and the response is that times the estimate.

    Parameters
    ----------
    probability : Expression
    trials : str or float, default 1
        A column, a formula in columns, or one number for all rows.
    table, response, name
        As for `Likelihood`.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, expit
    >>> X = {"area": list("aabbcc"), "effective": [20.5, 31.2, 18.0, 25.9, 40.1, 12.7]}
    >>> y = [4.1, 7.9, 6.3, 9.0, 3.2, 1.4]
    >>> model = Model(XBin(expit(Intercept() + IID("area")), "effective"))
    """

    discrete = True
    _whole: ClassVar[bool] = False
    _limits = {"probability": (0, 1)}

    def __init__(
        self,
        probability: Term,
        trials: Term = 1,
        *,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.probability = probability
        self.trials = trials
        self._place(table, response, name)

    def log_density(self, y: Floats, probability: Array, trials: Array) -> Array:
        return binomial_log_mass(y, trials, probability)

    def cdf(self, y: Floats, probability: Floats, trials: Floats) -> Floats:
        return _cdf(y, trials, probability)

    def sample(self, rng: np.random.Generator, probability: Floats, trials: Floats) -> Floats:
        """Whole trials, and one more that counts for the fraction left over. The mean is exact."""
        probability, trials = np.broadcast_arrays(probability, trials)
        whole = np.floor(trials + 1e-8)
        return rng.binomial(whole.astype(np.int64), probability) + (trials - whole) * rng.binomial(1, probability)

    def _arguments(self) -> dict[str, Expression]:
        return {"probability": as_expression(self.probability), "trials": as_expression(self.trials)}

    def _expected(self, **arguments: Array) -> Array:
        return arguments["trials"] * arguments["probability"]

    def _check(self, responses: list[Observed], table: Table) -> None:
        check_successes(self.trials, responses, table, self._whole)


class Binomial(XBin):
    """Whole numbers of successes and of trials. The parameters are those of `XBin`, which takes fractions.

    `predict` gives the probability, and `predict_response` the expected count.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, expit
    >>> X, y = {"herd": list("aabbcc"), "size": [14, 12, 22, 18, 21, 9]}, [2, 3, 9, 6, 4, 1]
    >>> model = Model(Binomial(expit(Intercept() + IID("herd")), "size"))
    """

    _whole = True


class NestedBinomial(Likelihood):
    """Two counts: successes out of the trials, and then successes out of those.

    Parameters
    ----------
    probability, nested_probability : Expression
        Of the first success, and of the second given the first.
    trials : str or float
    response : pair of str, optional
        The two columns of counts. By default `y`, which then has two columns.
    table, name
        As for `Likelihood`.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, expit
    >>> X = {"clinic": list("aabbcc"), "tested": [40, 55, 38, 61, 47, 52]}
    >>> y = [[8, 5], [12, 9], [15, 7], [20, 13], [5, 2], [9, 6]]
    >>> model = Model(NestedBinomial(expit(Intercept() + IID("clinic")), expit(Intercept(name="treated")), "tested"))
    """

    discrete = True
    _n_responses = 2
    _limits = {"probability": (0, 1), "nested_probability": (0, 1)}

    def __init__(
        self,
        probability: Term,
        nested_probability: Term,
        trials: Term,
        *,
        table: str | None = None,
        response: tuple[Hashable, Hashable] | None = None,
        name: str | None = None,
    ) -> None:
        self.probability = probability
        self.nested_probability = nested_probability
        self.trials = trials
        self._place(table, response, name)

    def log_density(self, y: Floats, probability: Array, nested_probability: Array, trials: Array) -> Array:
        return binomial_log_mass(y[..., 0], trials, probability) + binomial_log_mass(
            y[..., 1], y[..., 0], nested_probability
        )

    def cdf(self, y: Floats, probability: Floats, nested_probability: Floats, trials: Floats) -> Floats:
        """For the first count, and for the second given the first, along a last axis."""
        return np.stack([_cdf(y[..., 0], trials, probability), _cdf(y[..., 1], y[..., 0], nested_probability)], axis=-1)

    def sample(
        self, rng: np.random.Generator, probability: Floats, nested_probability: Floats, trials: Floats
    ) -> Floats:
        first = rng.binomial(np.round(trials).astype(np.int64), probability)
        return np.stack([first, rng.binomial(first, nested_probability)], axis=-1).astype(float)

    def _arguments(self) -> dict[str, Expression]:
        return {name: as_expression(getattr(self, name)) for name in ("probability", "nested_probability", "trials")}

    def _expected(self, **arguments: Array) -> Array:
        first = arguments["trials"] * arguments["probability"]
        return np.stack([first, first * arguments["nested_probability"]], axis=-1)

    def _probabilities(self, y: Floats, **arguments: Floats) -> tuple[Floats, Floats]:
        below = [self.cdf(y - one, **arguments)[..., place] for place, one in enumerate(np.eye(2))]
        return np.stack(below, axis=-1), self.cdf(y, **arguments)

    def _check(self, responses: list[Observed], table: Table) -> None:
        check_successes(self.trials, responses, table, whole=False)


def check_successes(trials: Term, responses: list[Observed], table: Table, whole: bool) -> None:
    limit = Observed.of(trials, table, "trials")
    limit.check_counts(whole)
    for response in responses:
        response.check_counts(whole)
        response.refuse(response.values > limit.values * (1 + 1e-12), f"is more than the trials, in {limit.source}")
        limit = response


class NormalApproxBinomialSum(Likelihood):
    """A sum of binomial counts, taken as normal with mean sum(n p) and variance sum(n p (1 - p)).

    Parameters
    ----------
    probability : Expression
        Evaluated, as `trials` is, on the table of terms.
    trials : str, float or Expression
    over, by : optional
        The table of terms and the columns that match them to an observation, as for `Expression.sum`. Without
        either, each observation is one term.
    share, shared_over, shared_by : optional
        For counts that are passed on. The sums above are then made for each row of the table `shared_over`, and each
        success there is counted with probability `share`, for the observation that matches the row in `shared_by`.
        This equals multiplying every term's probability by its share, and costs much less.
    table, response, name
        As for `Likelihood`.

    Examples
    --------
    >>> from elgm import IID, Intercept, Model, expit
    >>> X, y = {"area": list("aabbcc"), "people": [900, 1200, 700, 1500, 1100, 800]}, [270, 352, 260, 570, 275, 208]
    >>> model = Model(NormalApproxBinomialSum(expit(Intercept() + IID("area")), "people"))
    """

    def __init__(
        self,
        probability: Term,
        trials: Term,
        *,
        over: str | None = None,
        by: Keys = (),
        share: Term | None = None,
        shared_over: str | None = None,
        shared_by: Keys = (),
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.probability = probability
        self.trials = trials
        self.over = over
        self.by = by
        self.share = share
        self.shared_over = shared_over
        self.shared_by = shared_by
        self._place(table, response, name)

    def log_density(self, y: Floats, mean: Array, variance: Array) -> Array:
        return normal_log_density(y - mean, variance**0.5)

    def cdf(self, y: Floats, mean: Floats, variance: Floats) -> Floats:
        return special.ndtr((y - mean) / np.sqrt(variance))

    def sample(self, rng: np.random.Generator, mean: Floats, variance: Floats) -> Floats:
        return rng.normal(mean, np.sqrt(variance))

    def _arguments(self) -> dict[str, Expression]:
        if self.share is None and self.shared_over is not None:
            raise ValueError("NormalApproxBinomialSum needs `share` with `shared_over`.")
        probability, trials = as_expression(self.probability), as_expression(self.trials)
        mean, squares = trials * probability, trials * probability**2
        if self.over is not None or self.by != ():
            mean, squares = mean.sum(self.over, self.by), squares.sum(self.over, self.by)
        if self.share is not None:
            share = as_expression(self.share)
            mean, squares = share * mean, share**2 * squares
            if self.shared_over is not None:
                mean, squares = (total.sum(self.shared_over, self.shared_by) for total in (mean, squares))
        return {"mean": mean, "variance": mean - squares}

    def _check(self, responses: list[Observed], table: Table) -> None:
        responses[0].check_counts(whole=False)
        one_term = self.over is None and self.by == () and self.shared_over is None
        if one_term and not isinstance(self.trials, Expression):
            check_successes(self.trials, responses, table, whole=False)
