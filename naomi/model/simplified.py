"""The simplified model: one quarter."""

from collections.abc import Mapping

from elgm import Column, Model, NestedBinomial, expit, log
from naomi.model.blocks import ONLY_IN_FULL_MODEL, Blocks
from naomi.model.observations import art_counts, ratio, surveys
from naomi.model.process import attendance, first_time, logit_prevalence, prevalence_following_mothers
from naomi.prepare.times import Tables, is_full


class SimplifiedModel(Model):
    """HIV prevalence, ART coverage and incidence in one quarter, for the tables that `Prepare` makes.

    Its named expressions are `prevalence`, `art_coverage`, `incidence`, `anc_prevalence` and `anc_art_coverage` for
    each stratum, `attendance` for each pair of districts, and the fitted means `survey_prevalence`,
    `survey_art_coverage`, `survey_recency`, `anc_positive`, `anc_on_art` and `art` for each observation.
    `print(SimplifiedModel().specify(tables))` shows its blocks.
    """

    def __init__(self) -> None:
        super().__init__()

    def specify(self, X: object) -> Model:
        """The model with the blocks that these tables switch on."""
        tables = prepared(X, self)
        if is_full(tables):
            raise ValueError("These tables have later times. Fit FullModel(), or leave out calendar_quarter_t2.")
        blocks = Blocks(tables, without=ONLY_IN_FULL_MODEL)
        logit_rho = logit_prevalence(blocks)
        t1 = first_time(blocks, prevalence_following_mothers(logit_rho))
        gamma = attendance(blocks.independent("log_or_gamma", "or_gamma", column="attend_area_id"))

        anc_rho_shift = blocks.fixed("beta_anc_rho") + blocks.independent("ui_anc_rho_x", "ancrho_x")
        anc_alpha_shift = blocks.fixed("beta_anc_alpha") + blocks.independent("ui_anc_alpha_x", "ancalpha_x")
        anc_rho = expit(logit_rho + log("frr_plhiv") + anc_rho_shift)
        anc_alpha = expit(t1.logit_alpha + log("frr_already_art") + anc_alpha_shift)
        C = t1.N * Column("asfr")
        anc_positive = ratio(C * anc_rho, C, "anc")
        anc_on_art = ratio(C * (anc_rho * anc_alpha), C * anc_rho, "anc")
        return Model(
            *surveys(blocks, t1),
            NestedBinomial(anc_positive, anc_on_art, "tested", table="anc", response=("positive", "on_art")),
            art_counts(t1, gamma),
            outputs={
                "prevalence": t1.rho.on("strata"),
                "art_coverage": t1.alpha.on("strata"),
                "incidence": t1.incidence.on("strata"),
                "anc_prevalence": anc_rho.on("strata"),
                "anc_art_coverage": anc_alpha.on("strata"),
                "attendance": gamma.on("attendance"),
                "anc_positive": anc_positive.on("anc"),
                "anc_on_art": anc_on_art.on("anc"),
            },
            hyperparameters=list(blocks.hyperparameters.values()),
        )


def prepared(X: object, model: Model) -> Tables:
    if not isinstance(X, Mapping) or "strata" not in X:
        raise ValueError(f"{type(model).__name__} needs prepared tables. Put naomi.Prepare before the estimator.")
    return X
