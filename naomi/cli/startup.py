"""Loading the libraries, which takes longer than a quick fit does."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


def load_libraries(with_model: bool) -> None:
    """Import scikit-learn and the rest, unless a program that calls the command has loaded them already."""
    if "sklearn" in sys.modules or "scipy.stats" in sys.modules:
        return
    # Imports make many objects and no garbage. Freezing them spares every later collection, and the one at exit.
    gc.disable()
    try:
        with _postponed("scipy.stats"):
            importlib.import_module("sklearn.base")
        importlib.import_module("naomi.cli.commands")
        if with_model:
            importlib.import_module("naomi.model")
            importlib.import_module("elgm").EmpiricalBayes  # noqa: B018
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _postponed(name: str) -> Iterator[None]:
    """Make a bare `import scipy.x` do nothing for now. SciPy loads a subpackage itself when it is first used."""
    placeholder = ModuleType(name)

    def withdraw() -> None:
        if sys.modules.get(name) is placeholder:
            del sys.modules[name]

    def load(attribute: str) -> Any:
        withdraw()
        return getattr(importlib.import_module(name), attribute)

    vars(placeholder)["__getattr__"] = load
    sys.modules[name] = placeholder
    try:
        yield
    finally:
        withdraw()
