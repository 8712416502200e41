"""The paper's measures of accuracy."""

import numpy as np
import pandas as pd

from elgm import diagnostics
from naomi.compare.reading import Run

_TITLES = {
    "latent": "Latent field: errors of the means and sds, mean KS and Anderson-Darling, and MMD",
    "ks": "Mean KS distance by block",
    "indicators": "Indicators, over all areas and groups: RMS error of the mean in sds, and RMS log ratio of the sds",
    "exceedance": "Exceedance probabilities (ART coverage over 81%, incidence over 1%) in the finest strata",
}


def accuracy_tables(reference: Run, others: list[Run]) -> dict[str, pd.DataFrame]:
    """Each has a column for each of the others."""
    columns = {run.label: _measures(run, reference) for run in others}
    return {name: pd.DataFrame({label: own[name] for label, own in columns.items()}) for name in _TITLES}


def as_text(runs: list[Run], tables: dict[str, pd.DataFrame]) -> str:
    lines = [f"Against {_describe(runs[0])}", *(f"  {_describe(run)}" for run in runs[1:])]
    for name, table in tables.items():
        lines += ["", _TITLES[name], table.rename_axis(None).to_string(float_format="{:.3f}".format)]
    noise = np.sqrt(1 / len(runs[0].draws) + 1 / min(len(run.draws) for run in runs[1:]))
    lines += [
        "",
        f"Two exact, independent samples of these sizes would show a KS of about {0.87 * noise:.3f}, an MMD of about "
        f"{0.8 * noise:.3f} and a mean error of about {noise:.3f}.",
    ]
    return "\n".join(lines)


def _describe(run: Run) -> str:
    notes = "".join(f" Warning: {note}." for note in run.notes)
    return f"{run.label}: {run.method}, {len(run.draws):,} draws, fitted in {run.seconds:.1f} s.{notes}"


def _measures(run: Run, reference: Run) -> dict[str, pd.Series]:
    names = reference.latent_names
    errors = diagnostics.moment_errors(run.parameters, reference.parameters, names).iloc[-1]
    distances = diagnostics.distances(run.draws, reference.draws, names)
    latent = {
        "RMSE of means": errors["mean_rmse"],
        "MAE of means": errors["mean_mae"],
        "RMSE of sds": errors["sd_rmse"],
        "MAE of sds": errors["sd_mae"],
        "KS": distances["ks"].iloc[-1],
        "Anderson-Darling": distances["ad"].iloc[-1],
        "MMD": diagnostics.mmd(run.draws, reference.draws, names),
    }
    return {
        "latent": pd.Series(latent).rename_axis("measure"),
        "ks": distances["ks"],
        "indicators": _indicator_errors(run.indicators, reference.indicators),
        "exceedance": _exceedance_errors(run.exceedance - reference.exceedance),
    }


def _indicator_errors(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.Series:
    # A value that is known exactly, such as incidence in a group that cannot be infected, has no sd to measure by.
    uncertain = (theirs["se"] > 0) & (ours["se"] > 0)
    ours, theirs = ours[uncertain], theirs[uncertain]
    errors = {"mean": (ours["mean"] - theirs["mean"]) / theirs["se"], "sd": np.log(ours["se"] / theirs["se"])}
    return _stacked({name: _by_indicator(error**2) ** 0.5 for name, error in errors.items()})


def _exceedance_errors(error: pd.Series) -> pd.Series:
    return _stacked({"RMSE": _by_indicator(error**2) ** 0.5, "MAE": _by_indicator(error.abs())})


def _by_indicator(values: pd.Series) -> pd.Series:
    """For the full model, by indicator and quarter."""
    levels = [name for name in ("indicator", "calendar_quarter") if name in values.index.names]
    means = values.groupby(levels, sort=False).mean()
    return means if len(levels) == 1 else means.set_axis(means.index.map(" ".join))


def _stacked(measures: dict[str, pd.Series]) -> pd.Series:
    rows = {f"{indicator} {name}": value for name, own in measures.items() for indicator, value in own.items()}
    return pd.Series(rows, dtype=float).rename_axis("measure")
