"""The worked examples run, and do what their pages say."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
# The bounds on the sd that the pages state.
SD_ERROR = {"disease_mapping": 0.15, "imperfect_test": 0.15}


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.chdir(tmp_path)
        plt.switch_backend("agg")
        script = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        plt.close(script["figure"])
        assert script["fit"].converged_
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return script, script["results"]

    return run


def coverage(rows):
    return (abs(rows["mean"] - rows.truth) < 2 * rows.sd).mean()


@pytest.mark.parametrize("name", SD_ERROR)
def test_an_example_agrees_with_nuts_and_the_truth(name, run):
    script, rows = run(name)
    assert script["nuts"].converged_
    assert (abs(rows["mean"] - rows.nuts_mean) / rows.nuts_sd).max() < 0.2
    assert abs(rows.sd / rows.nuts_sd - 1).max() < SD_ERROR[name]
    assert coverage(rows) > 0.85


def test_the_prevalence_map_covers_the_truth_and_knows_where_it_is_unsure(run):
    grid = run("prevalence_map")[1]
    unsurveyed = (grid.east > 190) & (grid.north > 110)
    assert coverage(grid) > 0.9
    assert grid.sd[unsurveyed].mean() > 2 * grid.sd[~unsurveyed].mean()


def test_disaggregation_beats_the_regions_rates_and_keeps_their_totals(run):
    script, cells = run("aggregated_counts")
    regions = script["regions"].set_index("region")
    crude = cells.region.map(regions.cases / cells.groupby("region").population.sum())
    assert coverage(cells) > 0.9
    assert (np.log(cells["mean"] / cells.truth) ** 2).mean() < (np.log(crude / cells.truth) ** 2).mean() / 9
    assert (regions.sd < 1.15 * np.sqrt(regions["mean"])).all()  # No less sure of a total than its count alone is.


@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.md")))
def test_a_page_quotes_its_script(name):
    blocks = re.findall(r"```python\n(.*?)```", (EXAMPLES / f"{name}.md").read_text("utf-8"), re.DOTALL)
    script = {line.strip() for line in (EXAMPLES / f"{name}.py").read_text("utf-8").splitlines()}
    assert blocks
    assert set("".join(blocks).splitlines()) <= script
