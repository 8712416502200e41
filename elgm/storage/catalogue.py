"""The classes that a file may name: elgm's own, found where they live, so that a new one needs no listing.

Files hold these names and those of the constructors' arguments. Never rename or remove one.
"""

import pkgutil
from functools import cache
from importlib import import_module

from sklearn.base import BaseEstimator

_BLOCKS = "elgm.effects", "elgm.likelihoods", "elgm.priors", "elgm.hyperparameters"


def blocks() -> dict[str, type[BaseEstimator]]:
    return _classes(*_BLOCKS)


@cache
def block_named(name: str) -> type[BaseEstimator]:
    """One of `blocks`. The others are imported only if it has not been."""
    known = [kind for kind in _descendants(BaseEstimator) if kind.__name__ == name and is_block(kind)]
    return known[0] if known else blocks()[name]


def _descendants(kind: type[object]) -> list[type]:
    return [kind, *(one for child in kind.__subclasses__() for one in _descendants(child))]


def estimators() -> dict[str, type[BaseEstimator]]:
    return _classes("elgm.estimators")


def is_block(kind: type) -> bool:
    """Whether it is one of `blocks`, without importing the others."""
    return _is_among(kind, *_BLOCKS)


def is_estimator(kind: type) -> bool:
    """Likewise, for `estimators`."""
    return _is_among(kind, "elgm.estimators.")


def _is_among(kind: type, *prefixes: str) -> bool:
    return kind.__module__.startswith(prefixes) and kind is _classes(kind.__module__).get(kind.__name__)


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
