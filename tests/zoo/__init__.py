"""The zoo. Every public function of a `*_models` module builds the model of its name, as a `scoring.Case`."""

import inspect
import pkgutil
from importlib import import_module


def builders():
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name.endswith("_models")]
    modules = [import_module(f"{__name__}.{name}") for name in names]
    return {
        name: function
        for module in modules
        for name, function in inspect.getmembers(module, inspect.isfunction)
        if function.__module__ == module.__name__ and not name.startswith("_")
    }


def slow(builder):
    """Marks a model that only `python -m tests.benchmarks.zoo` fits."""
    builder.slow = True
    return builder
