"""The number of people with HIV who do not know it, from Spectrum's totals of those who do.

The R package shares each total over ages by a simulation of testing. Here the unaware are an even share of the
untreated among children, among men and among women, as in that package when the file has no fit of that simulation.
"""

import numpy as np

from naomi.inputs.pjnz.tagged import Tagged
from naomi.inputs.pjnz.treatment import GROUPS, NOT_ENTERED

# For each tag, newest first, the years of its columns from the fifth on. The newest is a plain series.
_LAYOUTS = {
    "<KnowledgeOfStatusInput MV4>": None,
    "<KnowledgeOfStatusInput MV3>": range(2010, 2026),
    "<KnowledgeOfStatusInput MV>": range(2010, 2019),
}
_ROWS = {"children": 2, "men": 3, "women": 4}
# The R package starts from a share of 0.999, and moves its log odds by at most 10.
_LEAST_SHARE, _MOST_SHARE = 1 / (1 + np.exp([10, -10]) / 999)


def unaware(dp: Tagged, hivpop: np.ndarray, artpop: np.ndarray, is_mid_year: bool) -> np.ndarray:
    """Axes are sex (male first), age and year. It is NaN for a group that has no total in any year."""
    untreated, result = np.maximum(hivpop - artpop, 0), np.full_like(hivpop, np.nan)
    if not any(tag in dp for tag in _LAYOUTS):
        return result
    years = np.array(dp.years)
    for name, cells in GROUPS.items():
        entered, totals = _totals(dp, _ROWS[name])
        if is_mid_year and len(entered):
            totals = np.interp(entered - 0.5, entered, totals)
        plhiv, treated, without = (counts[cells].sum(axis=(0, 1)) for counts in (hivpop, artpop, untreated))
        informs = np.isin(entered, years[without > 0])
        if informs.any():
            own = entered[informs] - years[0]
            shares = (plhiv[own] - np.clip(totals[informs], treated[own], plhiv[own])) / without[own]
            next_or_last = np.minimum(np.searchsorted(entered[informs], years), len(own) - 1)
            result[cells] = untreated[cells] * np.clip(shares, _LEAST_SHARE, _MOST_SHARE)[next_or_last]
    return result


def _totals(dp: Tagged, row: int) -> tuple[np.ndarray, np.ndarray]:
    """The years that have a total, and those totals."""
    tag = dp.first_of(*_LAYOUTS)
    years = _LAYOUTS[tag] or dp.years
    totals = dp.entered(tag, row, years, column=4 if _LAYOUTS[tag] else 3)
    is_entered = ~np.isnan(totals) & (totals != NOT_ENTERED)
    return np.array(years)[is_entered], totals[is_entered]
