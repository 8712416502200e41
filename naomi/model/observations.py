"""The likelihoods that the two models share, each a function of sums over the strata of an observation."""

from elgm import Expression, Likelihood, NormalApproxBinomialSum, XBin, exp
from naomi.model.blocks import Blocks
from naomi.model.process import Epidemic
from naomi.prepare.times import at

RECENCY_WINDOW_YEARS = 130 / 365
RECENCY_WINDOW_SD = (24 / 365) / (2 * 1.959963984540054)
FALSE_RECENT_RATIO = 1e-5


def surveys(blocks: Blocks, t1: Epidemic) -> list[Likelihood]:
    """Prevalence, ART coverage and recent infection."""
    N, H, A = t1.N, t1.H, t1.A
    window = RECENCY_WINDOW_YEARS + RECENCY_WINDOW_SD * blocks.hyperparameters["OmegaT_raw"]
    false_recent = FALSE_RECENT_RATIO * blocks.hyperparameters["betaT"]
    infection_ratio = ratio(t1.incidence * (N - H), H, "survey_recency")
    return [
        survey(ratio(H, N, "survey_prevalence"), "survey_prevalence"),
        survey(ratio(A, H, "survey_art_coverage"), "survey_art_coverage"),
        survey(1 - exp(-infection_ratio * (window - false_recent) - false_recent), "survey_recency"),
    ]


def survey(probability: Expression, table: str) -> Likelihood:
    return XBin(probability, "size", table=table, response="count")


def art_counts(now: Epidemic, gamma: Expression) -> Likelihood:
    """Everyone who may attend a district is on ART there with probability ραγ."""
    table = at("art", now.time)
    return NormalApproxBinomialSum(
        now.on_art.take("strata", by="stratum"),
        now.N.take("strata", by="stratum"),
        over=f"{table}_group_strata",
        by="group",
        share=gamma.take("attendance", by="flow"),
        shared_over=f"{table}_terms",
        shared_by="observation",
        table=table,
        response="art_current",
    )


def total(count: Expression, table: str, weight: Expression | None = None) -> Expression:
    """The sum over the strata of each observation in a table. `weight` is read where the two are paired."""
    terms = count.take("strata", by="stratum")
    return (terms if weight is None else weight * terms).sum(f"{table}_strata", by="observation")


def ratio(above: Expression, below: Expression, table: str, weight: Expression | None = None) -> Expression:
    return total(above, table, weight) / total(below, table, weight)
