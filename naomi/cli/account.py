"""What a fit prints."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from naomi.outputs.results import Results
from naomi.outputs.verdict.sentences import ENGLISH, in_words

_HEADLINES = {"prevalence": "{:.1%}", "art_coverage": "{:.1%}", "incidence": "{:.2%}"}
_TOTAL = "  {indicator:indicator} in {calendar_quarter:quarter}: {mean:people}, against {spectrum:people}"


def account(results: Results, folder: Path, with_report: bool) -> str:
    info = results.info
    n_districts = len(results.tables["districts"])
    lines = [
        f"Fitted {n_districts} district{'s' * (n_districts != 1)} by {info['method']} "
        f"in {info['seconds']['fit']:.1f} s (seed {info['seed']})."
    ]
    if info["effects_switched_off"]:
        lines += ["Effects switched off:", *(f"  {name}: {why}" for name, why in info["effects_switched_off"].items())]
    if info["districts_without_neighbours"]:
        lines.append(f"Districts with no neighbour: {', '.join(info['districts_without_neighbours'].values())}.")
    lines += _headlines(results.indicators)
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


def _headlines(indicators: pd.DataFrame) -> list[str]:
    is_wanted = (indicators["area_id"] == indicators["area_id"].iloc[0]) & (indicators["age_group"] == "Y015_049")
    rows = indicators[is_wanted & (indicators["sex"] == "both") & indicators["indicator"].isin(_HEADLINES)]
    lines = [f"{rows['area_name'].iloc[0]}, ages 15-49, with 95% intervals:"]
    for row in rows.itertuples():
        mean, lower, upper = map(_HEADLINES[row.indicator].format, (row.mean, row.lower, row.upper))
        lines.append(f"  {row.indicator_label:15}{mean:>6} ({lower} to {upper})")
    return lines
