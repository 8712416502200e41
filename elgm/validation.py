"""Checks of arguments that many functions share."""

from typing import TypeGuard

import numpy as np

Seed = int | np.random.Generator | np.random.RandomState | None


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def brief(value: object) -> str:
    """A value as an error message shows it."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    return f"this {type(value).__name__}" if getattr(value, "ndim", 0) else f"{value!r:.80}"


def check_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, not {value!r}.")
    return int(value)


def as_seed(random_state: Seed) -> int:
    """One integer that stands for a seed, a NumPy generator, or (for None) fresh entropy."""
    if random_state is None:
        return int(np.random.default_rng().integers(2**32))
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return check_count("random_state", random_state, least=0)
