"""The summaries of one time. Each draw is aggregated, and then summarised. The last draw in `counts` is the mode."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from naomi.outputs.definitions import GROUPS, SAME_AS, SUM_TO_ANC_GROUPS, SUM_TO_GROUPS, Estimates, is_anc
from naomi.outputs.districts import NEGLIGIBLE, DistrictCounts
from naomi.outputs.groups import make_recipe, shares_above, summarise_groups
from naomi.outputs.summaries import SUMMARIES, summarise_rows
from naomi.outputs.threads import in_threads

Members = Sequence[tuple[int, ...]]


def summarise_areas(counts: DistrictCounts, members: Members, names: Sequence[str], n_threads: int = 1) -> Estimates:
    """The six summaries of these indicators, in each area."""

    def summarise(kind: list[str], summing: sparse.csr_array) -> Estimates:
        needed, recipe = make_recipe(kind, summing)
        summaries = _for_each_area(
            lambda area: summarise_groups(counts.in_area(members[area], needed), recipe), members, n_threads
        )
        summaries[np.abs(summaries) < NEGLIGIBLE] = 0.0
        return dict(zip(kind, summaries.swapaxes(0, 1), strict=True))

    estimates: Estimates = {}
    for from_anc, summing in (False, SUM_TO_GROUPS), (True, SUM_TO_ANC_GROUPS):
        if kind := [name for name in names if is_anc(name) == from_anc and name not in SAME_AS]:
            estimates |= summarise(kind, summing)
    return {name: estimates[SAME_AS.get(name, name)] for name in names}


def exceedance(
    counts: DistrictCounts, members: Members, thresholds: Mapping[str, np.ndarray], n_threads: int = 1
) -> dict[str, np.ndarray]:
    """The share of draws above each threshold. Both are arrays with the axes area, threshold and group."""
    if not thresholds:
        return {}
    needed, recipe = make_recipe(list(thresholds), SUM_TO_GROUPS)
    sizes = [own.shape[1] for own in thresholds.values()]
    padded = np.ones((len(members), len(thresholds), max(sizes), len(GROUPS)))
    for i, own in enumerate(thresholds.values()):
        padded[:, i, : sizes[i]] = own
    shares = _for_each_area(
        lambda area: shares_above(counts.in_area(members[area], needed), recipe, padded[area]), members, n_threads
    )
    return {name: shares[:, i, : sizes[i]] for i, name in enumerate(thresholds)}


def attendance_table(counts: DistrictCounts) -> pd.DataFrame:
    """People of all ages on ART, by where they live and where they attend."""
    residents = counts.residents_on_art()
    number = residents[counts.reside] * counts.attendance
    attendees = np.zeros_like(residents)
    for district, flow in zip(counts.attend, number, strict=True):
        attendees[district] += flow
    flows = {"artnum": number, "prop_residents": counts.attendance, "prop_attendees": number / attendees[counts.attend]}
    columns = {"reside_area_id": counts.ids[counts.reside], "attend_area_id": counts.ids[counts.attend]}
    for prefix, values in flows.items():
        columns |= {f"{prefix}_{name}": own for name, own in zip(SUMMARIES, summarise_rows(values).T, strict=True)}
    return pd.DataFrame(columns)


def _for_each_area(work: Callable[[int], np.ndarray], members: Members, n_threads: int) -> np.ndarray:
    """What `work` returns for the position of each area, stacked."""
    # An area that has just one child is the same as that child, so there is no need to do it twice.
    distinct = {districts: area for area, districts in enumerate(members)}
    done = dict(zip(distinct, in_threads(work, distinct.values(), n_threads), strict=True))
    return np.array([done[districts] for districts in members])
