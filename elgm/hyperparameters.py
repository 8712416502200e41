"""Hyperparameters: those that blocks own, and those that users name."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

from sklearn.base import BaseEstimator

from elgm.expressions import Expression
from elgm.frozen import Distribution
from elgm.priors import HalfNormal, Prior


class Hyperparameter(Expression, BaseEstimator):
    """A named hyperparameter, to use in an expression or to share between blocks.

    Parameters
    ----------
    name : str
        On the unconstrained scale it gains the prefix `log_` or `logit_`, unless its domain is "real".
    prior : Prior, frozen scipy.stats distribution or float
        A number fixes it.
    domain : {"real", "positive", "unit", "correlation"}, optional
        By default that of the prior, or else "real".

    Examples
    --------
    >>> from elgm import Beta
    >>> sensitivity = Hyperparameter("sensitivity", Beta(90, 10))
    """

    def __init__(self, name: str, prior: Prior | Distribution | float, domain: str | None = None) -> None:
        self.name = name
        self.prior = prior
        self.domain = domain

    def _describe(self, show: Callable[[Expression], str]) -> str:
        return self.name


# What a block's hyperparameter takes: a prior, a number that fixes it, an expression, or None for a default.
PriorOrNumber: TypeAlias = Prior | Distribution | Expression | float | None


class Block(BaseEstimator):
    """What effects and likelihoods share: a name, and hyperparameters that each take a prior or a number.

    Attributes
    ----------
    domains : dict
        For each constructor argument that is a hyperparameter, its range: "real", "positive", "unit" or "correlation".
    """

    domains: ClassVar[dict[str, str]] = {}
    name: str | None

    def _default_name(self) -> str:
        return type(self).__name__.lower()

    def _prior(self, argument: str, unit: float) -> PriorOrNumber:
        """The argument's value, or its default. `unit` is the size of a typical effect on the response's scale."""
        given = getattr(self, argument)
        if given is None and self.domains[argument] != "positive":
            raise ValueError(f"{type(self).__name__} needs a prior or a number for `{argument}`.")
        return HalfNormal(2.5 * unit) if given is None else given
