"""The full model's ANC indicators where no data inform them.

An effect with no data follows its wide prior, which gives a district a mean of hundreds of millions of ANC clients.
For the indicators such an effect is held at its mode. Their `mode` is as it was, and the other summaries describe the
rest of the model.
"""

import numpy as np
import pandas as pd

from naomi.inputs.problems import listed
from naomi.prepare.notes import HELD
from naomi.prepare.times import Tables

# For each kind of test, its tables at T1 and T2, and the effects that each of the two informs.
_TESTS = {
    "prevalence": {"anc": ("beta_anc_rho[", "ui_anc_rho_x["), "anc_t2": ("beta_anc_rho_t2[", "ui_anc_rho_xt[")},
    "art_coverage": {
        "anc_art": ("beta_anc_alpha[", "ui_anc_alpha_x["),
        "anc_art_t2": ("beta_anc_alpha_t2[", "ui_anc_alpha_xt["),
    },
}
_CLIENTS = ("beta_asfr[", "ui_asfr_x[")
_LARGEST_MEAN_OVER_MODE = 2


def hold_anc_effects(tables: Tables, draws: pd.DataFrame, time: int) -> pd.DataFrame:
    """The draws, with the ANC effects that no data inform at this time set to their values in the last row."""
    held = list(_CLIENTS) if tables["anc_clients_t2"].empty else []
    for effects in _TESTS.values():
        # From T2 on the two times' effects add up, so data at T2 inform their sum.
        for table in reversed(list(effects)[:time]):
            if not tables[table].empty:
                break
            held += effects[table]
    if not held:
        return draws
    values = np.where(draws.columns.str.startswith(tuple(held)), draws.iloc[-1], draws)
    return pd.DataFrame(values, columns=draws.columns, copy=False)


def steady_clients(per_birth: np.ndarray) -> np.ndarray:
    """Set to its last value, the mode, each district's row whose mean is far above that. Returns which they were."""
    is_wild = ~(per_birth.mean(axis=1) <= _LARGEST_MEAN_OVER_MODE * per_birth[:, -1])
    per_birth[is_wild] = per_birth[is_wild, -1:]
    return is_wild


def unsteady_note(districts: list[str]) -> list[str]:
    message = (
        f"So few districts have ANC client numbers that the ANC counts of {listed(districts, 5)} rest on their prior "
        f"almost alone. {HELD}"
    )
    return [message] if districts else []
