"""What goes into a case file."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from naomi.inputs.quarters import quarter_index

Frames = Mapping[str, pd.DataFrame]
Setting = str | int | bool | list[str]


@dataclass(frozen=True)
class Choice:
    """An option's value, and the reason for it."""

    value: Setting
    why: str


Choices = dict[str, Choice]


@dataclass
class Plan:
    """The options, the inputs that are `left_out` with the reason for each, and a `note` on the model chosen."""

    choices: Choices
    note: str
    left_out: dict[str, str] = field(default_factory=dict)


def art_times(frames: Frames) -> list[int]:
    """The quarters that have an ART count, in order."""
    if "art" not in frames:
        return []
    return sorted(map(quarter_index, frames["art"].dropna(subset="art_current")["calendar_quarter"].unique()))


def art_reaches(frames: Frames, time: int) -> bool:
    times = art_times(frames)
    return bool(times) and times[0] - 3 <= time <= times[-1]


def anc_years(frames: Frames, column: str = "anc_tested_pos") -> list[int]:
    """The years that have a count above 0 in a column, in order."""
    if "anc" not in frames or column not in frames["anc"]:
        return []
    return sorted(map(int, frames["anc"].loc[frames["anc"][column] > 0, "year"].unique()))
