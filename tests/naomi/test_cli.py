"""The command, as a user meets it."""

import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
from markupsafe import escape
from shapely.geometry import shape

import elgm
from naomi.cli import main, methods
from naomi.cli.arguments import parse_arguments
from naomi.cli.background import has_a_core_to_spare
from naomi.cli.early_map import parse_map
from naomi.cli.preparation import prepare_case
from naomi.inputs import geojson
from naomi.inputs.areas import read_areas
from naomi.inputs.case import read_case
from naomi.outputs.folder import file_digest
from naomi.outputs.record import _with_flags
from naomi.outputs.verdict.sentences import in_words
from tests.naomi.small_country import assert_mentions

TABLES = ["art_attendance.csv", "exceedance.csv", "indicators.csv", "parameters.csv"]
QUICK = ["--method", "eb", "--draws", "50", "--no-report"]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cli") / "country"
    assert main(["simulate", "--districts", "5", "--out", str(folder)]) == 0
    return folder / "case.toml"


@pytest.fixture(scope="module")
def fitted(case):
    out = case.parent.parent / "fitted"
    assert main(["fit", str(case), "--out", str(out), "--method", "eb", "--draws", "200"]) == 0
    return out


@pytest.fixture
def naomi(capsys):
    """Run the command, and return its status and all that it printed."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture
def edited(case, tmp_path):
    """Replace text in a copy of the country's files, and return its case file."""

    def edit(old, new, pattern="*"):
        folder = tmp_path / "edited"
        if not folder.exists():
            shutil.copytree(case.parent, folder)
        for path in folder.glob(pattern):
            path.write_text(path.read_text().replace(old, new))
        return folder / "case.toml"

    return edit


def record(folder):
    return json.loads((folder / "fit.json").read_text())


def snapshot(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def run_process(setup, *arguments):
    script = f"import signal, sys\n{setup}\nfrom naomi.cli import main\nsys.exit(main())"
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def test_fit_writes_every_file_with_its_columns(fitted):
    assert sorted(os.listdir(fitted)) == sorted(
        [*TABLES, "details.npz", "draws.npz", "fit.elgm", "fit.json", "report.html", "results.gpkg", "results.xlsx"]
    )
    flows, exceedance, indicators, parameters = (pd.read_csv(fitted / name) for name in TABLES)
    summaries = ["mean", "se", "median", "mode", "lower", "upper"]
    assert " ".join(indicators) == (
        "area_level area_level_label area_id area_name sex age_group age_group_label calendar_quarter quarter_label "
        "indicator indicator_label mean se median mode lower upper"
    )
    assert " ".join(exceedance) == "indicator area_id sex age_group threshold probability"
    assert list(flows) == ["reside_area_id", "attend_area_id"] + [
        f"{prefix}_{summary}" for prefix in ("artnum", "prop_residents", "prop_attendees") for summary in summaries
    ]
    assert " ".join(parameters) == "name kind mode mean sd lower upper"
    assert parameters["kind"].value_counts()["hyper"] == 24
    assert all(table.notna().all(axis=None) for table in (flows, exceedance, indicators, parameters))
    with np.load(fitted / "draws.npz", allow_pickle=False) as saved:
        assert saved["names"].tolist() == parameters["name"].tolist()
        assert saved["draws"].shape == (200, len(parameters))


def test_the_record_describes_the_run(fitted):
    info = record(fitted)
    assert (info["method"], info["converged"], info["options"]["draws"]) == ("eb", True, 200)
    assert info["solver"] in ("cholmod", "scipy")
    assert np.isfinite(info["log_evidence"])
    assert list(info["seconds"]) == ["prepare", "fit", "outputs"]
    assert info["versions"]["numpy"] == np.__version__
    assert info["model_options"]["calendar_quarter"] == "CY2021Q4"


def test_the_fit_finds_the_simulated_truth(case, fitted):
    truth = pd.read_csv(case.parent / "true_indicators.csv").query("sex == 'both' and age_group == 'Y015_049'")
    rows = truth.merge(pd.read_csv(fitted / "indicators.csv"))
    assert len(rows) == len(truth)
    assert ((rows["mean"] - rows["value"]).abs() < 4 * rows["se"]).all()
    names = [pd.read_csv(path)["name"] for path in (case.parent / "true_parameters.csv", fitted / "parameters.csv")]
    assert set(names[0]) == set(names[1])


def test_the_recorded_seed_repeats_a_run_that_had_none(naomi, case, fitted, tmp_path):
    flags = ["--method", "eb", "--draws", 200, "--no-report", "--jobs", 1, "--seed", record(fitted)["seed"]]
    shutil.copytree(fitted, tmp_path / "out")
    assert naomi("fit", case, "--out", tmp_path / "out", *flags)[0] == 0
    assert not (tmp_path / "out" / "report.html").exists()
    for name in TABLES:
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / name), pd.read_csv(fitted / name))


