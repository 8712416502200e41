"""Saved fits."""

import datetime
import decimal
import inspect
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import elgm
from elgm import IID, Intercept, Model, Poisson, exp
from elgm.storage import archive, catalogue
from elgm.storage.values import decode, encode

KEPT = Path(__file__).parent / "saved_fits"
ESTIMATORS = {
    "Auto": {"n_draws": 400},
    "EmpiricalBayes": {"correction": False, "solver": "scipy"},
    "AGHQ": {"k": [3, 1, 2]},
    "PCAAGHQ": {"n_components": 2},
    "LaplaceImportance": {"n_nodes": 64},
    "NUTS": {"n_draws": 400, "n_chains": 2, "n_warmup": 50, "target_ess": 10, "target_rhat": 1.2},
}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def counts():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"area": list("abcde") * 6, "year": np.repeat(np.arange(6), 5), "dose": rng.normal(size=30)})
    return X, rng.poisson(np.exp(3 + 0.3 * X.dose + 0.4 * np.sin(X.year) + np.tile(rng.normal(0, 0.4, 5), 6)))


def spatial_model(scale=1.0):
    area = elgm.BYM2("area", elgm.Graph.from_edges(["ab", "bc", "cd", "de"]), sigma=elgm.HalfNormal(scale))
    eta = Intercept() + elgm.Linear("dose") + area + elgm.AR1("year", correlation=0.5)
    return Model(Poisson(exp(eta)), outputs={"risk": exp(area)})


def simple_fit(X=None, model=None, **arguments):
    default, y = counts()
    model = model or Model(Poisson(exp(Intercept() + IID("area"))))
    return elgm.EmpiricalBayes(model, **arguments).fit(default if X is None else X, y)


def reload(fit, folder, **arguments):
    elgm.save(fit, folder / "fit.elgm")
    return elgm.load(folder / "fit.elgm", **arguments)


def assert_same_draws(loaded, fit):
    pd.testing.assert_frame_equal(loaded.sample(20), fit.sample(20), check_exact=True)


def rewrite(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        record = json.loads(members.pop("fit.json"))
        change(record, members)
        for name, content in (members | {"fit.json": json.dumps(record)}).items():
            new.writestr(name, content)
    return target


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder, fitted = tmp_path_factory.mktemp("fits"), {}
    for name, arguments in ESTIMATORS.items():
        fitted[name] = getattr(elgm, name)(spatial_model(), random_state=3, **arguments).fit(*counts())
        elgm.save(fitted[name], folder / name)
    return folder, fitted


def test_every_public_estimator_and_block_can_be_saved():
    classes = {name: value for name in elgm.__all__ if inspect.isclass(value := getattr(elgm, name))}
    storable = catalogue.blocks() | catalogue.estimators()
    assert all(storable[name] is kind for name, kind in classes.items() if hasattr(kind, "_get_param_names"))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_loaded_fit_is_the_same_without_refitting(saved, name, monkeypatch):
    monkeypatch.setattr("elgm.estimators.base.find_optimum", None)
    fit, loaded, (X, y) = saved[1][name], elgm.load(saved[0] / name), counts()
    assert set(vars(loaded)) - {"metadata_"} == set(vars(fit))
    assert (repr(loaded), str(loaded.model)) == (repr(fit), str(fit.model))
    for result in ("log_evidence_", "log_laplace_", "converged_", "verdict_", "warnings_", "diagnostics_", "solver_"):
        assert getattr(loaded, result, None) == getattr(fit, result, None)
    assert_same_draws(loaded, fit)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary(), check_exact=True)
    pd.testing.assert_frame_equal(loaded.X_fit_, X)
    later = X.assign(year=X.year + 3)
    np.testing.assert_array_equal(loaded.predict(later, True, n_draws=50), fit.predict(later, True, n_draws=50))
    assert loaded.score(X, y) == fit.score(X, y)


def test_another_process_gets_the_same_draws(saved, tmp_path):
    code = "import sys, elgm, numpy\nnumpy.save(sys.argv[1], [elgm.load(p).sample(30) for p in sys.argv[2:]])"
    subprocess.run([sys.executable, "-c", code, tmp_path / "draws", *(saved[0] / n for n in ESTIMATORS)], check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "draws.npy"), [fit.sample(30) for fit in saved[1].values()])


@pytest.mark.parametrize("name", ["aghq", "nuts"])
def test_files_of_version_1_still_open(name):
    """These files were written by release 0.1.0, with what that release's fit said. Never make them again."""
    fit = elgm.load(KEPT / f"{name}-version-1.elgm")
    expected = fit.metadata_["summary"]
    pd.testing.assert_frame_equal(fit.summary()[expected.columns], expected, rtol=1e-6, atol=1e-8)
    # A later release may make other draws from the same posterior, so this allows for Monte Carlo error.
    np.testing.assert_allclose(fit.predict(n_draws=200), fit.metadata_["prediction"], rtol=0.05)


