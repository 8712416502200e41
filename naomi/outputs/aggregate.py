"""The summaries of one time. Each draw is aggregated, and then summarised. The last draw in `counts` is the mode."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from naomi.outputs.definitions import RATIOS, SAME_AS, SUM_TO_ANC_GROUPS, SUM_TO_GROUPS, Estimates, is_anc
from naomi.outputs.districts import NEGLIGIBLE, DistrictCounts
from naomi.outputs.groups import make_recipe, summarise_groups
from naomi.outputs.summaries import SUMMARIES, summarise_rows
from naomi.outputs.threads import batches, in_threads

Members = Sequence[tuple[int, ...]]
Arrays = dict[str, np.ndarray]
_FLOWS_AT_ONCE = 128


def summarise_areas(
    counts: DistrictCounts, members: Members, names: Sequence[str], thresholds: Arrays, n_threads: int = 1
) -> tuple[Estimates, Arrays]:
    """The six summaries of these indicators in each area, and the share of draws above each of some thresholds.

    The thresholds and their shares are arrays with the axes area, threshold and group. None is for ANC.
    """
    # The population is the same in every draw, so a share of it has the summaries of its count, divided.
    scaled = {name: parts for name, parts in RATIOS.items() if parts[1] == "population" and {name, *parts} <= {*names}}
    distinct = [name for name in names if name not in SAME_AS and name not in scaled]
    kinds = [[name for name in distinct if is_anc(name) == from_anc] for from_anc in (False, True)]
    estimates, shares = _summarise_kind(counts, members, kinds[0], thresholds, SUM_TO_GROUPS, n_threads)
    estimates |= _summarise_kind(counts, members, kinds[1], {}, SUM_TO_ANC_GROUPS, n_threads)[0]
    for name, (count, people) in scaled.items():
        estimates[name] = estimates[count] / estimates[people][..., :1]
    return {name: estimates[SAME_AS.get(name, name)] for name in names}, shares


def _summarise_kind(
    counts: DistrictCounts,
    members: Members,
    names: list[str],
    thresholds: Arrays,
    summing: sparse.csr_array,
    n_threads: int,
) -> tuple[Estimates, Arrays]:
    if not (names or thresholds):
        return {}, {}
    needed, recipe = make_recipe(names, list(thresholds), summing)
    summaries = np.empty((len(members), len(names), len(recipe.group), len(SUMMARIES)))
    sizes = [own.shape[1] for own in thresholds.values()]
    table = np.ones((len(members), len(thresholds), max(sizes, default=0), len(recipe.group)))
    for i, own in enumerate(thresholds.values()):
        table[:, i, : sizes[i]] = own
    # An area that has just one child is the same as that child, so there is no need to do it twice.
    alike: dict[tuple[int, ...], list[int]] = {}
    for area, districts in enumerate(members):
        alike.setdefault(districts, []).append(area)

    def fill(areas: list[int]) -> None:
        own, shares = summaries[areas[-1]], table[areas[-1]]
        summarise_groups(counts.in_area(members[areas[-1]], needed), recipe, own, shares)
        own[np.abs(own) < NEGLIGIBLE] = 0.0
        for area in areas[:-1]:
            summaries[area], table[area] = own, shares

    in_threads(fill, alike.values(), n_threads)
    shares = {name: table[:, i, : sizes[i]] for i, name in enumerate(thresholds)}
    return dict(zip(names, summaries.swapaxes(0, 1), strict=True)), shares


def attendance_table(counts: DistrictCounts, n_threads: int = 1) -> pd.DataFrame:
    """People of all ages on ART, by where they live and where they attend."""
    residents = counts.residents_on_art()
    number = residents[counts.reside]
    number *= counts.attendance
    flows = np.arange(len(number))
    attendees = (
        sparse.csr_array((np.ones(len(flows)), (counts.attend, flows)), shape=(len(residents), len(flows))) @ number
    )

    def summarise(part: slice) -> np.ndarray:
        values = number[part], counts.attendance[part], number[part] / attendees[counts.attend[part]]
        return np.hstack(list(map(summarise_rows, values)))

    summaries = np.vstack(in_threads(summarise, batches(len(flows), _FLOWS_AT_ONCE), n_threads))
    names = [f"{prefix}_{name}" for prefix in ("artnum", "prop_residents", "prop_attendees") for name in SUMMARIES]
    columns = {"reside_area_id": counts.ids[counts.reside], "attend_area_id": counts.ids[counts.attend]}
    columns |= dict(zip(names, summaries.T, strict=True))
    return pd.DataFrame(columns)
