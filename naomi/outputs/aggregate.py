"""The summaries of one time. Each draw is aggregated, and then summarised. The last draw in `counts` is the mode."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from naomi.outputs.definitions import GROUPS, SAME_AS, Estimates, Totals
from naomi.outputs.districts import NEGLIGIBLE, DistrictCounts
from naomi.outputs.summaries import SUMMARIES, summarise_constants, summarise_rows

Members = Sequence[tuple[int, ...]]


def summarise_areas(counts: DistrictCounts, members: Members, names: Sequence[str], n_threads: int = 1) -> Estimates:
    """The six summaries of these indicators, in each area."""

    def summarise(area: int, totals: Totals) -> dict[str, np.ndarray]:
        return {name: _summarise(totals[name]) for name in names if name not in SAME_AS}

    estimates = _for_each_area(summarise, counts, members, n_threads)
    return {name: estimates[SAME_AS.get(name, name)] for name in names}


def exceedance(
    counts: DistrictCounts, members: Members, thresholds: Mapping[str, np.ndarray], n_threads: int = 1
) -> dict[str, np.ndarray]:
    """The share of draws above each threshold. Both are arrays with the axes area, threshold and group."""
    by_area = {
        name: np.broadcast_to(own, (len(members), own.shape[1], len(GROUPS))) for name, own in thresholds.items()
    }

    def shares(area: int, totals: Totals) -> dict[str, np.ndarray]:
        above = {name: totals[name][:, :-1] > own[area][..., None] for name, own in by_area.items()}
        return {name: own.sum(axis=-1, dtype=np.int32) / own.shape[-1] for name, own in above.items()}

    return _for_each_area(shares, counts, members, n_threads)


def attendance_table(counts: DistrictCounts) -> pd.DataFrame:
    """People of all ages on ART, by where they live and where they attend."""
    residents = np.array([counts.of_district("art_current_residents", i).sum(axis=0) for i in range(len(counts.ids))])
    number = residents[counts.reside] * counts.attendance
    attendees = np.zeros_like(residents)
    for district, flow in zip(counts.attend, number, strict=True):
        attendees[district] += flow
    flows = {"artnum": number, "prop_residents": counts.attendance, "prop_attendees": number / attendees[counts.attend]}
    columns = {"reside_area_id": counts.ids[counts.reside], "attend_area_id": counts.ids[counts.attend]}
    for prefix, values in flows.items():
        columns |= {f"{prefix}_{name}": own for name, own in zip(SUMMARIES, summarise_rows(values).T, strict=True)}
    return pd.DataFrame(columns)


def _summarise(rows: np.ndarray) -> np.ndarray:
    summaries = summarise_constants(rows[:, 0]) if rows.shape[1] == 1 else summarise_rows(rows)
    summaries[np.abs(summaries) < NEGLIGIBLE] = 0.0
    return summaries


def _for_each_area(
    work: Callable[[int, Totals], dict[str, np.ndarray]], counts: DistrictCounts, members: Members, n_threads: int
) -> dict[str, np.ndarray]:
    """Each array that `work` returns, stacked over the areas."""
    # An area that has just one child is the same as that child, so there is no need to do it twice.
    distinct = {districts: area for area, districts in enumerate(members)}

    def one(districts: tuple[int, ...]) -> dict[str, np.ndarray]:
        # The caller checks the finished table, where it can say which value is not finite.
        with np.errstate(all="ignore"):
            return work(distinct[districts], counts.in_area(districts))

    pool = ThreadPoolExecutor(n_threads)
    try:
        done = dict(zip(distinct, pool.map(one, distinct), strict=True))
    finally:
        pool.shutdown(cancel_futures=True)
    return {name: np.array([done[districts][name] for districts in members]) for name in done[members[0]]}
