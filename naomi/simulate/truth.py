"""The true parameters of a made-up country, and the indicators that they imply."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import logit

from naomi.model import FullModel, SimplifiedModel
from naomi.outputs.aggregate import summarise_areas
from naomi.outputs.definitions import GROUPS, indicator_names
from naomi.outputs.districts import DistrictCounts, area_members
from naomi.outputs.summaries import SUMMARIES
from naomi.prepare.times import Tables, is_full, quarters
from naomi.simulate.observations import Truth

HYPERPARAMETERS = {
    **{"sigma_rho_x": 0.45, "phi_rho_x": 0.8, "sigma_rho_xs": 0.1, "phi_rho_xs": 0.5, "sigma_rho_xa": 0.3},
    **{"sigma_rho_a": 1.0, "phi_rho_a": 0.9, "sigma_rho_as": 0.4, "phi_rho_as": 0.9},
    **{"sigma_alpha_x": 0.3, "phi_alpha_x": 0.6, "sigma_alpha_xs": 0.15, "phi_alpha_xs": 0.5, "sigma_alpha_xa": 0.3},
    **{"sigma_alpha_a": 0.6, "phi_alpha_a": 0.9, "sigma_alpha_as": 0.2, "phi_alpha_as": 0.9},
    **{"sigma_lambda_x": 0.3, "sigma_ancrho_x": 0.15, "sigma_ancalpha_x": 0.2, "sigma_or_gamma": 0.6},
    **{"OmegaT_raw": 0.0, "betaT": 0.7},
}
_FIXED_EFFECTS = {"beta_lambda[0]": 0.1, "beta_lambda[1]": 0.0, "beta_anc_rho[0]": -0.15, "beta_anc_alpha[0]": -0.2}
_LATER_HYPERPARAMETERS = {
    **{"sigma_alpha_xt": 0.12, "sigma_alpha_xat": 0.2, "sigma_alpha_xst": 0.1, "sigma_or_gamma_t1t2": 0.3},
    **{"sigma_asfr_x": 0.12, "sigma_ancrho_xt": 0.07, "sigma_ancalpha_xt": 0.15},
}
_LATER_FIXED_EFFECTS = {
    **{"beta_alpha_t2[0]": 0.45, "beta_alpha_t2[1]": 0.0, "beta_asfr[0]": -0.15, "logit_nu_raw[0]": 0.0},
    **{"beta_anc_rho_t2[0]": -0.05, "beta_anc_alpha_t2[0]": 0.1},
}
_TRUE_INDICATORS = ["prevalence", "art_coverage", "incidence", "plhiv", "art_current"]


def plausible_parameters(tables: Tables, rng: np.random.Generator) -> pd.Series:
    """District effects drawn from the prior at `HYPERPARAMETERS`, around the age and sex patterns of Spectrum."""
    draw = SimplifiedModel().sample_prior(
        tables, 1, hyperparameters=HYPERPARAMETERS, random_state=int(rng.integers(2**32)), scale="unconstrained"
    )
    patterns = _age_pattern(tables["strata"], "rho", "spectrum_prevalence")
    patterns |= _age_pattern(tables["strata"], "alpha", "spectrum_art_coverage")
    parameters = draw.iloc[0].copy()
    parameters.update(pd.Series(_FIXED_EFFECTS | patterns))
    # Spectrum describes the whole country, so the districts must average out near it.
    people = tables["strata"].groupby("area_id")["population"].sum()
    for process in "rho", "alpha":
        odds_ratios = np.exp(parameters[[f"u_{process}_x[{district}]" for district in people.index]])
        parameters[f"beta_{process}[0]"] -= np.log(np.average(odds_ratios, weights=people))
    return parameters


def later_parameters(tables: Tables, first: pd.Series, rng: np.random.Generator) -> pd.Series:
    """The full model's parameters: those of the simplified one, and the rest drawn in the same way."""
    fixed, seed = HYPERPARAMETERS | _LATER_HYPERPARAMETERS, int(rng.integers(2**32))
    draw = FullModel().sample_prior(tables, 1, hyperparameters=fixed, random_state=seed, scale="unconstrained")
    parameters = draw.iloc[0].copy()
    parameters.update(pd.concat([first, pd.Series(_LATER_FIXED_EFFECTS)]))
    return parameters


def true_indicators(tables: Tables, truth: Truth) -> pd.DataFrame:
    """The main indicators of every area, sex and age group at each time, in the column `value`."""

    def evaluate(draws: pd.DataFrame, name: list[str], *, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {one: np.tile(truth(one)[rows[one]], (len(draws), 1)) for one in name}

    parts, points = [], pd.DataFrame(index=range(3))  # Summaries take two draws and a mode.
    for time, quarter in quarters(tables).items():
        names = [name for name in _TRUE_INDICATORS if name in indicator_names(tables, time)]
        counts = DistrictCounts(tables, evaluate, points, time, with_anc=False)
        estimates, _ = summarise_areas(counts, area_members(tables), names, {})
        values = np.stack([own[..., SUMMARIES.index("mode")] for own in estimates.values()], axis=1).ravel()
        indicators = pd.DataFrame({"indicator": names})
        rows = tables["areas"][["area_id"]].merge(indicators, how="cross").merge(pd.DataFrame(GROUPS), how="cross")
        parts.append(rows.assign(**{"calendar_quarter": quarter} if is_full(tables) else {}, value=values))
    return pd.concat(parts, ignore_index=True)


def _age_pattern(strata: pd.DataFrame, process: str, column: str) -> dict[str, float]:
    """The intercepts and age effects that reproduce Spectrum. A draw of them would rarely look like an epidemic."""
    by_age = logit(strata.pivot_table(column, "age_start", "sex"))
    men, excess_in_women = by_age["male"], by_age["female"] - by_age["male"]
    centre, female_centre = men.loc[15:45].mean(), excess_in_women.loc[15:45].mean()
    return {
        f"beta_{process}[0]": centre,
        f"beta_{process}[1]": female_centre,
        **{f"u_{process}_a[{age:.0f}]": value - centre for age, value in men.items()},
        **{f"u_{process}_as[{age:.0f}]": value - female_centre for age, value in excess_in_women.items()},
    }
