"""The ART file's own adjustments: the columns art_current_adjusted and art_adjustment_factor."""

import pandas as pd

from naomi.inputs.problems import InputError
from naomi.prepare.ledger import Ledger

_COLUMNS = ["art_current_adjusted", "art_adjustment_factor"]
# Counts are rounded to whole people, and factors to two places.
_COUNT_ROUNDING, _FACTOR_ROUNDING = 1.0, 0.005


def settle_adjustments(ledger: Ledger, use_adjusted: bool) -> None:
    """Leave in `art_current` the counts to fit, and warn where the file holds others."""
    rows = ledger.rows
    if not any(name in rows for name in _COLUMNS):
        if use_adjusted:
            raise InputError(
                f"Option use_adjusted_art: {ledger.source} has no column {' or '.join(_COLUMNS)}. Add one, or set "
                "use_adjusted_art = false."
            )
        return
    stated, factor = (rows.get(name, pd.Series(float("nan"), rows.index)) for name in _COLUMNS)
    reported, scaled = rows["art_current"], rows["art_current"] * factor
    unreadable = [message for name in _COLUMNS for message in ledger.unreadable.get(name, [])]
    if not use_adjusted:
        ledger.warnings += [f"{message} The column is not used." for message in unreadable[:1]]
        _warn_unused(ledger, stated.where(stated.notna() & (stated != reported), scaled))
    elif unreadable:
        raise InputError(unreadable)
    else:
        _warn_at_odds(ledger, (stated - scaled).abs() > _COUNT_ROUNDING + _FACTOR_ROUNDING * reported)
        # The adjusted count already holds the factor.
        reported = stated.fillna(scaled).fillna(reported)
    ledger.rows = rows.drop(columns=_COLUMNS, errors="ignore").assign(art_current=reported)


def _warn_unused(ledger: Ledger, adjusted: pd.Series) -> None:
    rows = ledger.rows
    differs = adjusted.notna() & (adjusted != rows["art_current"])
    if differs.any():
        largest = (adjusted - rows["art_current"])[differs].abs().fillna(0).idxmax()
        row, columns = rows.loc[largest], " or ".join(name for name in _COLUMNS if name in rows)
        reported = "a blank" if pd.isna(row["art_current"]) else f"{row['art_current']:,.0f}"
        ledger.warn(
            f"{columns} changes the count in {differs.sum():,} of {len(rows):,} rows, most in row {row['row']}: "
            f"{ledger.name(row['area_id'])} in {row['calendar_quarter']}, from {reported} to {adjusted[largest]:,.0f}. "
            "art_current is fitted as it stands. To fit the adjusted counts, set use_adjusted_art = true."
        )


def _warn_at_odds(ledger: Ledger, at_odds: pd.Series) -> None:
    if at_odds.any():
        row = ledger.rows[at_odds].iloc[0]
        ledger.warn(
            f"art_current_adjusted, which is fitted, is not art_current times art_adjustment_factor in "
            f"{at_odds.sum():,} of {len(at_odds):,} rows. In row {row['row']}, {ledger.name(row['area_id'])} has "
            f"{row['art_current_adjusted']:,.0f} for {row['art_current']:,.0f} times "
            f"{row['art_adjustment_factor']:g}. Check the three columns."
        )
