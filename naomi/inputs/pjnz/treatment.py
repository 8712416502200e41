"""The number on ART at 31 December."""

import numpy as np

from naomi.inputs.pjnz.tagged import Tagged

NOT_ENTERED = -9999
GROUPS = {"men": np.s_[:1, 15:], "women": np.s_[1:, 15:], "children": np.s_[:, :15]}
_ADULT_ART, _CHILD_ART = "<HAARTBySex MV>", "<ChildTreatInputs MV3>"
_ADULT_ADJUSTMENT = ("<AdultARTAdjFactor>", "<AdultPatsAllocToFromOtherRegion>", "<AdultARTAdjFactorFlag>")
_CHILD_ADJUSTMENT = ("<ChildARTAdjFactor MV>", "<ChildPatsAllocToFromOtherRegion MV>", "<ChildARTAdjFactorFlag>")


def art_at_year_end(dp: Tagged, artpop: np.ndarray) -> dict[str, np.ndarray]:
    """Share the totals of men, women and children as `artpop` is shared. Axes are sex (male first), age and year.

    The column ``artpop_dec31_unadjusted`` has the same totals without Spectrum's adjustment factors.
    """
    totals = np.concatenate([_adult_totals(dp), _child_totals(dp)], axis=1)
    shared = np.zeros((len(totals), *artpop.shape))
    for (name, cells), total in zip(GROUPS.items(), totals.swapaxes(0, 1), strict=True):
        tag, within_year = _CHILD_ART if name == "children" else _ADULT_ART, artpop[cells].sum(axis=(0, 1))
        dp.refuse(total[0] < 0, tag, f"the number of {name} on ART is negative")
        absent = (total[0] > 0) & (within_year <= 0)
        dp.refuse(absent, tag, f"{name} are on ART, but none are in <OnARTBySingleAge MV>")
        for own, factor in zip(shared, total / np.where(within_year > 0, within_year, np.inf), strict=True):
            own[cells] = artpop[cells] * factor
    return dict(zip(["artpop_dec31", "artpop_dec31_unadjusted"], shared, strict=True))


def _is_percentage(dp: Tagged, tag: str, rows: list[int]) -> np.ndarray:
    flags = dp.series(tag, rows)
    dp.refuse(~np.isin(flags, (0, 1)), tag, "the flag must be 0 (a count) or 1 (a percentage)")
    return flags == 1


def _adult_totals(dp: Tagged) -> np.ndarray:
    totals = dp.series(_ADULT_ART, [4, 5])
    percentage = _is_percentage(dp, "<HAARTBySexPerNum MV>", [4, 5])
    dp.refuse(percentage & ((totals < 0) | (totals > 100)), _ADULT_ART, "a percentage on ART is outside 0 to 100")
    if percentage.any():
        # The block's own totals include children in some versions, so add up the groups from 15-19 to 80+.
        need = [dp.series("<NeedARTDec31 MV>", range(first + 9, first + 51, 3)).sum(axis=0) for first in (6, 7)]
        totals = np.where(percentage, totals / 100 * need, totals)
    return _adjusted(dp, totals, percentage, _ADULT_ADJUSTMENT, [3, 4])


def _child_totals(dp: Tagged) -> np.ndarray:
    entered = dp.series(_CHILD_ART, range(3, 7))
    has_total, has_bands = entered[0] != NOT_ENTERED, (entered[1:] != NOT_ENTERED).all(axis=0)
    percentage = _is_percentage(dp, "<ChildARTByAgeGroupPerNum MV2>", [3])[0]
    dp.refuse(percentage & ~has_total, _CHILD_ART, "children's ART is flagged as a percentage, but has no total")
    dp.refuse(has_total & has_bands, _CHILD_ART, "children's ART has both a total and all three age bands")
    dp.refuse(~has_total & ~has_bands, _CHILD_ART, "children's ART has neither a total nor all three age bands")
    totals = np.where(has_bands, entered[1:].sum(axis=0), entered[0])
    if percentage.any():
        need = dp.series("<ChildARTCalc MV2>", [9])[0]
        totals = np.where(percentage, totals / 100 * (need + np.append(need[1:], need[-1])) / 2, totals)
    return _adjusted(dp, totals[None], percentage, _CHILD_ADJUSTMENT, [2])


def _adjusted(
    dp: Tagged, totals: np.ndarray, percentage: np.ndarray, tags: tuple[str, str, str], rows: list[int]
) -> np.ndarray:
    """The totals with their transfers and factors, and then with the transfers alone."""
    factor, transfer, switch = tags
    if factor not in dp or (switch in dp and dp.value(switch) != 1):
        return np.array([totals, totals])
    moved = dp.series(transfer, rows) if transfer in dp else 0
    return np.round([np.where(percentage, totals, (totals + moved) * by) for by in (dp.series(factor, rows), 1)])