@pytest.mark.parametrize(
    ("advice", "expected"),
    [
        ("Use Auto or NUTS.", "Use --method auto or --method nuts."),
        ("LaplaceImportance or check() measures that", "--method importance measures that"),
        ("It was sampled with NUTS. Automatic", "It was sampled with NUTS. Automatic"),
    ],
)
def test_advice_names_flags_and_not_classes(advice, expected):
    assert _with_flags(advice) == expected


def test_flags_reach_the_estimator(naomi, case, tmp_path):
    flags = ["--method", "pca-aghq", "--k", 2, "--n-components", 3, "--no-correction", "--seed", 0, "--jobs", 1]
    assert naomi("fit", case, "--out", tmp_path / "out", *QUICK, *flags)[0] == 0
    info = record(tmp_path / "out")
    assert (info["method"], info["seed"], info["diagnostics"]["n_nodes"]) == ("pca-aghq", 0, 8)
    assert (info["options"]["correction"], info["options"]["n_jobs"]) == (False, 1)


def test_it_prints_the_verdict_the_effects_switched_off_and_the_warnings(naomi, edited, fitted, tmp_path):
    edited("survey_recently_infected", "# ", "case.toml")
    case = edited("SIM_2_1,Y015_049,2021", "SIM_2_1,Y015_049,2020", "anc.csv")
    status, text = naomi("fit", case, "--out", tmp_path / "out", *QUICK)
    info, before = record(tmp_path / "out"), record(fitted)
    assert status == 0
    assert info["verdict"] in text
    assert list(info["effects_switched_off"]) == ["beta_lambda", "ui_lambda_x"]
    assert "Effects switched off:\n  beta_lambda: " in text
    assert text.count("Warning: anc.csv: there is no usable count for Ledana (SIM_2_1)") == 1
    assert [role for role in info["inputs"] if info["inputs"][role] != before["inputs"][role]] == ["anc"]
    assert info["model_options"] != before["model_options"]


def test_the_terminal_the_record_and_the_report_give_one_verdict(naomi, edited, tmp_path):
    case = edited("survey_art_coverage", "# ", "case.toml")
    edited("art = ", "# ", "case.toml")
    runs = {}
    for name, flags in {"bare": ["--no-report"], "whole": []}.items():
        _, text = naomi("fit", case, "--out", tmp_path / name, "--method", "eb", "--draws", 200, "--seed", 1, *flags)
        runs[name] = record(tmp_path / name)
        assert_mentions(text, "Use these estimates with care", "antenatal clinics alone", "Checks passed: Calculation")
    info, page = runs["bare"], (tmp_path / "whole" / "report.html").read_text(encoding="utf-8")
    assert info["assessment"] == runs["whole"]["assessment"]
    assert (info["assessment"]["status"], info["converged"]) == ("care", True)
    assert info["verdict"].startswith("Converged") and info["verdict"].endswith("Use these estimates with care.")
    # The keys and values are enough to make every sentence again.
    again = in_words(info["assessment"])
    assert all(str(escape(check.finding)) in page for check in again.checks)
    assert "trusted" not in text + page + json.dumps(info)


def test_the_island_is_named_everywhere(naomi, case, fitted):
    areas = json.loads((case.parent / "areas.geojson").read_text())["features"]
    shapes = {area["properties"]["area_name"]: shape(area["geometry"]) for area in areas[-5:]}
    [island] = [name for name, one in shapes.items() if sum(map(one.intersects, shapes.values())) == 1]
    assert list(record(fitted)["districts_without_neighbours"].values()) == [island]
    assert f"Districts with no neighbour: {island} (" in naomi("check", case)[1]
    assert f"No neighbour.</b> {island}." in (fitted / "report.html").read_text(encoding="utf-8")


