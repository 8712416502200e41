"""The epidemic in each stratum: prevalence ρ, ART coverage α and incidence λ, at T1 and from one time to the next.

A column that starts with ``spectrum_`` is the value that the equations star.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

from elgm import Column, Expression, exp, expit, softmax
from naomi.model.blocks import ABSENT, Blocks
from naomi.prepare.times import at

TRANSMISSION_CUT_BY_ART = 0.7
_SOURCE: dict[Hashable, Hashable] = {"from_stratum": "stratum"}


@dataclass(frozen=True)
class Epidemic:
    """The process at one time. `rho_mothers` is the prevalence from which children are infected."""

    time: int
    rho: Expression
    logit_alpha: Expression
    rho_mothers: Expression
    risk: Expression

    def column(self, name: str) -> Expression:
        return Column(at(name, self.time))

    @property
    def N(self) -> Expression:
        return self.column("population")

    @cached_property
    def alpha(self) -> Expression:
        return expit(self.logit_alpha)

    @cached_property
    def on_art(self) -> Expression:
        """The share of the whole stratum that is on ART."""
        return self.rho * self.alpha

    @cached_property
    def H(self) -> Expression:
        return self.N * self.rho

    @cached_property
    def A(self) -> Expression:
        return self.N * self.on_art

    @cached_property
    def from_contacts(self) -> Expression:
        """Incidence from sexual contacts, relative to Spectrum's incidence."""
        omega = TRANSMISSION_CUT_BY_ART
        infectious = _district_mean(self.rho - omega * self.on_art, self.N * Column("age_15to49"))
        expected = self.column("spectrum_prevalence_15to49") * (1 - omega * self.column("spectrum_art_coverage_15to49"))
        return Column("age_5plus") * infectious / expected * self.risk

    @cached_property
    def incidence(self) -> Expression:
        return self.column("spectrum_incidence") * (self.from_contacts + _from_mothers(self.rho_mothers, self.time))


def logit_prevalence(blocks: Blocks, ages: str | None = "adult") -> Expression:
    """The regression for prevalence at T1. Its age effect applies where the column `ages` is 1."""
    return (
        blocks.fixed("beta_rho", "female_adult")
        + blocks.spatial("rho_x")
        + blocks.spatial("rho_xs", "female_adult")
        + blocks.age("rho_a", "rho_age_level", ages)
        + blocks.age("rho_as", "rho_age_level", "female_adult")
        + Column("logit_rho_offset")
    )


def prevalence_following_mothers(logit_rho: Expression, children_shift: Expression = ABSENT) -> Expression:
    """The regression's prevalence in adults. In children it is Spectrum's, scaled as the district's women's is."""
    regression = expit(logit_rho)
    children = Column("spectrum_prevalence") * _from_mothers(regression, 1)
    return Column("adult") * regression + shift_log_odds(children, children_shift)


def first_time(blocks: Blocks, rho: Expression) -> Epidemic:
    logit_alpha = (
        blocks.fixed("beta_alpha", "female_adult")
        + blocks.spatial("alpha_x")
        + blocks.spatial("alpha_xs", "female_adult")
        + blocks.age("alpha_a", "alpha_age_level")
        + blocks.age("alpha_as", "alpha_age_level", "female_adult")
        + blocks.independent("u_alpha_xa", "alpha_xa", slope="child")
        + Column("logit_alpha_offset")
    )
    risk = exp(blocks.fixed("beta_lambda", "female_adult") + blocks.independent("ui_lambda_x", "lambda_x"))
    return Epidemic(1, rho, logit_alpha, rho, risk)


def next_time(now: Epidemic, coverage_change: Expression = ABSENT) -> Epidemic:
    """H′ = S·H + L·(λᴬ(N − H)) + P·H. The table of the step has a row for each pair of strata that it joins."""
    time = now.time + 1
    infections = now.column("spectrum_incidence") * now.from_contacts * (now.N - now.H)
    H, infected = (count.take("strata", by=_SOURCE) for count in (now.H, infections))
    arriving = (Column("survival") + Column("births")) * H + Column("incidence") * infected
    rho = arriving.sum(at("projection", time), by="stratum") / Column(at("population", time))
    logit_alpha = now.logit_alpha + coverage_change + Column(at("logit_alpha_offset", time))
    # As in the R package, children are infected at every time by the women's prevalence of T1.
    return Epidemic(time, rho, logit_alpha, now.rho_mothers, now.risk)


def attendance(attraction: Expression) -> Expression:
    """γ, for each pair of a district of residence and one that its people may attend."""
    return softmax(attraction + Column("gamma_offset"), by="reside_area_id")


def shift_log_odds(p: Expression, shift: Expression) -> Expression:
    """expit(logit p + shift), in a form that needs no logarithm of p."""
    if shift is ABSENT:
        return p
    odds = p * exp(shift)
    return odds / (1 - p + odds)


def _from_mothers(rho: Expression, time: int) -> Expression:
    """For children, the district's prevalence among women aged 15-49, relative to Spectrum's."""
    women = Column(at("population", time)) * Column("age_15to49") * Column("female_adult")
    return Column("child") * _district_mean(rho, women) / Column(at("spectrum_prevalence_female_15to49", time))


def _district_mean(value: Expression, weight: Expression) -> Expression:
    return (weight * value).sum(by="area_id") / weight.sum(by="area_id")
