"""Naomi's effects and hyperparameters, under the names that the R package gives them."""

from collections.abc import Container
from copy import deepcopy
from typing import cast

from elgm import (
    AR1,
    BYM2,
    ICAR,
    IID,
    Beta,
    Expression,
    Graph,
    HalfNormal,
    Hyperparameter,
    Intercept,
    Linear,
    Normal,
    Prior,
    Unconstrained,
)
from naomi.prepare.times import Tables

# An effect that is left out adds nothing to a sum.
ABSENT = cast(Expression, 0)

_SIGMA, _MIXING, _CORRELATION = HalfNormal(2.5), Beta(0.5, 0.5), Unconstrained(Normal(0, 2.582))


def _main_effects(process: str) -> dict[str, Prior]:
    shapes = {"x": _MIXING, "xs": _MIXING, "a": _CORRELATION, "as": _CORRELATION}
    priors = ({f"phi_{process}_{key}": phi, f"sigma_{process}_{key}": _SIGMA} for key, phi in shapes.items())
    return {name: prior for pair in priors for name, prior in pair.items()}


PRIORS: dict[str, Prior] = {
    **_main_effects("rho"),
    "sigma_rho_xa": HalfNormal(0.5),
    **_main_effects("alpha"),
    **{f"sigma_alpha_{key}": _SIGMA for key in ("xt", "xa", "xat", "xst")},
    "OmegaT_raw": Normal(0, 1),
    "betaT": HalfNormal(1),
    "sigma_lambda_x": HalfNormal(1),
    **{f"sigma_{key}": _SIGMA for key in ("asfr_x", "ancrho_x", "ancalpha_x", "ancrho_xt", "ancalpha_xt")},
    **{f"sigma_{key}": _SIGMA for key in ("or_gamma", "or_gamma_t1t2")},
}
ONLY_IN_FULL_MODEL = {
    f"sigma_{key}"
    for key in ("alpha_xt", "alpha_xat", "alpha_xst", "asfr_x", "ancrho_xt", "ancalpha_xt", "or_gamma_t1t2")
}


class Blocks:
    """Makes the effects. One that the data switch off is `ABSENT`, but its hyperparameters stay in the model."""

    def __init__(self, tables: Tables, without: Container[str] = ()) -> None:
        self.hyperparameters = {
            name: Hyperparameter(name, deepcopy(prior), prior.domain or "correlation")
            for name, prior in PRIORS.items()
            if name not in without
        }
        effects = tables["effects"]
        self._off = set(effects["effect"][~effects["included"]])
        self._graph = Graph.from_edges(tables["neighbours"][["area_id", "other_id"]], tables["districts"]["area_id"])
        connected = sum(len(component) > 1 for component in self._graph.components)
        self._constraint = "all" if connected == 1 else "component"

    def fixed(self, name: str, column: str | None = None) -> Expression:
        """An intercept, and a coefficient of `column`."""
        if name in self._off:
            return ABSENT
        prior, second = Normal(0, 5), f"{name}[1]"
        intercept = Intercept(prior, name=f"{name}[0]")
        if column is None or second in self._off:
            return intercept
        return intercept + Linear({second: column}, prior, name=second)

    def spatial(self, suffix: str, slope: str | None = None) -> Expression:
        effect = BYM2(
            "area_id",
            self._graph,
            sigma=self.hyperparameters[f"sigma_{suffix}"],
            mixing=self.hyperparameters[f"phi_{suffix}"],
            constraint=self._constraint,
            slope=slope,
            name=f"u_{suffix}",
            structured_name=f"us_{suffix}",
        )
        return ABSENT if effect.name in self._off else effect

    def smooth_spatial(self, suffix: str, slope: str) -> Expression:
        sigma = self.hyperparameters[f"sigma_{suffix}"]
        return ICAR("area_id", self._graph, sigma=sigma, constraint=self._constraint, slope=slope, name=f"u_{suffix}")

    def age(self, suffix: str, column: str, slope: str | None = None) -> Expression:
        sigma, correlation = self.hyperparameters[f"sigma_{suffix}"], self.hyperparameters[f"phi_{suffix}"]
        effect = AR1(column, sigma=sigma, correlation=correlation, step=5, slope=slope, name=f"u_{suffix}")
        return ABSENT if effect.name in self._off else effect

    def independent(self, name: str, suffix: str, column: str = "area_id", slope: str | None = None) -> Expression:
        effect = IID(column, sigma=self.hyperparameters[f"sigma_{suffix}"], slope=slope, name=name)
        return ABSENT if name in self._off else effect