def test_results_that_cannot_replace_their_folder_are_kept_and_shown(naomi, case, tmp_path, monkeypatch):
    fit = elgm.EmpiricalBayes.fit

    def fit_while_someone_saves_a_file(self, X):
        (tmp_path / "out").mkdir()
        (tmp_path / "out" / "notes.txt").write_text("mine")
        return fit(self, X)

    monkeypatch.setattr(elgm.EmpiricalBayes, "fit", fit_while_someone_saves_a_file)
    status, text = naomi("fit", case, "--out", tmp_path / "out", *QUICK)
    assert (status, os.listdir(tmp_path / "out"), record(tmp_path / "out-2")["converged"]) == (2, ["notes.txt"], True)
    assert_mentions(text, f"The results are in {tmp_path / 'out-2'}", "notes.txt", "HIV prevalence")


def test_formulas_stay_text_and_ids_still_join(naomi, edited, tmp_path):
    edited("Simulated country", "=1+1")
    assert naomi("fit", edited("SIM_2_1", "@SIM"), "--out", tmp_path / "out", *QUICK)[0] == 0
    flows, exceedance, indicators, _ = (pd.read_csv(tmp_path / "out" / name) for name in TABLES)
    assert indicators["area_name"][0] == "'=1+1"
    assert set(exceedance["area_id"]) == set(indicators["area_id"]) > set(flows["attend_area_id"]) > {"'@SIM"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method mcmc", "invalid choice"),
        ("--method eb --k 3", "--k does not apply to --method eb"),
        ("--n-components 8", "--n-components does not apply to --method importance"),
        ("--method aghq --n-components 8", "use --method pca-aghq"),
        ("--method nuts --no-correction", "--no-correction does not apply"),
        ("--method aghq --k 0", "from 1 to 100"),
        ("--method pca-aghq --n-components 1.5", "a share between 0 and 1"),
        ("--method pca-aghq --n-components nan", "a share between 0 and 1"),
        ("--method aghq --k 3", "nodes"),
        ("--draws 1", "from 2 to"),
        ("--draws many", "not 'many'"),
        ("--seed -1", "from 0 to"),
        ("--jobs 0", "from 1 to"),
        ("--out=", "empty"),
    ],
)
def test_bad_flags_are_status_2(naomi, case, tmp_path, flags, message):
    status, text = naomi("fit", case, "--out", tmp_path / "out", *flags.split())
    assert (status, os.listdir(tmp_path)) == (2, [])
    assert message in text


@pytest.mark.parametrize("line", ["", "fit", "check", "simulate --districts 0 --out x", "compare one", "plot"])
def test_incomplete_commands_print_the_usage(naomi, line):
    status, text = naomi(*line.split())
    assert status == 2
    assert text.startswith("usage: naomi")


def test_bad_input_is_status_2_in_fit_and_check(naomi, case, edited, tmp_path):
    assert naomi("check", case)[0] == 0
    for path, cause in (edited("SIM_2_3", "NOWHERE", "art.csv"), "NOWHERE"), (tmp_path / "absent.toml", "absent.toml"):
        for command in ["check"], ["fit", "--out", tmp_path / "out", *QUICK]:
            status, text = naomi(*command, path)
            assert status == 2
            assert cause in text
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("error", [elgm.FitError("No mode."), MemoryError(), OSError(errno.ENOMEM, "No memory")])
def test_a_failed_fit_is_status_3(naomi, case, tmp_path, monkeypatch, error):
    def fail(self, X):
        raise error

    monkeypatch.setattr(elgm.EmpiricalBayes, "fit", fail)
    status, text = naomi("fit", case, "--out", tmp_path / "out", *QUICK)
    assert (status, os.listdir(tmp_path)) == (3, [])
    assert "nothing was written" in text


@pytest.mark.parametrize("command", ["fit absent.toml", "demo", "simulate --districts 3"])
def test_someones_folder_is_refused_before_any_work(naomi, tmp_path, command):
    (tmp_path / "indicators.csv").write_text("mine")
    status, text = naomi(*command.split(), "--out", tmp_path)
    assert (status, snapshot(tmp_path)) == (2, {"indicators.csv": b"mine"})
    assert "did not write" in text


def test_a_fit_never_replaces_its_own_inputs(naomi, case):
    before = snapshot(case.parent)
    assert naomi("fit", case, "--out", case.parent, *QUICK)[0] == 2
    assert snapshot(case.parent) == before


