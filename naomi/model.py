"""The simplified Naomi model, assembled from elgm's blocks."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from elgm import (
    AR1,
    BYM2,
    IID,
    Beta,
    Column,
    Expression,
    Graph,
    HalfNormal,
    Hyperparameter,
    Intercept,
    Linear,
    Model,
    NestedBinomial,
    Normal,
    NormalApproxBinomialSum,
    Unconstrained,
    XBin,
    exp,
    expit,
    log,
    softmax,
)

TRANSMISSION_CUT_BY_ART = 0.7
RECENCY_WINDOW_YEARS = 130 / 365
RECENCY_WINDOW_SD = (24 / 365) / (2 * 1.959963984540054)
FALSE_RECENT_RATIO = 1e-5


class SimplifiedModel(Model):
    """HIV prevalence, ART coverage and incidence in one quarter, for the tables that `Prepare` makes.

    Its named expressions are `prevalence`, `art_coverage`, `incidence`, `anc_prevalence` and `anc_art_coverage` for
    each stratum, `attendance` for each pair of districts, and the fitted means `survey_prevalence`,
    `survey_art_coverage`, `survey_recency`, `anc_positive`, `anc_on_art` and `art` for each observation.
    `print(SimplifiedModel().specify(tables))` shows its blocks.
    """

    def __init__(self) -> None:
        super().__init__()

    def specify(self, X: Any) -> Model:
        """The model with the blocks that these tables switch on."""
        if not isinstance(X, Mapping) or "strata" not in X:
            raise ValueError("SimplifiedModel needs prepared tables. Put naomi.Prepare before the estimator.")
        blocks = _Blocks(X)
        N, adult, child = Column("population"), Column("adult"), Column("child")

        logit_rho = (
            blocks.fixed("beta_rho", "female_adult")
            + blocks.spatial("rho_x")
            + blocks.spatial("rho_xs", "female_adult")
            + blocks.age("rho_a", "rho_age_level", "adult")
            + blocks.age("rho_as", "rho_age_level", "female_adult")
            + Column("logit_rho_offset")
        )
        logit_alpha = (
            blocks.fixed("beta_alpha", "female_adult")
            + blocks.spatial("alpha_x")
            + blocks.spatial("alpha_xs", "female_adult")
            + blocks.age("alpha_a", "alpha_age_level")
            + blocks.age("alpha_as", "alpha_age_level", "female_adult")
            + blocks.independent("u_alpha_xa", "alpha_xa", slope="child")
            + Column("logit_alpha_offset")
        )
        N_15to49 = N * Column("age_15to49")
        rho_women = _district_mean(expit(logit_rho), N_15to49 * Column("female_adult"))
        from_mothers = child * rho_women / Column("spectrum_prevalence_female_15to49")
        rho = adult * expit(logit_rho) + Column("spectrum_prevalence") * from_mothers
        alpha = expit(logit_alpha)

        infectious = _district_mean(rho - TRANSMISSION_CUT_BY_ART * (rho * alpha), N_15to49)
        spectrum_infectious = Column("spectrum_prevalence_15to49") * (
            1 - TRANSMISSION_CUT_BY_ART * Column("spectrum_art_coverage_15to49")
        )
        risk = exp(blocks.fixed("beta_lambda", "female_adult") + blocks.independent("ui_lambda_x", "lambda_x"))
        from_contacts = Column("age_5plus") * infectious / spectrum_infectious * risk
        incidence = Column("spectrum_incidence") * (from_contacts + from_mothers)

        anc_rho_shift = blocks.fixed("beta_anc_rho") + blocks.independent("ui_anc_rho_x", "ancrho_x")
        anc_alpha_shift = blocks.fixed("beta_anc_alpha") + blocks.independent("ui_anc_alpha_x", "ancalpha_x")
        anc_rho = expit(logit_rho + log("frr_plhiv") + anc_rho_shift)
        anc_alpha = expit(logit_alpha + log("frr_already_art") + anc_alpha_shift)

        attraction = blocks.independent("log_or_gamma", "or_gamma", column="attend_area_id")
        gamma = softmax(attraction + Column("gamma_offset"), by="reside_area_id")

        H, A, C = N * rho, N * (rho * alpha), N * Column("asfr")
        window = RECENCY_WINDOW_YEARS + RECENCY_WINDOW_SD * blocks.hyperparameters["OmegaT_raw"]
        false_recent = FALSE_RECENT_RATIO * blocks.hyperparameters["betaT"]
        infection_ratio = _ratio(incidence * (N - H), H, "survey_recency")
        recent = 1 - exp(-infection_ratio * (window - false_recent) - false_recent)
        anc_positive = _ratio(C * anc_rho, C, "anc")
        anc_on_art = _ratio(C * (anc_rho * anc_alpha), C * anc_rho, "anc")
        surveys = {
            "survey_prevalence": _ratio(H, N, "survey_prevalence"),
            "survey_art_coverage": _ratio(A, H, "survey_art_coverage"),
            "survey_recency": recent,
        }
        return Model(
            *(XBin(probability, "size", table=table, response="count") for table, probability in surveys.items()),
            NestedBinomial(anc_positive, anc_on_art, "tested", table="anc", response=("positive", "on_art")),
            NormalApproxBinomialSum(
                (rho * alpha).take("strata", by="stratum"),
                N.take("strata", by="stratum"),
                over="art_group_strata",
                by="group",
                share=gamma.take("attendance", by="flow"),
                shared_over="art_terms",
                shared_by="observation",
                table="art",
                response="art_current",
            ),
            outputs={
                "prevalence": rho.on("strata"),
                "art_coverage": alpha.on("strata"),
                "incidence": incidence.on("strata"),
                "anc_prevalence": anc_rho.on("strata"),
                "anc_art_coverage": anc_alpha.on("strata"),
                "attendance": gamma.on("attendance"),
                "anc_positive": anc_positive.on("anc"),
                "anc_on_art": anc_on_art.on("anc"),
            },
            hyperparameters=list(blocks.hyperparameters.values()),
        )


def _district_mean(value: Expression, weight: Expression) -> Expression:
    return (weight * value).sum(by="area_id") / weight.sum(by="area_id")


def _ratio(above: Expression, below: Expression, table: str) -> Expression:
    """The ratio of two totals over the strata of each observation in a table."""
    top, bottom = (x.take("strata", by="stratum").sum(f"{table}_strata", by="observation") for x in (above, below))
    return top / bottom


def _hyperparameters() -> dict[str, Hyperparameter]:
    """All 24, whichever blocks are switched on."""
    priors: dict[str, Any] = {}
    for outcome, children_scale in (("rho", 0.5), ("alpha", 2.5)):
        for effect in ("x", "xs", "a", "as"):
            priors[f"phi_{outcome}_{effect}"] = Beta(0.5, 0.5) if "x" in effect else Unconstrained(Normal(0, 2.582))
            priors[f"sigma_{outcome}_{effect}"] = HalfNormal(2.5)
        priors[f"sigma_{outcome}_xa"] = HalfNormal(children_scale)
    priors |= {"OmegaT_raw": Normal(0, 1), "betaT": HalfNormal(1), "sigma_lambda_x": HalfNormal(1)}
    priors |= {f"sigma_{effect}": HalfNormal(2.5) for effect in ("ancrho_x", "ancalpha_x", "or_gamma")}
    return {name: Hyperparameter(name, prior, prior.domain or "correlation") for name, prior in priors.items()}


class _Blocks:
    """Naomi's effects under their usual names. One that the data switch off is 0."""

    def __init__(self, tables: Mapping[str, pd.DataFrame]) -> None:
        self.hyperparameters = _hyperparameters()
        self._off = set(tables["effects"].query("not included")["effect"])
        self._graph = Graph.from_edges(tables["neighbours"][["area_id", "other_id"]], tables["districts"]["area_id"])
        connected = sum(len(component) > 1 for component in self._graph.components)
        self._constraint = "all" if connected == 1 else "component"

    def fixed(self, name: str, column: str | None = None) -> Any:
        if name in self._off:
            return 0
        prior = Normal(0, 5)
        intercept = Intercept(prior, name=f"{name}[0]")
        return intercept + Linear({f"{name}[1]": column}, prior, name=f"{name}[1]") if column else intercept

    def spatial(self, suffix: str, slope: str | None = None) -> Any:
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
        return 0 if effect.name in self._off else effect

    def age(self, suffix: str, column: str, slope: str | None = None) -> Any:
        sigma, correlation = self.hyperparameters[f"sigma_{suffix}"], self.hyperparameters[f"phi_{suffix}"]
        effect = AR1(column, sigma=sigma, correlation=correlation, step=5, slope=slope, name=f"u_{suffix}")
        return 0 if effect.name in self._off else effect

    def independent(self, name: str, suffix: str, column: str = "area_id", slope: str | None = None) -> Any:
        effect = IID(column, sigma=self.hyperparameters[f"sigma_{suffix}"], slope=slope, name=name)
        return 0 if name in self._off else effect
