"""`naomi compare`, and the script that reproduces the paper."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

import naomi
from naomi.cli import main
from naomi.inputs.options import differing_options

QUICK = ["--method", "eb", "--draws", "60", "--no-report", "--jobs", "1"]
KEY = ["indicator", "area_id", "sex", "age_group"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("compare")
    assert main(["simulate", "--districts", "4", "--out", str(root / "country")]) == 0
    for name, flags in {"first": ["--seed", "1"], "=second $x": ["--seed", "2", "--no-correction"]}.items():
        assert main(["fit", str(root / "country/case.toml"), "--out", str(root / name), *QUICK, *flags]) == 0
    return root


@pytest.fixture
def copy(root, tmp_path):
    return Path(shutil.copytree(root / "first", tmp_path / "copy"))


@pytest.fixture
def compare(capsys):
    def run(*arguments):
        capsys.readouterr()
        return main(["compare", *map(str, arguments)]), "".join(capsys.readouterr())

    return run


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_tables_are_the_folders_differences(root, tmp_path, compare):
    folders, out = [root / "first", root / "=second $x"], tmp_path / "out"
    status, text = compare(*folders, "--out", out)
    assert status == 0
    found = pd.concat([pd.read_csv(out / f"{n}.csv", index_col=0) for n in ("latent", "indicators", "exceedance")])
    assert list(found) == ["'=second $x"]
    found = found.iloc[:, 0]

    a, b = (pd.read_csv(folder / "parameters.csv").query("kind == 'latent'") for folder in folders)
    assert found["RMSE of means"] == pytest.approx(rms(a["mean"] - b["mean"]))
    assert found["MAE of means"] == pytest.approx(abs(a["mean"] - b["mean"]).mean())
    assert f"{found['RMSE of means']:.3f}" in text
    draws = [np.load(folder / "draws.npz")["draws"][:, a.index] for folder in folders]
    assert found["KS"] == pytest.approx(stats.ks_2samp(*draws).statistic.mean())
    a, b = (pd.read_csv(folder / "indicators.csv").query("indicator == 'prevalence'") for folder in folders)
    assert found["prevalence mean"] == pytest.approx(rms((a["mean"] - b["mean"]) / a["se"]))
    finest = a.query("area_level == area_level.max() and sex != 'both'")[KEY[1:]]
    finest = finest[finest["age_group"].isin([f"Y{age:03}_{age + 4:03}" for age in range(0, 80, 5)] + ["Y080_999"])]
    assert len(finest) == 4 * 2 * 17
    a, b = (pd.read_csv(f / "exceedance.csv").query("indicator == 'incidence'").merge(finest) for f in folders)
    assert found["incidence RMSE"] == pytest.approx(rms(a["probability"] - b["probability"]))
    for name in ("moments", "exceedance", "distributions"):
        assert imread(out / f"{name}.png").std() > 0.05


def test_a_folder_resaved_in_another_order_equals_itself(root, copy, compare):
    for name in ("parameters.csv", "indicators.csv", "exceedance.csv"):
        table = pd.read_csv(copy / name).iloc[::-1, ::-1]
        table.to_csv(copy / name, index=False, encoding="utf-8-sig", lineterminator="\r\n")
    status, text = compare(root / "first", copy, root / "first")
    assert status == 0
    assert "Warning: parameters.csv has changed." in text
    for measure in ("RMSE of means", "KS", "MMD", "incidence mean", "art_coverage RMSE"):
        assert next(line for line in text.splitlines() if line.startswith(measure)).split()[-2:] == ["0.000"] * 2


def test_other_inputs_and_options_are_refused_by_name(root, tmp_path, compare):
    country = Path(shutil.copytree(root / "country", tmp_path / "country"))
    art = pd.read_csv(country / "art.csv")
    art.assign(art_current=art["art_current"] + 1).to_csv(country / "art.csv", index=False)
    case = country / "case.toml"
    case.write_text(case.read_text().replace("[model]", "[model]\nartattend = false"))
    assert main(["fit", str(case), "--out", str(tmp_path / "other"), *QUICK, "--seed", "0"]) == 0
    status, text = compare(root / "first", tmp_path / "other", "--out", tmp_path / "out")
    assert status == 2
    assert "the art input differs (art.csv has changed)" in text
    assert "option artattend is false against true" in text
    assert not (tmp_path / "out").exists()


def edit_record(**changes):
    return lambda text: json.dumps(json.loads(text) | changes).encode()


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("draws.npz", None, "has no draws.npz"),
        ("draws.npz", lambda content: content[:500], "draws.npz does not hold draws"),
        ("draws.npz", lambda content: b"", "draws.npz does not hold draws"),
        ("fit.json", lambda content: content[:50], "fit.json is not as"),
        ("fit.json", lambda content: b"[]", "fit.json is not as"),
        ("fit.json", edit_record(inputs=None), "fit.json is not as"),
        ("fit.json", edit_record(format_version=99), "newer version"),
        ("parameters.csv", lambda content: content.replace(b",sd,", b",spread,"), "parameters.csv is not as"),
        ("parameters.csv", lambda content: content + b"extra,hyper,0,x,1,0,1\n", "column mean: 'x'"),
        ("parameters.csv", lambda content: content + b"extra,hyper,0,0,1,0,1\n", "has a row for extra"),
        ("exceedance.csv", lambda content: content + content.splitlines()[1], "repeats an earlier row"),
        ("indicators.csv", lambda content: b"", "indicators.csv is not as"),
    ],
)
def test_damaged_folders_are_named(root, copy, compare, name, edit, message):
    if edit is None:
        (copy / name).unlink()
    else:
        (copy / name).write_bytes(edit((copy / name).read_bytes()))
    status, text = compare(copy, root / "first") if "row for" not in message else compare(root / "first", copy)
    assert status == 2
    assert message in text


def test_an_option_that_an_older_record_lacks_has_its_default():
    new = naomi.Prepare(calendar_quarter="2016Q1", survey_prevalence=["B", "A"]).get_params()
    old = {"calendar_quarter": "CY2016Q1", "survey_prevalence": ["A", "B"], "deff": 1}
    assert not list(differing_options(new, old))
    assert list(differing_options(new | {"artattend_t2": True}, old)) == [
        "the [model] option artattend_t2 is true against not set"
    ]


def test_a_fit_is_never_overwritten(root, copy, compare):
    status, text = compare(root / "first", copy, "--out", copy)
    assert (status, (copy / "fit.json").exists()) == (2, True)
    assert "did not write" in text


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_paper_script_runs_on_a_small_country(root, tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "docs/reproduce_paper.py"))["main"]
    arguments = [str(root / "country/case.toml"), "--out", str(tmp_path)]
    script([*arguments, "--n-components", "2", "--draws", "100", "--max-draws", "400", "--jobs", "1"])
    assert len(list(tmp_path.glob("*.png"))) == 8
    text = (tmp_path / "tables.md").read_text()
    assert "nan" not in text.split()
    rows = [line.split("|") for line in text.split("## Outputs")[1].split("##")[0].splitlines()[4:7]]
    incidence_error = {row[1].strip(): float(row[4]) for row in rows}
    assert incidence_error["Importance"] < 0.6 * incidence_error["Empirical Bayes"]
    with pytest.raises(SystemExit):
        script(arguments)
