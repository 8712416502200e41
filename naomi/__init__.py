"""The Naomi model of HIV prevalence, treatment coverage and incidence by district, sex and age."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from naomi.inputs.case import read_case as read_case
    from naomi.inputs.problems import InputError as InputError
    from naomi.inputs.reading import Inputs as Inputs
    from naomi.inputs.reading import read_inputs as read_inputs
    from naomi.model import SimplifiedModel as SimplifiedModel
    from naomi.outputs.summarise import indicators as indicators
    from naomi.prepare.transformer import Prepare as Prepare
    from naomi.storage import load_fit as load_fit
    from naomi.storage import save_fit as save_fit

# Each name is imported on first use, so that the command starts quickly.
_MODULES = {
    "InputError": "naomi.inputs.problems",
    "Inputs": "naomi.inputs.reading",
    "Prepare": "naomi.prepare.transformer",
    "SimplifiedModel": "naomi.model",
    "indicators": "naomi.outputs.summarise",
    "load_fit": "naomi.storage",
    "read_case": "naomi.inputs.case",
    "read_inputs": "naomi.inputs.reading",
    "save_fit": "naomi.storage",
}
__all__ = sorted(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return __all__
