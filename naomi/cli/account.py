"""What a fit prints."""

from collections.abc import Iterator
from pathlib import Path

from naomi.inputs.quarters import quarter_label
from naomi.outputs.results import Results
from naomi.outputs.verdict.sentences import ENGLISH, in_words
from naomi.prepare.times import is_full, present_quarter

_HEADLINES = {"prevalence": "{:.1%}", "art_coverage": "{:.1%}", "incidence": "{:.2%}"}
_TOTAL = "  {indicator:indicator} in {calendar_quarter:quarter}: {mean:people}, against {spectrum:people}"


def account(results: Results, folder: Path, with_report: bool) -> str:
    info = results.info
    n_districts = len(results.tables["districts"])
    method = info["method"] + (f", which chose {info['method_']}," if "method_" in info else "")
    lines = [
        f"Fitted {n_districts} district{'s' * (n_districts != 1)} by {method} "
        f"in {info['seconds']['fit']:.1f} s (seed {info['seed']})."
    ]
    if info["effects_switched_off"]:
        lines += ["Effects switched off:", *(f"  {name}: {why}" for name, why in info["effects_switched_off"].items())]
    if info["districts_without_neighbours"]:
        lines.append(f"Districts with no neighbour: {', '.join(info['districts_without_neighbours'].values())}.")
    lines += _headlines(results)
    if totals := info["national_totals"]:
        lines += ["All ages, before any calibration, against Spectrum:", *(ENGLISH.say(_TOTAL, row) for row in totals)]
    advice = f" Open {folder / 'report.html'} in a browser." * with_report
    return "\n".join([*lines, *_verdict(results), f"Wrote {folder}.{advice}"])


def _verdict(results: Results) -> Iterator[str]:
    info, verdict = results.info, in_words(results.info["assessment"])
    yield info["verdict"] if info["converged"] else f"Warning: the fit has not converged. {info['verdict']}"
    if verdict.passed:
        yield f"  {verdict.passed}"
    for concern in verdict.concerns:
        if concern.finding not in info["verdict"]:
            yield f"  {concern.topic}: {concern.finding}"
    for note in info["notes"]:
        yield f"{'Warning' if note in info['warnings'] else 'Note'}: {note}"


def _headlines(results: Results) -> list[str]:
    indicators, quarter = results.indicators, present_quarter(results.tables)
    is_wanted = (indicators["area_id"] == indicators["area_id"].iloc[0]) & (indicators["age_group"] == "Y015_049")
    rows = indicators[is_wanted]
    rows = rows[(rows["sex"] == "both") & rows["indicator"].isin(_HEADLINES) & (rows["calendar_quarter"] == quarter)]
    state = "calibrated" if results.info["calibration"] else "not calibrated"
    when = f", {quarter_label(quarter)}, {state}" * is_full(results.tables)
    lines = [f"{rows['area_name'].iloc[0]}{when}, ages 15-49, with 95% intervals:"]
    for row in rows.itertuples():
        mean, lower, upper = map(_HEADLINES[row.indicator].format, (row.mean, row.lower, row.upper))
        lines.append(f"  {row.indicator_label:15}{mean:>6} ({lower} to {upper})")
    return lines
