"""The names, priors and scales of a bound model's parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from elgm.domains import DOMAINS
from elgm.effects.base import Slot
from elgm.engine.arrays import Floats, Ints
from elgm.expressions import Expression, leaves
from elgm.frames import to_pandas
from elgm.frozen import Frozen, as_prior
from elgm.hyperparameters import Hyperparameter
from elgm.likelihoods.thresholds import from_thresholds, to_thresholds
from elgm.model.correlations import to_correlations, to_partial
from elgm.priors import Flat, Prior, tabulate
from elgm.validation import brief, is_number


@dataclass(frozen=True, eq=False)
class Hyper:
    """One hyperparameter. `prior` is a number if it is fixed, and an expression if others determine it."""

    name: str
    domain: str
    prior: Any
    unit: float
    is_default: bool = False
    given: tuple[tuple[str, str], ...] = ()  # As in `Slot`, by full names.

    @property
    def is_free(self) -> bool:
        return isinstance(self.prior, Prior)

    @property
    def unconstrained_name(self) -> str:
        # The prefix follows the last dot that is not in a label, such as that of `herd.sigma[arm[T.b]]`.
        depths = accumulate((letter == "[") - (letter == "]") for letter in self.name)
        cut = max((i + 1 for i, depth in enumerate(depths) if self.name[i] == "." and not depth), default=0)
        return f"{self.name[:cut]}{DOMAINS[self.domain].prefix}{'partial_' * bool(self.given)}{self.name[cut:]}"

    def start(self) -> float:
        """Where the search begins: the prior's mode, but for a scale no more than the size of a typical effect."""
        ceiling = np.log(self.unit) if self.domain == "positive" else np.inf
        if isinstance(self.prior, Flat):
            return float(ceiling) if self.domain == "positive" else 0.0
        grid, log_density = tabulate(self.prior, self.domain)
        plausible = grid[log_density > log_density.max() - 2]
        return float(max(min(grid[log_density.argmax()], ceiling), plausible[0]))


def named_hyper(given: Hyperparameter, domain: str | None = None, unit: float = 1.0) -> Hyper:
    prior = as_prior(given.prior)
    own = given.domain or getattr(prior, "domain", None) or domain or "real"
    hyper = _checked(Hyper(given.name, own, prior, unit))
    if domain is not None and not (_inside(hyper.domain, domain) if isinstance(prior, Frozen) else own == domain):
        raise ValueError(
            f"The Hyperparameter {given.name!r} has the domain {own!r}, but is used where {domain!r} is needed."
        )
    return hyper


def slot_hyper(block: str, key: str, slot: Slot) -> Hyper:
    given = slot.prior
    if isinstance(given, Hyperparameter):
        return named_hyper(given, slot.domain, slot.unit)
    before = tuple((f"{block}.{first}", f"{block}.{second}") for first, second in slot.given)
    hyper = Hyper(f"{block}.{key}", slot.domain, as_prior(given), slot.unit, slot.is_default, before)
    if not isinstance(given, Expression | str):
        return _checked(hyper)
    if isinstance(given, str) or not all(isinstance(leaf, Hyperparameter) for leaf in leaves(given)):
        raise ValueError(
            f"{hyper.name!r} is one value for all rows, so it takes a prior, a number or an expression in "
            f"Hyperparameters, not {brief(given)}. To scale an effect row by row, multiply it by an expression."
        )
    return hyper


def _inside(inner: str, outer: str) -> bool:
    return DOMAINS[outer].low <= DOMAINS[inner].low and DOMAINS[inner].high <= DOMAINS[outer].high


