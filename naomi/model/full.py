"""The full model: the survey's quarter (T1), the present (T2) and two projections (T3 and T4)."""

from dataclasses import dataclass

import numpy as np

from elgm import Column, Expression, Intercept, Likelihood, Model, Normal, Poisson, XBin, apply, exp, expit, log
from naomi.model.blocks import ABSENT, Blocks
from naomi.model.observations import art_counts, ratio, survey, surveys, total
from naomi.model.process import (
    Epidemic,
    attendance,
    first_time,
    logit_prevalence,
    next_time,
    prevalence_following_mothers,
    shift_log_odds,
)
from naomi.model.simplified import prepared
from naomi.prepare.times import Tables, at, is_full, is_on


class FullModel(Model):
    """HIV prevalence, ART coverage and incidence at four times, for the tables of a `Prepare` with later quarters.

    Its named expressions are `prevalence`, `art_coverage`, `incidence`, `anc_prevalence` and `anc_art_coverage` for
    each stratum, with `_t2`, `_t3` or `_t4` added for the later times; `attendance` and `attendance_t2` for each pair
    of districts; `anc_clients_per_birth` for each district; and each likelihood's mean, under its table's name.
    `print(FullModel().specify(tables))` shows its blocks.
    """

    def __init__(self) -> None:
        super().__init__()

    def specify(self, X: object) -> Model:
        """The model with the blocks that these tables switch on."""
        tables = prepared(X, self)
        if not is_full(tables):
            raise ValueError("FullModel needs later times. Give Prepare calendar_quarter_t2 and calendar_quarter_t3.")
        blocks = Blocks(tables)
        logit_rho, t1 = _first_time(blocks, tables)
        t2 = next_time(t1, _coverage_change(blocks, tables))
        t3 = next_time(t2)
        t4 = next_time(t3)
        gamma, gamma_t2 = _attendance(blocks, tables)
        anc = _antenatal(blocks, logit_rho, t1, [t2, t3, t4])
        fertility = blocks.independent("ui_asfr_x", "asfr_x")
        clients_per_birth = exp(blocks.fixed("beta_asfr") + fertility)

        suppressed = expit(2 + 0.3 * Intercept(Normal(0, 1), name="logit_nu_raw[0]"))
        clients = total(anc[2].births * clients_per_birth, "anc_clients_t2") * Column("share_of_year")
        likelihoods = [
            *surveys(blocks, t1),
            survey(suppressed * ratio(t1.A, t1.H, "survey_vls"), "survey_vls"),
            *anc[1].tests(fertility),
            *anc[2].tests(fertility),
            Poisson(clients, table="anc_clients_t2", response="clients", fractional=True),
            art_counts(t1, gamma),
            art_counts(t2, gamma_t2),
        ]
        outputs = {
            at(name, now.time): rate.on("strata")
            for now in (t1, t2, t3, t4)
            for name, rate in {
                "prevalence": now.rho,
                "art_coverage": now.alpha,
                "incidence": now.incidence,
                "anc_prevalence": anc[now.time].rho,
                "anc_art_coverage": anc[now.time].alpha,
            }.items()
        }
        outputs["attendance"], outputs["attendance_t2"] = gamma.on("attendance"), gamma_t2.on("attendance")
        outputs["anc_clients_per_birth"] = clients_per_birth.on("districts")
        return Model(*likelihoods, outputs=outputs, hyperparameters=list(blocks.hyperparameters.values()))


def _first_time(blocks: Blocks, tables: Tables) -> tuple[Expression, Epidemic]:
    """The regression for prevalence, and the epidemic at T1."""
    children = blocks.smooth_spatial("rho_xa", "child") if is_on(tables, "rho_paed_x_term") else ABSENT
    if is_on(tables, "rho_paed_15to49f_ratio"):
        logit_rho = logit_prevalence(blocks)
        return logit_rho, first_time(blocks, prevalence_following_mothers(logit_rho, children))
    logit_rho = logit_prevalence(blocks, ages=None) + children
    return logit_rho, first_time(blocks, expit(logit_rho))


def _coverage_change(blocks: Blocks, tables: Tables) -> Expression:
    """logit α₂ − logit α₁, as far as it is fitted."""
    by_sex = is_on(tables, "alpha_xst_term")
    return (
        blocks.fixed("beta_alpha_t2", "child")
        + blocks.independent("u_alpha_xt", "alpha_xt")
        + blocks.independent("u_alpha_xat", "alpha_xat", slope="child")
        + (blocks.independent("u_alpha_xst", "alpha_xst", slope="female_adult") if by_sex else ABSENT)
    )


def _attendance(blocks: Blocks, tables: Tables) -> tuple[Expression, Expression]:
    """γ at T1, and from T2 on."""
    attraction = later = blocks.independent("log_or_gamma", "or_gamma", column="attend_area_id")
    if is_on(tables, "artattend_t2"):
        later = attraction + blocks.independent("log_or_gamma_t1t2", "or_gamma_t1t2", column="attend_area_id")
    attracted = 1 if is_on(tables, "anchor_home_district") else Column("away")
    return attendance(attracted * attraction), attendance(attracted * later)


@dataclass(frozen=True)
class _Antenatal:
    """Prevalence and coverage among the ANC clients of each stratum, at one time."""

    time: int
    rho: Expression
    alpha: Expression

    @property
    def births(self) -> Expression:
        return Column(at("population", self.time)) * Column(at("asfr", self.time))

    def tests(self, fertility: Expression) -> list[Likelihood]:
        """Positive among those tested, and on ART among the positive, each in its own year."""
        # Clients per birth cancel from the proportions of one district, where they would only slow the fit.
        weight = exp(Column("spans_districts") * fertility.take("strata", by="stratum"))
        prevalence, coverage = at("anc", self.time), at("anc_art", self.time)
        positive = ratio(self.births * self.rho, self.births, prevalence, weight)
        on_art = ratio(self.births * (self.rho * self.alpha), self.births * self.rho, coverage, weight)
        return [
            XBin(positive, "tested", table=prevalence, response="positive"),
            XBin(on_art, "positive", table=coverage, response="on_art"),
        ]


def _antenatal(blocks: Blocks, logit_rho: Expression, t1: Epidemic, later: list[Epidemic]) -> dict[int, _Antenatal]:
    rho_shift = blocks.fixed("beta_anc_rho") + blocks.independent("ui_anc_rho_x", "ancrho_x")
    alpha_shift = blocks.fixed("beta_anc_alpha") + blocks.independent("ui_anc_alpha_x", "ancalpha_x")
    rho = expit(logit_rho + log("frr_plhiv") + rho_shift)
    anc = {1: _Antenatal(1, rho, expit(t1.logit_alpha + log("frr_already_art") + alpha_shift))}

    rho_shift += blocks.fixed("beta_anc_rho_t2") + blocks.independent("ui_anc_rho_xt", "ancrho_xt")
    alpha_shift += blocks.fixed("beta_anc_alpha_t2") + blocks.independent("ui_anc_alpha_xt", "ancalpha_xt")
    for now in later:
        # No data hold back a projection, and a draw of extreme incidence can carry it out of the range of odds.
        prevalence = now.rho if now.time == 2 else apply(np.minimum, apply(np.maximum, now.rho, 0), 1)
        # As in the R package, the fertility ratio of women with HIV stays at T2's.
        rho = shift_log_odds(prevalence, log("frr_plhiv_t2") + rho_shift)
        alpha = expit(now.logit_alpha + log(now.column("frr_already_art")) + alpha_shift)
        anc[now.time] = _Antenatal(now.time, rho, alpha)
    return anc
