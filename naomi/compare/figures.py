"""The figures of a comparison."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from elgm import diagnostics, plots
from naomi.compare.reading import Run
from naomi.inputs.thresholds import ALWAYS_WRITTEN
from naomi.outputs.definitions import LABELS

_PANEL_INCHES = 3.4
_LONGEST_LABEL = 28


def write_figures(reference: Run, others: list[Run], folder: Path) -> None:
    runs, names = [reference, *others], reference.latent_names
    labels = [_short(run.label, number) for number, run in enumerate(runs, 1)]
    moments = {
        title: [run.parameters.loc[names, column] for run in runs]
        for column, title in (("mean", "Latent means"), ("sd", "Latent standard deviations"))
    }
    exceedance = {
        f"P({LABELS[name]} > {ALWAYS_WRITTEN[name][0]:.0%})": [run.exceedance[name] for run in runs]
        for name in reference.exceedance.index.unique("indicator").intersection(list(ALWAYS_WRITTEN), sort=False)
    }
    figures = {"moments": _scatters(moments, labels), "exceedance": _scatters(exceedance, labels)}
    for name, figure in (figures | {"distributions": _worst_marginals(runs, labels)}).items():
        figure.savefig(folder / f"{name}.png", dpi=130)


def _scatters(rows: dict[str, list[pd.Series]], labels: list[str]) -> Figure:
    """A row for each quantity, and a column for each run but the first."""
    figure, axes = _panels(max(len(rows), 1), len(labels) - 1, _PANEL_INCHES, sharex="row", sharey="row")
    for row, (title, (reference, *others)) in zip(axes, rows.items(), strict=False):
        for ax, values, label in zip(row, others, labels[1:], strict=True):
            plots.against(values.rename(label), reference.rename(labels[0]), ax).set_title(title, fontsize="medium")
    return figure


def _worst_marginals(runs: list[Run], labels: list[str]) -> Figure:
    """The latent value on which the runs are furthest from the first, and a typical one."""
    names = runs[0].latent_names
    ks = sum(diagnostics.distances(run.draws, runs[0].draws, names, by_block=False)["ks"] for run in runs[1:])
    ranked = pd.Series(ks).sort_values(kind="stable").index
    figure, axes = _panels(2, 2, 1.5 * _PANEL_INCHES)
    for row, name, title in zip(axes, (ranked[-1], ranked[len(ranked) // 2]), ("Largest", "Median"), strict=True):
        draws = {label: run.draws[name] for label, run in zip(labels, runs, strict=True)}
        plots.marginals(draws, row[0]).set_title(f"{title} KS distance", fontsize="medium", loc="left")
        reference = draws.pop(labels[0])
        plots.ecdf_difference(draws, reference, row[1])
    return figure


def _panels(n_rows: int, n_columns: int, width: float, **sharing: str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * n_columns, _PANEL_INCHES * n_rows), layout="constrained")
    return figure, figure.subplots(n_rows, n_columns, squeeze=False, **sharing)  # type: ignore[call-overload]


def _short(label: str, number: int) -> str:
    return label if len(label) <= _LONGEST_LABEL else f"{number}: ...{label[7 - _LONGEST_LABEL :]}"