def test_ctrl_c_while_writing_leaves_the_earlier_outputs(case, fitted, tmp_path):
    shutil.copytree(fitted, tmp_path / "out")
    setup = """
signal.signal(signal.SIGINT, signal.default_int_handler)
def stop_midway(event, details):
    if event == "open" and str(details[0]).endswith("parameters.csv") and details[1] == "w":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(stop_midway)
"""
    process = run_process(setup, "fit", case, "--out", tmp_path / "out", *QUICK)
    assert (process.returncode, os.listdir(tmp_path)) == (130, ["out"])
    assert process.stderr.endswith("naomi: interrupted.\n")
    assert "Traceback" not in process.stderr
    assert snapshot(tmp_path / "out") == snapshot(fitted)


def test_a_kill_during_the_demo_leaves_nothing(naomi, tmp_path, monkeypatch):
    monkeypatch.setattr(elgm.NUTS, "fit", lambda self, X: signal.raise_signal(signal.SIGTERM))
    assert (naomi("demo", "--out", tmp_path / "out")[0], os.listdir(tmp_path)) == (143, [])


@pytest.mark.parametrize("command", ["fit", "simulate", "demo"])
def test_a_write_that_fails_leaves_nothing(naomi, case, fitted, tmp_path, command):
    flags = {"fit": [case, *QUICK], "simulate": ["--districts", 5], "demo": []}[command]
    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000, hard))
    try:
        status, text = naomi(command, *flags, "--out", tmp_path / "out")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
    assert (status, os.listdir(tmp_path)) == (2, [])
    assert f"naomi: error: Cannot write the folder {tmp_path / 'out'}: File too large" in text


