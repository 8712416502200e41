"""Fast inference for extended latent Gaussian models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from elgm.graph import Graph

__version__ = "0.1.0"

# Names load on first use, so that a worker process imports the engine and not pandas or scikit-learn.
_MODULES = {
    "Graph": "graph",
}

__all__ = ["Graph"]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'elgm' has no attribute {name!r}")
    return getattr(import_module(f"elgm.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
