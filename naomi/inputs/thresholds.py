"""The case file's section [exceedance]: the thresholds whose probabilities are given."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

from naomi.inputs.problems import Problems, choose_from, quoted

Thresholds: TypeAlias = Mapping[str, tuple[float, ...]]

ALWAYS_WRITTEN: Thresholds = {"art_coverage": (0.81,), "incidence": (0.01,)}
# For the report to offer. 0.81 and 0.9025 are the 90-90 and 95-95 targets.
OFFERED: Thresholds = {"art_coverage": (0.7, 0.81, 0.9025, 0.95), "incidence": (0.001, 0.003, 0.01, 0.03)}
_MOST = 10


def parse_thresholds(given: Mapping[str, object], problems: Problems) -> Thresholds:
    """The thresholds of ``exceedance.csv``: those that it always has, and then the given ones."""
    thresholds = dict(ALWAYS_WRITTEN)
    for name, value in given.items():
        values: list = list(value) if isinstance(value, list | tuple) else [value]
        if name not in thresholds:
            problems.append(f"[exceedance] has no indicator {quoted(name)}. {choose_from(name, thresholds)}")
        elif len(values) > _MOST or not all(isinstance(one, Real) and 0 < float(one) < 1 for one in values):
            problems.append(
                f"[exceedance] {name}: {quoted(value)} must be a proportion between 0 and 1, such as 0.9025 for "
                f"90.25%, or a list of up to {_MOST} of them."
            )
        else:
            thresholds[name] = tuple(dict.fromkeys([*thresholds[name], *map(float, values)]))
    return thresholds
