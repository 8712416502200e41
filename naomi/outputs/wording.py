"""Numbers as a reader sees them. The page's script rounds in the same way."""

import math


def percent(proportion: float) -> str:
    """One decimal place, but two below 2%, where incidence lies."""
    return f"{proportion:.{2 if proportion < 0.02 else 1}%}" if math.isfinite(proportion) else "–"


def people(count: float) -> str:
    """An estimated count, to three significant figures."""
    return f"{float(f'{count:.3g}'):,.0f}" if math.isfinite(count) else "–"