def test_the_demo_needs_nothing_from_outside(naomi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, text = naomi("demo")
    out = tmp_path / "naomi-demo"
    assert (status, record(out)["method"], record(out)["converged"]) == (0, "nuts", True)
    assert "Warning" not in text
    assert "Simulated country" in (out / "report.html").read_text(encoding="utf-8")
    assert naomi("check", out / "inputs" / "case.toml")[0] == 0


@pytest.mark.skipif(not has_a_core_to_spare(), reason="needs Linux and two cores")
def test_a_second_process_prepares_the_same_case_and_hides_no_error(case, fitted, edited, tmp_path):
    setup = "import naomi.cli.background as b\nb.started = lambda work, real=b.started: print('forked') or real(work)"
    flags = ["--method", "eb", "--draws", 200, "--no-report", "--seed", record(fitted)["seed"]]
    process = run_process(setup, "fit", case, "--out", tmp_path / "out", *flags)
    assert (process.returncode, process.stdout.count("forked")) == (0, 2)
    pd.testing.assert_frame_equal(*(pd.read_csv(folder / "indicators.csv") for folder in (tmp_path / "out", fitted)))
    process = run_process(setup, "fit", edited("art_current", "count", "art.csv"), "--out", tmp_path / "bad")
    assert (process.returncode, process.stderr.count("art.csv: there is no column art_current")) == (2, 1)


def test_a_map_that_is_parsed_early_reads_the_same_and_a_faulty_one_is_left_for_later(case, edited):
    path = read_case(case).files["areas"]
    usual = read_areas(path)
    geojson.parsed.update(parse_map(case))
    assert len(geojson.parsed) == 1
    pd.testing.assert_frame_equal(read_areas(path), usual)
    assert geojson.parsed == parse_map(edited("Polygon", "Point", path.name)) == parse_map(path) == {}


def test_help_loads_no_library():
    process = subprocess.run([sys.executable, "-X", "importtime", "-m", "naomi", "-h"], capture_output=True, text=True)
    assert process.returncode == 0
    assert "simulate" in process.stdout
    assert "argparse" in process.stderr
    assert "numpy" not in process.stderr


def test_the_postponed_library_still_works_after_start_up():
    script = """
import sys
from naomi.cli.startup import load_libraries
load_libraries(with_model=True)
print("scipy.stats" in sys.modules)
from sklearn.impute import SimpleImputer
print(SimpleImputer(strategy="most_frequent").fit([[2], [2], [3]]).statistics_[0])
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert process.stdout.split() == ["False", "2.0"], process.stderr


def test_without_cholmod_it_fits_and_needs_to_say_nothing(case, tmp_path):
    process = run_process("sys.modules['sksparse'] = None", "fit", case, "--out", tmp_path / "out", *QUICK)
    assert (process.returncode, record(tmp_path / "out")["solver"]) == (0, "scipy")
    assert not process.stderr


def test_a_fit_that_has_not_converged_is_written_with_one_warning(naomi, case, tmp_path, monkeypatch):
    fit = elgm.EmpiricalBayes.fit
    monkeypatch.setattr(elgm.EmpiricalBayes, "fit", lambda self, X: fit(self.set_params(max_iter=8), X))
    status, text = naomi("fit", case, "--out", tmp_path / "out", *QUICK)
    info = record(tmp_path / "out")
    assert (status, info["converged"], text.count(info["verdict"])) == (0, False, 1)
    assert "Warning: the fit has not converged." in text


def test_nuts_saves_the_draws_asked_for_and_reports_on_the_whole_chains(naomi, case, tmp_path, monkeypatch):
    fit, brief = elgm.NUTS.fit, {"n_chains": 2, "n_warmup": 50, "target_ess": 10, "target_rhat": 1.5, "max_depth": 6}
    monkeypatch.setattr(elgm.NUTS, "fit", lambda self, X: fit(self.set_params(**brief), X))
    assert naomi("fit", case, "--out", tmp_path / "out", *QUICK, "--method", "nuts", "--seed", 0)[0] == 0
    info, parameters = record(tmp_path / "out"), pd.read_csv(tmp_path / "out" / "parameters.csv")
    assert (info["method"], info["log_evidence"]) == ("nuts", None)
    assert parameters["rhat"].max() == pytest.approx(info["diagnostics"]["max_rhat"])
    with np.load(tmp_path / "out" / "draws.npz") as saved:
        assert len(saved["draws"]) == 50


@pytest.mark.parametrize(
    ("name", "flags", "most", "expected"),
    [
        ("case", [], 5, ("LaplaceImportance", None, None)),
        ("case_full", [], 5, ("NUTS", 4000, 100)),
        ("case_full", ["--draws=9000"], 5, ("NUTS", 9000, 100)),
        ("case_full", [], 4, ("LaplaceImportance", None, None)),
        ("case_full", ["--no-correction"], 5, ("LaplaceImportance", None, None)),
        ("case_full", ["--method=nuts"], 4, ("NUTS", 1000, 400)),
    ],
)
def test_only_a_full_case_of_modest_size_is_sampled_unasked(case, monkeypatch, name, flags, most, expected):
    monkeypatch.setattr(methods, "MOST_SAMPLED_DISTRICTS", most)
    path = case.with_stem(name)
    chosen = methods.make_estimator(parse_arguments(["fit", str(path), "--out=out", *flags]), prepare_case(path).tables)
    assert (type(chosen).__name__, *map(chosen.get_params(deep=False).get, ["n_draws", "target_ess"])) == expected


def test_auto_records_the_method_that_it_chose(naomi, case, tmp_path, monkeypatch):
    monkeypatch.setattr("elgm.estimators.auto._objection", lambda *found: "")  # Sampling would take long.
    status, text = naomi("fit", case, "--out", tmp_path / "out", *QUICK, "--method", "auto", "--seed", 0)
    info = record(tmp_path / "out")
    assert (status, info["method"], info["method_"]) == (0, "auto", "importance")
    assert (
        "by auto, which chose importance," in text and "Importance sampling" in info["assessment"]["checks"][-1]["text"]
    )


def test_compare_gets_its_folders_and_refuses_others(naomi, fitted, tmp_path):
    status, text = naomi("compare", fitted, tmp_path)
    assert status == 2
    assert str(tmp_path) in text
    assert naomi("compare", fitted, shutil.copytree(fitted, tmp_path / "copy"))[0] == 0


def test_a_warm_run_needs_no_compiler_and_records_the_installed_versions(case, fitted, tmp_path):
    setup = "import atexit\natexit.register(lambda: print('numba' in sys.modules))"
    flags = ["--method", "eb", "--draws", 200, "--seed", record(fitted)["seed"]]
    process = run_process(setup, "fit", case, "--out", tmp_path / "out", *flags)
    assert (process.returncode, process.stdout.split()[-1]) == (0, "False")
    assert record(tmp_path / "out")["files"]["report.html"] == file_digest(tmp_path / "out" / "report.html")
    versions = record(tmp_path / "out")["versions"]
    assert {"numba", "scikit-learn"} <= versions.keys()
    assert all(metadata.version(name) == version for name, version in versions.items() if name != "python")


def test_the_quick_exit_keeps_the_status_the_output_and_the_libraries_tidying():
    script = """
import atexit, naomi.cli
naomi.cli.main = lambda: [atexit.register(print, "tidied", end=""), print("done", end=" "), 3][-1]
naomi.cli.run()
"""
    environment = os.environ | {"PYTHONUNBUFFERED": ""}
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert (process.returncode, process.stdout) == (3, "done tidied")
