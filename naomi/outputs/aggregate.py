"""The summaries of one time. Each draw is aggregated, and then summarised. The last draw in `counts` is the mode."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from naomi.outputs.definitions import GROUPS, SAME_AS, SUM_TO_ANC_GROUPS, SUM_TO_GROUPS, Estimates, is_anc
from naomi.outputs.districts import NEGLIGIBLE, DistrictCounts
from naomi.outputs.groups import make_recipe, shares_above, summarise_groups
from naomi.outputs.summaries import SUMMARIES, summarise_rows
from naomi.outputs.threads import batches, in_threads

Members = Sequence[tuple[int, ...]]


def summarise_areas(counts: DistrictCounts, members: Members, names: Sequence[str], n_threads: int = 1) -> Estimates:
    """The six summaries of these indicators, in each area."""

    def summarise(kind: list[str], summing: sparse.csr_array) -> Estimates:
        needed, recipe = make_recipe(kind, summing)
        summaries = np.empty((len(members), len(kind), len(recipe.group), len(SUMMARIES)))

        def in_one(area: int) -> np.ndarray:
            own = summarise_groups(counts.in_area(members[area], needed), recipe)
            return np.where(np.abs(own) < NEGLIGIBLE, 0.0, own)

        _fill_areas(summaries, in_one, members, n_threads)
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
    table = np.ones((len(members), len(thresholds), max(sizes), len(GROUPS)))
    for i, own in enumerate(thresholds.values()):
        table[:, i, : sizes[i]] = own
    _fill_areas(
        table, lambda area: shares_above(counts.in_area(members[area], needed), recipe, table[area]), members, n_threads
    )
    return {name: table[:, i, : sizes[i]] for i, name in enumerate(thresholds)}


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


def _fill_areas(out: np.ndarray, work: Callable[[int], np.ndarray], members: Members, n_threads: int) -> None:
    """Set each row of `out` to what `work` returns for the position of that area."""
    # An area that has just one child is the same as that child, so there is no need to do it twice.
    alike: dict[tuple[int, ...], list[int]] = {}
    for area, districts in enumerate(members):
        alike.setdefault(districts, []).append(area)
    distinct = list(alike.values())

    def fill(batch: slice) -> None:
        for areas in distinct[batch]:
            out[areas] = work(areas[-1])

    in_threads(fill, batches(len(distinct)), n_threads)