@pytest.mark.parametrize("path", sorted((KEPT / "version-2").iterdir()), ids=lambda path: path.stem)
def test_files_of_version_2_still_open(path):
    """There is one for each block, and each kind of posterior, that version 1 lacks. Never make them again."""
    fit = elgm.load(path)
    found, expected = fit.summary(), fit.metadata_["summary"]
    assert list(found.index) == list(expected.index)
    assert (abs(found[list(expected)] - expected).max(axis=1) < 0.1 * expected["sd"]).all()


@pytest.mark.parametrize("file", ["aghq-version-1.elgm", "version-2/reweighted.elgm"])
def test_the_names_in_each_version_still_build(file):
    """The record lists every block of its release, with all its arguments."""
    for kind, arguments in elgm.load(KEPT / file).metadata_["constructors"].items():
        assert kind in catalogue.blocks() | catalogue.estimators()
        assert set(arguments) <= set(inspect.signature(getattr(elgm, kind)).parameters)


@pytest.mark.parametrize("random_state", [None, np.random.default_rng(1), np.int64(4)])
def test_any_seed_is_kept(random_state, tmp_path):
    fit = simple_fit(random_state=random_state)
    assert_same_draws(reload(fit, tmp_path), fit)


def test_arrays_two_responses_and_no_hyperparameters(tmp_path):
    eta = Intercept() + elgm.Linear([0])
    model = Model(elgm.NestedBinomial(elgm.expit(eta), elgm.expit(-eta), 20))
    fit = elgm.AGHQ(model).fit(np.array([[0.0], [1.0], [2.0]], "float32"), [[5, 3], [9, 4], [14, 4]])
    np.testing.assert_array_equal(reload(fit, tmp_path).predict([[3.0]]), fit.predict([[3.0]]))


def test_the_model_is_saved_as_it_was_fitted(tmp_path):
    fit = simple_fit().set_params(model__area__sigma=5.0)
    loaded = reload(fit, tmp_path)
    assert_same_draws(loaded, fit)
    assert clone(loaded).fit(*counts()).log_evidence_ == fit.log_evidence_


def test_a_library_function_is_saved_by_name(tmp_path):
    fit = simple_fit(model=Model(Poisson(exp(Intercept() + elgm.apply(anp.tanh, elgm.Linear("dose"))))))
    assert_same_draws(reload(fit, tmp_path), fit)


class Normal(elgm.Normal):
    """The user's own, under the name of one of ours."""


@pytest.mark.parametrize(
    ("eta", "part"),
    [
        (elgm.apply(lambda x: 2 * x, Intercept()), "the function <lambda>"),
        (Intercept(Normal(0, 9)), "the class Normal"),
    ],
)
def test_parts_of_the_users_own_must_be_passed(eta, part, tmp_path):
    fit = simple_fit(model=Model(Poisson(exp(eta))))
    with pytest.raises(ValueError, match=f"uses {part}.*model="):
        reload(fit, tmp_path)
    assert_same_draws(reload(fit, tmp_path, model=fit.model), fit)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (spatial_model(scale=1.001), "log density"),
        (Model(Poisson(exp(Intercept()))), "parameter dose"),
        (Model(Poisson(exp(IID("herd")))), "no column 'herd'"),
    ],
)
def test_another_model_is_refused(saved, model, reason):
    with pytest.raises(ValueError, match=f"does not match.*{reason}"):
        elgm.load(saved[0] / "AGHQ", model=model)


def test_without_cholmod_the_posterior_is_the_same(saved, monkeypatch):
    pytest.importorskip("sksparse")
    monkeypatch.setattr("elgm.engine.linalg.cholmod.module", lambda: None)
    with pytest.warns(UserWarning, match="CHOLMOD"):
        summary = elgm.load(saved[0] / "AGHQ").summary()
    monkeypatch.undo()
    pd.testing.assert_frame_equal(summary, saved[1]["AGHQ"].summary(), rtol=1e-6)


