"""The tables and draws of an output folder."""

from pathlib import Path

import numpy as np

from naomi.outputs.csv_files import write_csv
from naomi.outputs.results import Results


def write_results(results: Results, folder: Path) -> None:
    """Write the four CSV files and the draws into a folder that exists."""
    write_csv(results.indicators, folder / "indicators.csv")
    write_csv(results.exceedance, folder / "exceedance.csv")
    write_csv(results.art_attendance, folder / "art_attendance.csv")
    write_csv(results.parameters, folder / "parameters.csv")
    np.savez(folder / "draws.npz", names=np.array(list(results.draws), dtype=str), draws=results.draws.to_numpy())
