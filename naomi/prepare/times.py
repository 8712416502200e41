"""The model's times, T1 to T4, and the names that tables, columns and expressions have at each."""

from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd

Tables: TypeAlias = Mapping[str, pd.DataFrame]
TIMES = (1, 2, 3, 4)


def at(name: str, time: int) -> str:
    """``population`` at T1, which is the simplified model's only time, and ``population_t2`` at T2."""
    return name if time == 1 else f"{name}_t{time}"


def is_full(tables: Tables) -> bool:
    return at("calendar_quarter", 2) in tables["settings"]


def quarters(tables: Tables) -> dict[int, str]:
    """The quarter of each time, such as ``{1: "CY2016Q1"}``."""
    settings = tables["settings"].iloc[0]
    return {time: settings[name] for time in TIMES if (name := at("calendar_quarter", time)) in settings}


def present_quarter(tables: Tables) -> str:
    """The quarter of the current estimates: T2, or the simplified model's only one."""
    return quarters(tables)[2 if is_full(tables) else 1]


def is_on(tables: Tables, option: str, default: bool = False) -> bool:
    """A switch of the full model. The tables of the simplified one have its `default`."""
    settings = tables["settings"]
    return bool(settings[option].iloc[0]) if option in settings else default


def strata_at(tables: Tables, time: int) -> pd.DataFrame:
    """The strata, with one time's values under the names of T1's columns."""
    strata = tables["strata"]
    return strata.assign(**{name: strata[at(name, time)] for name in strata if time > 1 and at(name, time) in strata})
