"""The checks of a fit, as data. `sentences` puts them into words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NotRequired, TypedDict

import pandas as pd

from naomi.outputs.verdict.agreement import Agreement
from naomi.outputs.verdict.totals import Total
from naomi.prepare.effects import fits_coverage_change
from naomi.prepare.neighbours import without_neighbours
from naomi.prepare.notes import AWARENESS_BY_AGE

Status = Literal["good", "note", "care", "stop"]
Value = str | float | list[str]

# Each method holds these to its own limits when it decides whether it has converged, so they are only quoted.
_DIAGNOSTICS = ("ess", "pareto_k", "min_ess", "max_rhat")
_MISHAPS = ("failed_nodes", "divergences")
# Below this, each end of a 95% interval rests on fewer than five draws.
_FEWEST_DRAWS = 200


class Fact(TypedDict):
    """A sentence, as the key of its template and the values that fill it."""

    key: str
    values: dict[str, Value]


class Check(Fact):
    """One thing that was looked at. `details` are for a statistician."""

    status: Status
    details: list[Fact]


class Assessment(TypedDict):
    """The checks, and the worst status among them other than ``note``."""

    status: Status
    checks: list[Check]


class _Settings(TypedDict):
    draws: int
    correction: NotRequired[bool]


class FitFacts(TypedDict):
    """What the checks read of the fit's record. `verdict` is the estimator's own."""

    method: str
    method_: NotRequired[str]
    converged: bool
    verdict: str
    options: _Settings
    warnings: list[str]
    notes: NotRequired[list[str]]
    diagnostics: dict[str, float]
    effects_switched_off: dict[str, str]


def assess(
    fit: FitFacts, tables: Mapping[str, pd.DataFrame], agreements: Sequence[Agreement], totals: Sequence[Total]
) -> Assessment:
    """Weigh the calculation, the data that were used, and how the fit agrees with them and with Spectrum."""
    checks = [
        _convergence(fit),
        *_precision(fit),
        *_agreement(agreements),
        *_spectrum(totals),
        *_warnings(fit),
        *_map(tables),
        *_missing_data(tables),
        *_switched_off(fit["effects_switched_off"]),
        _method(fit),
    ]
    found = {check["status"] for check in checks}
    return Assessment(status="stop" if "stop" in found else "care" if "care" in found else "good", checks=checks)


def _check(key: str, status: Status, details: Sequence[Fact] = (), **values: Value) -> Check:
    return Check(key=key, status=status, values=values, details=list(details))


def _fact(key: str, **values: Value) -> Fact:
    return Fact(key=key, values=values)


def _convergence(fit: FitFacts) -> Check:
    found = fit["diagnostics"]
    quoted = [_fact(name, value=found[name]) for name in _DIAGNOSTICS if found.get(name) is not None]
    details = [_fact("message", message=fit["verdict"]), *quoted]
    return _check("converged", "good", details) if fit["converged"] else _check("not_converged", "stop", details)


def _precision(fit: FitFacts) -> Iterator[Check]:
    found = fit["diagnostics"]
    if faults := [_fact(name, value=found[name]) for name in _MISHAPS if found.get(name)]:
        yield _check("imprecise", "care", faults)
    if fit["options"]["draws"] < _FEWEST_DRAWS:
        yield _check("few_draws", "care", draws=fit["options"]["draws"])


def _warnings(fit: FitFacts) -> Iterator[Check]:
    """A warning that is also a note concerns only the rows that it names, and not the fit."""
    notes = fit.get("notes", [])
    if not fit["warnings"]:
        yield _check("no_warnings", "good")
    yield from (_check("warning", "care", message=message) for message in fit["warnings"] if message not in notes)
    for note in notes:
        yield _check("awareness_by_age", "note") if note == AWARENESS_BY_AGE else _check("note", "note", message=note)


def _agreement(agreements: Sequence[Agreement]) -> list[Check]:
    return [_conflict(source) for source in agreements if source.conflicts] or [_check("data_agree", "good")]


def _conflict(source: Agreement) -> Check:
    which: dict[str, Value] = {"source": source.source, "label": source.label}
    if source.total_apart:
        key = "count_conflicts" if source.is_count else "rate_conflicts"
        return _check(key, "care", (), **which, observed=source.observed, fitted=source.fitted)
    return _check("points_conflict", "care", (), **which, missed=source.n_apart, points=len(source.points))


def _spectrum(totals: Sequence[Total]) -> list[Check]:
    def values(total: Total) -> dict[str, Value]:
        numbers = {"mean": total["mean"], "lower": total["lower"], "upper": total["upper"]}
        return {
            "indicator": total["indicator"],
            "quarter": total["calendar_quarter"],
            **numbers,
            "spectrum": total["spectrum"],
        }

    if not totals:
        return [_check("spectrum_not_compared", "note")]
    apart = [_check("spectrum_differs", "care", (), **values(total)) for total in totals if total["apart"]]
    return apart or [_check("spectrum_agrees", "good", [_fact("total", **values(total)) for total in totals])]


def _map(tables: Mapping[str, pd.DataFrame]) -> Iterator[Check]:
    if alone := without_neighbours(tables):
        yield _check("no_neighbour", "note", names=list(alone.values()), area_ids=list(alone))
    if len(slivers := tables.get("slivers", ())):
        names = dict(tables["districts"][["area_id", "area_name"]].to_numpy())
        details = [
            _fact("sliver", name=names[one], other_name=names[other], metres=float(metres))
            for one, other, metres in tables["slivers"][:20].to_numpy()
        ]
        yield _check("slivers_bridged", "note", details, pairs=len(slivers))


def _missing_data(tables: Mapping[str, pd.DataFrame]) -> Iterator[Check]:
    def has(*names: str) -> bool:
        return any(len(tables.get(name, ())) for name in names)

    if not has("art", "art_t2", "survey_art_coverage", "survey_vls"):
        from_anc = has("anc_art", "anc_art_t2") if "anc_art" in tables else tables["anc"]["positive"].sum()
        yield _check("coverage_from_anc" if from_anc else "coverage_from_nothing", "care")
    elif not has("art", "art_t2"):
        yield _check("no_art", "note")
    if "art_t2" in tables and not fits_coverage_change(tables):
        yield _check("coverage_follows_spectrum", "note")
    if not has("anc", "anc_art", "anc_t2", "anc_art_t2", "anc_clients_t2"):
        yield _check("no_anc", "note")
    if tables["survey_recency"].empty:
        yield _check("no_recency", "note")


def _switched_off(effects: Mapping[str, str]) -> Iterator[Check]:
    if effects:
        details = [_fact("effect", effect=name, reason=reason) for name, reason in effects.items()]
        yield _check("switched_off", "note", details, effects=len(effects))


def _method(fit: FitFacts) -> Check:
    return _check(
        "uncorrected" if fit["options"].get("correction") is False else "method",
        "note",
        method=fit.get("method_", fit["method"]),
    )