def _checked(hyper: Hyper) -> Hyper:
    """The hyperparameter, with its range cut down to the support of a distribution from SciPy."""
    try:
        domain = DOMAINS[hyper.domain]
    except KeyError:
        raise ValueError(
            f"The domain of {hyper.name!r} must be one of {list(DOMAINS)}, not {hyper.domain!r}."
        ) from None
    if isinstance(hyper.prior, Frozen) and _inside(hyper.prior.domain, hyper.domain):
        return replace(hyper, domain=hyper.prior.domain)
    if hyper.is_free:
        if hyper.prior.domain not in (None, hyper.domain):
            raise ValueError(
                f"{hyper.name!r} lies between {domain.low} and {domain.high}, which is not the range of "
                f"{hyper.prior!r}. Choose a prior with that range (those of scipy.stats move with `loc` and `scale`, "
                "and truncnorm takes any ends), or wrap one on the real line in Unconstrained."
            )
    elif not (is_number(hyper.prior) and domain.low < hyper.prior < domain.high):
        raise ValueError(
            f"{hyper.name!r} takes a prior, as in HalfNormal(1) or stats.gamma(2), or a number strictly "
            f"between {domain.low} and {domain.high}, not {brief(hyper.prior)}."
        )
    return hyper


class Parameters:
    """The order of the parameters in every array of them: the latent field, and then the free hyperparameters.

    Latent values are the same on both scales, except for `thresholds`: their places, with their natural names.
    The hyperparameters in `conditioned` are partial correlations, and on the natural scale plain ones.
    """

    def __init__(
        self, latent_names: list[str], hypers: list[Hyper], thresholds: Sequence[tuple[slice, list[str]]] = ()
    ) -> None:
        self.latent_names = latent_names
        self.hypers = hypers
        self.n_latent = len(latent_names)
        self.thresholds = [place for place, _ in thresholds]
        self._positions = {hyper.name: i for i, hyper in enumerate(hypers)}
        self.conditioned = {
            i: [(self._positions[first], self._positions[second]) for first, second in hyper.given]
            for i, hyper in enumerate(hypers)
            if hyper.given
        }
        natural = list(latent_names)
        for place, own in thresholds:
            natural[place] = own
        self._names = {
            "natural": pd.Index(natural + [hyper.name for hyper in hypers], name="name"),
            "unconstrained": pd.Index(latent_names + [hyper.unconstrained_name for hyper in hypers], name="name"),
        }
        for names in self._names.values():
            if names.has_duplicates:
                twice = names[names.duplicated()][0]
                advice = "A Formula has one already: drop Intercept(), or" if twice == "intercept" else "Drop one, or"
                raise ValueError(f"Two parameters are named {twice!r}. {advice} give a block a `name=`.")

    def names(self, scale: str) -> pd.Index:
        if scale not in self._names:
            raise ValueError(f"scale must be 'natural' or 'unconstrained', not {scale!r}.")
        return self._names[scale]

    def to_frame(self, values: Floats, scale: str) -> pd.DataFrame:
        """Label rows of unconstrained values, on either scale."""
        names, values = self.names(scale), np.array(values, dtype=np.float64)
        if scale == "natural":
            values[:, self.n_latent :] = self.natural_hypers(values[:, self.n_latent :])
            for place in self.thresholds:
                values[:, place] = to_thresholds(values[:, place])
        return pd.DataFrame(values, columns=names.rename(None), copy=False)

    def natural_hypers(self, theta: Floats) -> Floats:
        values = np.array(theta)
        for column, hyper in enumerate(self.hypers):
            values[:, column] = DOMAINS[hyper.domain].natural(values[:, column])
        to_correlations(values, self.conditioned)
        return values

    def _unconstrained(self, column: int, natural: Floats, theta: Floats) -> Floats:
        """One hyperparameter. `theta` holds those before it, on which a partial correlation depends."""

        def partial(other: int) -> Floats:
            return DOMAINS[self.hypers[other].domain].natural(theta[..., other])

        given = [(partial(first), partial(second)) for first, second in self.conditioned.get(column, [])]
        with np.errstate(all="ignore"):
            return DOMAINS[self.hypers[column].domain].unconstrained(to_partial(natural, given))

    def unconstrain(self, natural: Mapping[str, float]) -> dict[int, float]:
        """Positions and unconstrained values, for a mapping from some hyperparameters' names to natural values."""
        positions, theta = self._positions, np.zeros(len(self.hypers))
        if not hasattr(natural, "items"):
            raise ValueError(f"Give values by name, as a dict with keys among {list(positions)}, not {brief(natural)}.")
        for name, value in sorted(natural.items(), key=lambda item: positions.get(item[0], -1)):
            if name not in positions:
                raise ValueError(f"The model has no free hyperparameter {name!r}. It has {list(positions)}.")
            column = positions[name]
            hyper, domain = self.hypers[column], DOMAINS[self.hypers[column].domain]
            if lacking := [other for pair in hyper.given for other in pair if other not in natural]:
                raise ValueError(f"The range of {name!r} depends on the earlier correlations: give {lacking[0]!r} too.")
            if not (is_number(value) and (hyper.given or domain.low < value < domain.high)):
                raise ValueError(f"{name!r} must lie between {domain.low} and {domain.high}, not at {value}.")
            theta[column] = self._unconstrained(column, np.asarray(value), theta)
            if not np.isfinite(theta[column]):
                raise ValueError(f"With {name!r} at {value}, the correlations make no positive definite matrix.")
        return {positions[name]: float(theta[positions[name]]) for name, _ in natural.items()}

    @property
    def alike(self) -> list[list[int]]:
        """The hyperparameters, by position, in groups that have one prior, range and unit."""
        groups: dict[object, list[int]] = {}
        for position, hyper in enumerate(self.hypers):
            settings = tuple(vars(hyper.prior).items())
            is_plain = type(hyper.prior).__module__ == Flat.__module__ and all(is_number(one) for _, one in settings)
            key = (type(hyper.prior), settings, hyper.domain, hyper.unit) if is_plain else position
            groups.setdefault(key, []).append(position)
        return list(groups.values())

    def start(self) -> Floats:
        """Where the search for the hyperparameters begins."""
        start = np.empty(len(self.hypers))
        for group in self.alike:
            start[group] = self.hypers[group[0]].start()
        return start

    def from_frame(self, frame: pd.DataFrame | pd.Series, only: Ints | slice = slice(None)) -> Floats:
        """Rows of unconstrained values, of all parameters or `only` some, from columns named on either scale."""
        frame = to_pandas(frame)
        if isinstance(frame, pd.Series):
            frame = frame.to_frame().T
        if not isinstance(frame, pd.DataFrame):
            raise ValueError("Pass the parameters as a DataFrame with one column for each, as `sample` returns them.")
        if frame.columns.equals(self._names["unconstrained"]):
            return self._without_nan(frame.to_numpy(dtype=np.float64), only)
        plain, natural = (frame.columns.get_indexer(self._names[scale]) for scale in ("unconstrained", "natural"))
        column = np.where(plain < 0, natural, plain)
        if (column < 0).any():
            raise ValueError(f"The parameters lack a column for {self._names['natural'][column < 0][0]!r}.")
        values = np.array(frame.iloc[:, column], dtype=np.float64)
        with np.errstate(all="ignore"):
            for i in (np.flatnonzero(plain[self.n_latent :] < 0) + self.n_latent).tolist():
                values[:, i] = self._unconstrained(i - self.n_latent, values[:, i], values[:, self.n_latent :])
            for place in self.thresholds:
                if (plain[place] < 0).any():
                    given = frame.reindex(columns=self._names["natural"][place])
                    values[:, place] = from_thresholds(given.to_numpy(dtype=np.float64))
        return self._without_nan(values, only)

    def _without_nan(self, values: Floats, only: Ints | slice) -> Floats:
        values = values[:, only] if isinstance(only, slice) else values.take(only, axis=1)
        if np.isnan(values).any():
            row, column = np.argwhere(np.isnan(values))[0]
            raise ValueError(
                f"The parameter {self._names['natural'][only][column]!r} is missing or out of range in row {row}."
            )
        return values
