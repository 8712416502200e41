"""A plain verdict on whether to trust a fit, and the checks behind it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from naomi.report.agreement import Agreement
from naomi.report.wording import plural

Level = Literal["good", "note", "care", "stop"]

_LABELS = {"good": "Passed", "note": "Note", "care": "Take care", "stop": "Failed"}
_CONCLUSIONS = {
    "good": (
        "This fit can be trusted",
        "The calculation finished properly, and the model agrees with the data. "
        "The estimates are still only as good as the input files.",
    ),
    "care": (
        "Use these estimates with care",
        "The calculation finished, but look into the points below before you publish.",
    ),
    "stop": ("Do not use these estimates", "The numbers on this page are shown only to help you find the cause."),
}
_APPROXIMATE = (
    "It is an approximation, so its intervals and the chances on the target maps are a little less exact than they "
    "could be. For final figures, fit again with --method importance."
)
_METHODS = {
    "eb": f"Empirical Bayes, the quickest method. {_APPROXIMATE}",
    "aghq": f"Adaptive quadrature (AGHQ). {_APPROXIMATE}",
    "pca-aghq": f"Adaptive quadrature on principal components (PCA-AGHQ). {_APPROXIMATE}",
    "importance": "Importance sampling, an approximation that carries all the model's uncertainty into the intervals.",
    "nuts": "Markov chain Monte Carlo (NUTS), the slowest method, and the most exact once its chains agree.",
}
_EFFECTS = {
    "beta_lambda": "A national level of incidence that differs from Spectrum's",
    "ui_lambda_x": "District differences in the risk of infection",
    "u_rho_xs": "District differences in the gap between women's and men's prevalence",
    "u_rho_a": "An age pattern of prevalence that differs from Spectrum's",
    "u_rho_as": "A separate age pattern of prevalence for women",
    "u_alpha_xs": "District differences in the gap between women's and men's ART coverage",
    "u_alpha_a": "An age pattern of ART coverage that differs from Spectrum's",
    "u_alpha_as": "A separate age pattern of ART coverage for women",
    "u_alpha_xa": "District differences in children's ART coverage",
}
# Each method holds these to its own limits when it decides whether it has converged, so they are only quoted.
_DIAGNOSTICS = {
    "ess": "Effective number of nodes: {:,.0f}.",
    "pareto_k": "Pareto k of their weights: {:.2f}.",
    "min_ess": "Smallest effective sample size: {:,.0f}.",
    "max_rhat": "Largest R-hat: {:.3f}.",
}
_MISHAPS = {
    "failed_nodes": "Nodes at which the calculation failed, and which were left out: {:,}.",
    "divergences": "Times that the chains went astray (divergences): {:,}.",
}
# Below this, each end of a 95% interval rests on fewer than five draws.
_FEWEST_DRAWS = 200


@dataclass(frozen=True)
class Check:
    """One thing that was looked at. `details` are for a statistician."""

    level: Level
    topic: str
    finding: str
    details: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return _LABELS[self.level]


@dataclass(frozen=True)
class Verdict:
    """The worst of the checks, in words."""

    level: Level
    headline: str
    advice: str
    concerns: list[Check]
    checks: list[Check]


def judge(info: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], agreements: list[Agreement]) -> Verdict:
    """Weigh ``Results.info``, the data that were used and their agreement with the fit."""
    checks = [
        _convergence(info),
        *_precision(info),
        *_agreement(agreements),
        *_warnings(info["warnings"]),
        *_missing_data(tables),
        *_switched_off(info["effects_switched_off"]),
        _method(info),
    ]
    concerns = [check for level in ("stop", "care") for check in checks if check.level == level]
    worst = concerns[0].level if concerns else "good"
    return Verdict(worst, *_CONCLUSIONS[worst], concerns, checks)


def _convergence(info: Mapping[str, Any]) -> Check:
    found = info["diagnostics"]
    quoted = [text.format(found[name]) for name, text in _DIAGNOSTICS.items() if found.get(name) is not None]
    details = [info["verdict"], *quoted]
    if info["converged"]:
        return Check("good", "Calculation", "It settled on an answer (it converged).", details)
    finding = (
        "It did not settle on an answer (it did not converge). Run naomi check on the case file, correct what it finds "
        "and fit again. If that does not help, try another --method or larger areas, or show a statistician fit.json."
    )
    return Check("stop", "Calculation", finding, details)


def _precision(info: Mapping[str, Any]) -> Iterator[Check]:
    found = info["diagnostics"]
    faults = [text.format(found[name]) for name, text in _MISHAPS.items() if found.get(name)]
    if faults:
        finding = "The intervals may be inaccurate. Fit again with another --method, and see whether they change."
        yield Check("care", "Precision", finding, faults)
    if (n_draws := info["options"]["draws"]) < _FEWEST_DRAWS:
        yield Check("care", "Draws", f"With only {n_draws} draws the intervals are rough. Fit again with --draws 1000.")


def _agreement(agreements: list[Agreement]) -> list[Check]:
    conflicts = [Check("care", source.title, _conflict(source)) for source in agreements if source.conflicts]
    return conflicts or [Check("good", "Data and fit", "The model follows every source about as closely as it should.")]


def _conflict(source: Agreement) -> str:
    if source.total_apart:
        gap = f"Overall these data say {source.show(source.observed)} and the model {source.show(source.fitted)}"
    else:
        gap = f"The model misses these data at {source.n_apart} of {plural(len(source.points), 'point')}"
    return (
        f"{gap}, a larger gap than chance explains. The model weighs all sources together, so they probably differ: "
        "check these data against the others, and the population figures."
    )


def _warnings(messages: list[str]) -> list[Check]:
    if not messages:
        return [Check("good", "Warnings", "There were none about the inputs, the calculation or the results.")]
    return [Check("care", "Warning", message) for message in messages]


def _missing_data(tables: Mapping[str, pd.DataFrame]) -> Iterator[Check]:
    if tables["art"].empty and tables["survey_art_coverage"].empty:
        basis = "on antenatal clinics alone" if tables["anc"]["positive"].sum() else "on no data at all"
        finding = f"With no ART counts and no survey of coverage, it rests {basis}."
        yield Check("care", "ART coverage", f"{finding} Do not use it, or the numbers on and off ART, for planning.")
    elif tables["art"].empty:
        yield Check("note", "ART counts", "None were used, so district coverage is less certain than it could be.")
    if tables["anc"].empty:
        yield Check("note", "Antenatal clinics", "No data were used, so do not use the ANC rows of indicators.csv.")
    if tables["survey_recency"].empty:
        finding = (
            "With no survey of recent infection, it is Spectrum's, adjusted for each district's prevalence and "
            "coverage. Its intervals leave out Spectrum's own uncertainty, so they are too narrow."
        )
        yield Check("note", "Incidence", finding)


def _switched_off(effects: Mapping[str, str]) -> Iterator[Check]:
    if effects:
        details = [f"{_EFFECTS.get(name, 'An effect')} ({name}): {reason}" for name, reason in effects.items()]
        finding = f"The data cannot inform {plural(len(effects), 'part')} of the model, which the fit left out."
        yield Check("note", "Switched off", finding, details)


def _method(info: Mapping[str, Any]) -> Check:
    finding = _METHODS.get(info["method"], f"{info['method']}.")
    if info["options"].get("correction") is False:
        finding += " The mean correction was switched off, which shifts the estimates, those of incidence most."
    return Check("note", "Method", finding)
