"""Estimates of how well a model would predict observations that it had not seen."""

import numpy as np
import pandas as pd
from scipy import special

from elgm.diagnostics.model import leave_one_out_weights, log_likelihood
from elgm.marginals.fits import Fit
from elgm.validation import Seed


def information_criteria(fit: Fit, *, n_draws: int | None = None, random_state: Seed = None) -> pd.DataFrame:
    """WAIC and PSIS-LOO for each likelihood and for "all", from the draws of `log_likelihood`.

    The columns are `size`, `elpd_waic`, `p_waic`, `elpd_loo`, `se_loo`, `p_loo` and `high_k`. A higher elpd is better.
    `high_k` counts the observations for which neither criterion is reliable: with S draws, those whose Pareto shape
    is over 0.7 or over 1 - 1 / log10(S).
    """
    table = log_likelihood(fit, n_draws=n_draws, random_state=random_state)
    values = table.to_numpy()
    weight, shape = leave_one_out_weights(values)
    fitted, left_out = (special.logsumexp(values, axis=0, b=b) for b in (1 / len(values), weight))
    terms = {
        "size": 1,
        "elpd_waic": fitted - values.var(axis=0),
        "p_waic": values.var(axis=0),
        "elpd_loo": left_out,
        "p_loo": fitted - left_out,
        "high_k": ~(shape <= min(1 - 1 / np.log10(len(values)), 0.7)),
    }
    pointwise = pd.DataFrame(terms, table.columns.get_level_values("source"))
    parts = [*pointwise.groupby("source", sort=False), ("all", pointwise)]
    rows = [{name: column.sum(skipna=False) for name, column in part.items()} for _, part in parts]
    result = pd.DataFrame(rows, pd.Index([source for source, _ in parts], name="source"))
    result.insert(4, "se_loo", [np.sqrt(len(part)) * part["elpd_loo"].std(ddof=0) for _, part in parts])
    return result