def test_tables_keep_their_types(tmp_path):
    X = counts()[0]
    days = pd.date_range("2020-03-28", periods=30, tz="Africa/Blantyre")
    columns = {
        "ordered": pd.Categorical(X.area, list("edcbaz"), ordered=True),
        "bins": pd.cut(X.dose, 3),
        "small": X.year.astype("uint8"),
        "nullable": X.year.astype("Int32").mask(X.year == 2),
        "flag": (X.dose > 0).astype("boolean").mask(X.year == 1),
        "text": X.area.astype("string").mask(X.year == 1),
        "blank": X.area.mask(X.year == 1),
        "objects": X.area.astype(object),
        "mixed": [None, "=1+1 é", 1.5, (1, "a"), np.inf, decimal.Decimal("0.10")] * 5,
        "zoned": days,
        "plain": days.tz_localize(None),
        "dates": [datetime.date(2020, 1, 1 + i) for i in range(30)],
        "months": pd.period_range("2020-01", periods=30, freq="M"),
        "gaps": pd.to_timedelta(X.year, unit="D"),
    }
    X = X.assign(**columns).set_index(["ordered", "small"], drop=False).rename(columns={"gaps": 7, "plain": "zoned"})
    pd.testing.assert_frame_equal(reload(simple_fit(X), tmp_path).X_fit_, X, check_exact=True)


def test_a_column_of_objects_is_emptied_only_if_unused(tmp_path):
    X = counts()[0].assign(shape=[frozenset(area) for area in counts()[0].area])
    with pytest.warns(UserWarning, match="'shape' holds objects"):
        assert reload(simple_fit(X), tmp_path).X_fit_["shape"].isna().all()
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="would not load.*'shape'"):
        elgm.save(simple_fit(X, Model(Poisson(exp(IID("shape"))))), tmp_path / "used")
    assert not (tmp_path / "used").exists()


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary() | st.dates()
NESTED = st.recursive(
    SCALARS, lambda x: st.lists(x) | st.tuples(x, x) | st.dictionaries(st.sampled_from(["array", "part", 1, None]), x)
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(NESTED)
def test_plain_values_come_back(value):
    assert repr(decode(json.loads(json.dumps(encode(value, []), allow_nan=False)), [])) == repr(value)


def test_a_newer_version_is_refused(saved, tmp_path):
    path = rewrite(saved[0] / "AGHQ", tmp_path / "new", lambda record, _: record.update(version=archive.VERSION + 1))
    with pytest.raises(ValueError, match="Upgrade elgm"):
        elgm.load(path)


def test_damage_is_reported_or_harmless(saved, tmp_path):
    content, path, rng = (saved[0] / "EmpiricalBayes").read_bytes(), tmp_path / "bad", np.random.default_rng(0)
    for broken in (b"", b"a,b\n", content[:-30], content[: len(content) // 2], pickle.dumps({})):
        path.write_bytes(broken)
        with pytest.raises(ValueError, match="bad is damaged"):
            elgm.load(path)
    for position in rng.integers(len(content), size=30):
        path.write_bytes(content[:position] + bytes([content[position] ^ 0xFF]) + content[position + 1 :])
        try:
            loaded = elgm.load(path)
        except ValueError as error:
            assert "bad is damaged" in str(error)
        else:
            assert_same_draws(loaded, saved[1]["EmpiricalBayes"])


def as_npy(values):
    stream = io.BytesIO()
    np.save(stream, values)
    return stream.getvalue()


@pytest.mark.parametrize(
    "change",
    [
        lambda record, _: record.update(estimator="load"),
        lambda record, _: record.update(version="1"),
        lambda record, _: record["content"].pop("seed"),
        lambda record, _: record["model"][0].update(kind="save"),
        lambda record, _: next(p for p in record["model"] if p["kind"] == "apply")["arguments"].update(function="load"),
        lambda _, members: members.pop("arrays/3.npy"),
        lambda _, members: members.update({"arrays/0.npy": as_npy(np.array([{}], dtype=object))}),
        lambda _, members: members.update({"arrays/6.npy": as_npy(np.zeros(1))}),
    ],
)
def test_only_known_names_and_numbers_are_read(saved, tmp_path, change):
    with pytest.raises(ValueError, match="damaged"):
        elgm.load(rewrite(saved[0] / "AGHQ", tmp_path / "odd", change))


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch, failure):
    def fail(descriptor):
        raise failure

    elgm.save(saved[1]["AGHQ"], tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        elgm.save(saved[1]["NUTS"], tmp_path / "fit")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_what_cannot_be_saved_is_refused(saved, tmp_path):
    fit = saved[1]["AGHQ"]
    (tmp_path / "data.csv").write_text("a,b\n")
    for target, error in (("data.csv", FileExistsError), (".", FileExistsError), ("no/fit", FileNotFoundError)):
        with pytest.raises(error):
            elgm.save(fit, tmp_path / target)
    with pytest.raises(NotFittedError):
        elgm.save(clone(fit), tmp_path / "fit")
    with pytest.raises(ValueError, match="not a Model"):
        elgm.save(fit.model, tmp_path / "fit")
    with pytest.raises(ValueError, match="type object in its metadata"):
        elgm.save(fit, tmp_path / "fit", metadata={"x": object()})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["a,b\n"]
