"""The accuracy of output folders against the first of them."""

from pathlib import Path

from naomi.compare.reading import read_runs
from naomi.compare.tables import accuracy_tables, as_text
from naomi.outputs.csv_files import write_csv
from naomi.outputs.folder import OutputFolder


def compare_folders(folders: list[Path], out: Path | None) -> str:
    """The tables as text. With `out`, they and the figures are also written to that folder."""
    destination = None if out is None else OutputFolder(out, "compare", "comparison.json")
    if destination is not None:
        destination.check()
    reference, *others = runs = read_runs(folders)
    tables = accuracy_tables(reference, others)
    text = as_text(runs, tables)
    if destination is None:
        return text
    from naomi.compare.figures import write_figures

    record = {"runs": [{"label": run.label, "method": run.method, "draws": len(run.draws)} for run in runs]}
    with destination.write(record) as staging:
        for name, table in tables.items():
            write_csv(table.reset_index(), staging / f"{name}.csv")
        write_figures(reference, others, staging)
    return f"{text}\n\nWrote the tables and figures to {out}."
