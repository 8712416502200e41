"""The cumulative logit likelihood."""

import copy
from collections.abc import Callable, Hashable, Sequence
from itertools import pairwise
from typing import Self, cast

import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy import special

from elgm.engine.arrays import Floats, Ints
from elgm.engine.tracing.traced import Array, Numeric
from elgm.expressions import Expression, Term, as_expression
from elgm.frozen import Distribution, on_real_line
from elgm.labels import locate
from elgm.likelihoods.base import Arguments, Expected, Likelihood
from elgm.likelihoods.thresholds import Threshold, Thresholds
from elgm.maths import expit
from elgm.priors import Prior
from elgm.tables import as_numbers, refuse
from elgm.validation import brief, is_number

_MOST_CLASSES = 200


class Ordinal(Likelihood):
    """Ordered classes, with logit P(y <= class j) = threshold j - predictor.

    The thresholds take the place of an intercept, so leave that out. `predict_proba` gives each class's probability.
    `predict` gives the mean class: of their own values if they are ascending numbers, and else of 0, 1, 2 and so on.

    Parameters
    ----------
    predictor : Expression
        With no link function. A higher value favours the higher classes.
    thresholds : prior or list, optional
        By default the first is Normal(0, 100), and the log of each gap Normal(0, 2.5). `Flat()` is flat on those
        scales. With another prior, they are sorted draws from it. A list gives each as a number or an expression.
    classes : list, optional
        From lowest to highest. By default those of an ordered categorical, or the whole numbers that occur.
    table, response, name
        As for `Likelihood`.

    Examples
    --------
    >>> from elgm import IID, Model
    >>> X, y = {"judge": list("aaaabbbbcccc")}, [1, 2, 1, 3, 2, 3, 3, 2, 1, 2, 3, 2]
    >>> model = Model(Ordinal(IID("judge"), classes=[1, 2, 3]))
    """

    _unidentified = "shift"

    def __init__(
        self,
        predictor: Term,
        thresholds: Prior | Distribution | Sequence[Term] | None = None,
        *,
        classes: Sequence[Hashable] | None = None,
        table: str | None = None,
        response: Hashable | None = None,
        name: str | None = None,
    ) -> None:
        self.predictor = predictor
        self.thresholds = thresholds
        self.classes = classes
        self._place(table, response, name)

    def log_density(self, y: Floats, predictor: Array, **thresholds: Array) -> Array:
        place = np.searchsorted(self._scores(), y)
        lower, upper = (_pick(place - shift, thresholds) for shift in (1, 0))
        has_lower, has_upper = place > 0, place < len(thresholds)
        # expit(u) - expit(l) = expit(u) expit(-l) (1 - exp(l - u)), and no factor of that rounds away.
        has_both = has_lower & has_upper
        gap = anp.where(has_both, upper - lower, 1.0)
        tails = has_upper * anp.logaddexp(0.0, predictor - upper) + has_lower * anp.logaddexp(0.0, lower - predictor)
        return has_both * anp.log(-anp.expm1(-gap)) - tails

    def cdf(self, y: Floats, predictor: Floats, **thresholds: Floats) -> Floats:
        return self._below(np.searchsorted(self._scores(), y, "right"), predictor, thresholds)

    def sample(self, rng: np.random.Generator, predictor: Floats, **thresholds: Floats) -> Floats:
        latent = predictor + rng.logistic(size=np.shape(predictor))
        return self._scores()[sum(latent > threshold for threshold in thresholds.values())]

    def class_probabilities(self, predictor: Floats, **thresholds: Floats) -> Floats:
        """Along a new last axis."""
        each = [self.log_density(np.array(score), predictor, **thresholds) for score in self._scores()]
        return np.exp(np.stack(each, axis=-1))

    def _below(self, place: Ints, predictor: Floats, thresholds: dict[str, Floats]) -> Floats:
        """The probability of a class before the one at this place."""
        inside = special.expit(_pick(place - 1, thresholds) - predictor)
        return np.where(place > len(thresholds), 1.0, inside * (place > 0))

    def _probabilities(self, y: Floats, **arguments: Floats) -> tuple[Floats, Floats]:
        place, predictor = np.searchsorted(self._scores(), y), arguments.pop("predictor")
        return self._below(place, predictor, arguments), self._below(place + 1, predictor, arguments)

    def _predicted(self, arguments: Arguments) -> Expression:
        return Expected(self, arguments)

    def _expected(self, **arguments: Array) -> Array:
        scores, predictor = self._scores(), arguments.pop("predictor")
        steps = zip(np.diff(scores), arguments.values(), strict=True)
        return scores[0] + sum(step * expit(predictor - threshold) for step, threshold in steps)

    def _arguments(self) -> Arguments:
        thresholds = [] if self.classes is None else self._thresholds(len(self._labels()) - 1)
        named = {f"threshold {number}": as_expression(one) for number, one in enumerate(thresholds, 1)}
        return {"predictor": as_expression(self.predictor)} | named

    def _thresholds(self, count: int) -> Sequence[Term]:
        if not pd.api.types.is_list_like(self.thresholds):
            prior = None if self.thresholds is None else on_real_line(self.thresholds, "Ordinal's `thresholds`")
            block = Thresholds(self.name or self._default_name(), self._labels().tolist(), prior)
            return [Threshold(block, place) for place in range(count)]
        given = list(cast(Sequence[Term], self.thresholds))
        if len(given) != count or any(a >= b for a, b in pairwise(filter(is_number, given))):
            raise ValueError(f"{count + 1} classes need {count} ascending `thresholds`, not {given!r:.80}.")
        return given

    def _labels(self) -> pd.Index:
        if self.classes is None:
            raise ValueError("With no response to read them from, Ordinal needs its `classes=`.")
        ordered = pd.api.types.is_list_like(self.classes, allow_sets=False)
        labels = pd.Index(list(self.classes) if ordered else [], tupleize_cols=False)
        if labels.has_duplicates or not 2 <= len(labels) <= _MOST_CLASSES:
            raise ValueError(
                f"Ordinal needs a list of 2 to {_MOST_CLASSES} different `classes`, not {brief(self.classes)}."
            )
        return labels

    def _scores(self) -> Floats:
        labels = self._labels()
        as_they_are = labels.dtype.kind in "iuf" and labels.is_monotonic_increasing
        return np.asarray(labels if as_they_are else range(len(labels)), dtype=float)

    def _settled(self, response: Callable[[], tuple[pd.Series, str] | None]) -> Self:
        if self.classes is not None or (found := response()) is None:
            return self
        return copy.copy(self).set_params(classes=_classes_of(*found))

    def _read(self, values: pd.Series, source: str) -> Floats:
        labels = self._labels()
        _refuse_missing(values, source)
        place = locate(labels, values, source)
        refuse(place < 0, values, source, f"is not among the classes {labels.tolist()!r:.200}. List all in `classes=`")
        return self._scores()[place]

    def _as_given(self, y: Floats) -> pd.Series:
        return pd.Series(pd.Categorical.from_codes(np.searchsorted(self._scores(), y), self._labels(), ordered=True))


def _pick(place: Ints, thresholds: dict[str, Array] | dict[str, Floats]) -> Numeric:
    """Each row's threshold, or 0 where its place is beyond them."""
    return sum((place == number) * threshold for number, threshold in enumerate(thresholds.values()))


def _classes_of(values: pd.Series, source: str) -> list[Hashable]:
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.ordered:
        return values.dtype.categories.tolist()
    _refuse_missing(values, source)
    advice = "Make the response an ordered categorical, or list the `classes=` from lowest to highest"
    refuse(np.array([isinstance(one, str) for one in values], dtype=bool), values, source, f"has no order. {advice}")
    numbers = as_numbers(values, source)
    refuse(numbers != numbers.round(), values, source, f"is not a whole number. {advice}")
    return np.unique(numbers).astype(bool if values.dtype.kind == "b" else np.int64).tolist()


def _refuse_missing(values: pd.Series, source: str) -> None:
    refuse(values.isna().to_numpy(), values, source, "is missing (NaN). Fill it in or drop the row")
