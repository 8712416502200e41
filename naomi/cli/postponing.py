"""Stand-ins for modules that the libraries import and the command seldom uses. Each loads the real one when asked."""

import importlib.util
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from types import ModuleType


@contextmanager
def postponed(modules: Mapping[str, Sequence[str]]) -> Iterator[None]:
    """Within the block, importing one of these modules, or the functions listed for it, loads nothing."""
    with ExitStack() as stack:
        for name, functions in modules.items():
            # A library may import one only to learn whether it is installed.
            if name not in sys.modules and ("." in name or importlib.util.find_spec(name)):
                stack.callback(_stand_in(name, functions))
        yield


def _stand_in(name: str, functions: Sequence[str]) -> Callable[[], None]:
    """Put one in the module's place, and return the function that withdraws it. Whoever holds it can still use it."""
    stand_in, (package, _, last) = ModuleType(name), name.rpartition(".")
    places = [(sys.modules, name)]
    if package in sys.modules:
        places.append((vars(sys.modules[package]), last))

    def withdraw() -> None:
        for namespace, key in places:
            if namespace.get(key) is stand_in:
                del namespace[key]

    def load(attribute: str) -> Callable[..., object]:
        withdraw()
        return getattr(importlib.import_module(name), attribute)

    def calling(function: str) -> Callable[..., object]:
        return lambda *arguments, **options: load(function)(*arguments, **options)

    if functions and (spec := importlib.util.find_spec(name)):
        stand_in.__path__ = spec.submodule_search_locations or []  # `from x import f` asks for it.
    vars(stand_in).update({function: calling(function) for function in functions}, __getattr__=load)
    for namespace, key in places:
        namespace[key] = stand_in
    return withdraw
