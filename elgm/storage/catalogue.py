"""The classes that a file may name: elgm's own, found where they live, so that a new one needs no listing.

Files hold these names and those of the constructors' arguments. Never rename or remove one.
"""

import pkgutil
from functools import cache
from importlib import import_module

from sklearn.base import BaseEstimator


def blocks() -> dict[str, type[BaseEstimator]]:
    return _classes("elgm.effects", "elgm.likelihoods", "elgm.priors", "elgm.hyperparameters")


def estimators() -> dict[str, type[BaseEstimator]]:
    return _classes("elgm.estimators")


def is_estimator(kind: type) -> bool:
    """Whether it is one of `estimators`, without importing the others."""
    return kind.__module__.startswith("elgm.estimators.") and kind is _classes(kind.__module__).get(kind.__name__)


@cache
def _classes(*places: str) -> dict[str, type[BaseEstimator]]:
    modules = [import_module(place) for place in places]
    for package in modules[:]:
        inside = pkgutil.iter_modules(getattr(package, "__path__", []), f"{package.__name__}.")
        modules += [import_module(module.name) for module in inside]
    return {
        name: value
        for module in modules
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, BaseEstimator)
        if value.__module__ == module.__name__ and not name.startswith("_")
    }
