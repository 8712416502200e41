"""The worked examples run, and do what their pages say."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "docs" / "examples"
# The bounds on the sd that the pages state. Rates by cell are skewed, which makes their sds noisier.
SD_ERROR = {"disease_mapping": 0.15, "aggregated_counts": 0.2, "imperfect_test": 0.15}


@pytest.mark.parametrize("name", SD_ERROR)
def test_an_example_agrees_with_nuts_and_the_truth(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    script = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    plt.close(script["figure"])
    rows = script["results"]
    assert script["fit"].converged_ and script["nuts"].converged_
    assert (abs(rows["mean"] - rows.nuts_mean) / rows.nuts_sd).max() < 0.2
    assert abs(rows.sd / rows.nuts_sd - 1).max() < SD_ERROR[name]
    assert (abs(rows["mean"] - rows.truth) < 2 * rows.sd).mean() > 0.85
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", SD_ERROR)
def test_a_page_quotes_its_script(name):
    blocks = re.findall(r"```python\n(.*?)```", (EXAMPLES / f"{name}.md").read_text("utf-8"), re.DOTALL)
    script = {line.strip() for line in (EXAMPLES / f"{name}.py").read_text("utf-8").splitlines()}
    assert blocks
    assert set("".join(blocks).splitlines()) <= script
