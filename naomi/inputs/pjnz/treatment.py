"""The number on ART at 31 December."""

import numpy as np

from naomi.inputs.pjnz.tagged import Tagged

_NOT_ENTERED = -9999
_ADULT_ART, _CHILD_ART = "<HAARTBySex MV>", "<ChildTreatInputs MV3>"
_ADULT_ADJUSTMENT = ("<AdultARTAdjFactor>", "<AdultPatsAllocToFromOtherRegion>", "<AdultARTAdjFactorFlag>")
_CHILD_ADJUSTMENT = ("<ChildARTAdjFactor MV>", "<ChildPatsAllocToFromOtherRegion MV>", "<ChildARTAdjFactorFlag>")


def art_at_year_end(dp: Tagged, artpop: np.ndarray) -> np.ndarray:
    """Share the totals of men, women and children as `artpop` is shared. Axes are sex (male first), age and year."""
    men, women = _adult_totals(dp)
    groups = [
        ("men", _ADULT_ART, men, np.s_[:1, 15:]),
        ("women", _ADULT_ART, women, np.s_[1:, 15:]),
        ("children", _CHILD_ART, _child_totals(dp), np.s_[:, :15]),
    ]
    shared = np.zeros_like(artpop)
    for name, tag, total, cells in groups:
        within_year = artpop[cells].sum(axis=(0, 1))
        dp.refuse(total < 0, tag, f"the number of {name} on ART is negative")
        dp.refuse((total > 0) & (within_year <= 0), tag, f"{name} are on ART, but none are in <OnARTBySingleAge MV>")
        shared[cells] = artpop[cells] * np.divide(total, within_year, out=np.zeros_like(total), where=within_year > 0)
    return shared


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
    has_total, has_bands = entered[0] != _NOT_ENTERED, (entered[1:] != _NOT_ENTERED).all(axis=0)
    percentage = _is_percentage(dp, "<ChildARTByAgeGroupPerNum MV2>", [3])[0]
    dp.refuse(percentage & ~has_total, _CHILD_ART, "children's ART is flagged as a percentage, but has no total")
    dp.refuse(has_total & has_bands, _CHILD_ART, "children's ART has both a total and all three age bands")
    dp.refuse(~has_total & ~has_bands, _CHILD_ART, "children's ART has neither a total nor all three age bands")
    totals = np.where(has_bands, entered[1:].sum(axis=0), entered[0])
    if percentage.any():
        need = dp.series("<ChildARTCalc MV2>", [9])[0]
        totals = np.where(percentage, totals / 100 * (need + np.append(need[1:], need[-1])) / 2, totals)
    return _adjusted(dp, totals[None], percentage, _CHILD_ADJUSTMENT, [2])[0]


def _adjusted(
    dp: Tagged, totals: np.ndarray, percentage: np.ndarray, tags: tuple[str, str, str], rows: list[int]
) -> np.ndarray:
    factor, transfer, switch = tags
    if factor not in dp or (switch in dp and dp.value(switch) != 1):
        return totals
    moved = dp.series(transfer, rows) if transfer in dp else 0
    return np.round(np.where(percentage, totals, (totals + moved) * dp.series(factor, rows)))
