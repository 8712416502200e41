"""Formula and Linear: their design matrices against formulaic's own, what they remember, and what they refuse."""

import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest

import elgm
from elgm import Column, EmpiricalBayes, Flat, Formula, Gaussian, Intercept, Linear, Model
from elgm.model.model import bind
from tests.elgm.test_storage import reload, rewrite

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {
        "x": RNG.uniform(1, 9, 36),
        "k": np.arange(36) % 4 * 10,
        "arm": list("bca") * 12,
        "sex": pd.Categorical(np.repeat(["m", "f"], 18), ["m", "f"]),
        "flag": np.arange(36) % 5 == 0,
        "body mass": RNG.normal(70, 9, 36),
    },
    index=range(100, 136),
)
Y = RNG.normal(size=36) + X["x"]


def design(effect, new=X, table=X):
    """The block's matrix in `new`, after it has learnt from `table`."""
    binding = bind(Model(Gaussian(effect, 1.0)), table, observed=False)
    [(name, block)] = binding.structure.effects.items()
    matrix = block._design(binding.layouts[name], elgm.tables.Tables(new)[None]) @ np.eye(binding.parameters.n_latent)
    return pd.DataFrame(matrix, columns=binding.parameters.latent_names)


@pytest.mark.parametrize(
    "text",
    [
        "1",
        "arm * sex + x",
        "0 + arm:sex",
        "arm / x - 1",
        "(arm + x + sex) ** 2",
        "C(k) + flag + 2:x",
        "C(arm, Treatment('c')) + C(k, contr.sum)",
        "C(arm, levels=['c', 'a', 'b'])",
        "np.log(x) + I(x ** 2) + {x / 2 + k} + I((x > 3) & (arm == 'a'))",
        "scale(x):arm + center(np.sqrt(k))",
        "poly(x, 3) + bs(`body mass`, df=4)",
        "cr(x, df=4, constraints='center')",
    ],
)
def test_a_design_is_formulaics_in_new_rows_too(text):
    spec, new = formulaic.model_matrix(text, X).model_spec, X.iloc[[7, 2, 30]]
    for table in (X, new):
        np.testing.assert_allclose(design(Formula(text), table), spec.get_model_matrix(table).astype(float), atol=1e-12)
    names = [name.replace("Intercept", "intercept").replace("`", "") for name in spec.column_names]
    assert list(design(Formula(text))) == names


@pytest.mark.parametrize(
    "written, meant",
    [
        ("~ I(k^2 + 1)", "I(k * k + 1)"),
        ("factor(k) + Q('body mass')", "C(k) + `body mass`"),
        ("ns(x, df=3)", "cr(x, df=3, constraints='center')"),
        ("x +\n  arm", "x + arm"),
    ],
)
def test_rs_spellings(written, meant):
    np.testing.assert_array_equal(design(Formula(written)), design(Formula(meant)))


def test_a_formula_without_its_intercept_keeps_its_contrasts():
    assert list(design(Formula("arm", intercept=False, name="zero"))) == ["zero[arm[T.b]]", "zero[arm[T.c]]"]


def test_linear_codes_categories_as_a_formula_does():
    table = X.assign(k=pd.Categorical(X["k"], [30, 20, 10, 0, 99]))
    expected = design(Formula("arm + k + sex + x", intercept=False), table=table)
    assert list(expected)[2:5] == ["k[T.20]", "k[T.10]", "k[T.0]"]
    pd.testing.assert_frame_equal(design(Linear(["arm", "k", "sex", "x"]), table=table), expected)


def test_linear_takes_expressions_in_columns(tmp_path):
    assert list(design(Linear(Column("x") ** 2))) == ["x ** 2"]
    eta = Intercept(Flat()) + Linear({"square": Column("x") ** 2}, Flat()) + Linear(("x",), Flat())
    fit = reload(EmpiricalBayes(Model(Gaussian(eta))).fit(X, Y), tmp_path)
    np.testing.assert_allclose(fit.summary()["mode"][["square", "x", "intercept"]], np.polyfit(X["x"], Y, 2))


@pytest.mark.parametrize("effect, n_levels", [(Linear("x"), 1), (Formula("0 + x"), 36)])
def test_numbers_in_text_are_not_read_in_silence(effect, n_levels):
    with pytest.warns(UserWarning, match="column 'x' is text"):
        assert design(effect, X.astype({"x": str}), X.astype({"x": str})).shape[1] == n_levels


@pytest.mark.parametrize(
    "effect, new, advice",
    [
        (Formula("arm"), X.assign(arm=["a", "z"] * 18), "column 'arm', row 101: the value 'z' is a new level"),
        (Linear("arm"), X.assign(arm="z"), "column 'arm', row 100: the value 'z' is a new level"),
        (Formula("C(k)"), X.assign(k=5), "column 'k', row 100: the value 5 is a new level"),
        (Formula("x"), X.assign(x="high"), "column 'x', row 100.*not a number"),
        (Formula("x * arm"), X.assign(x=X["x"].mask(X.index == 104)), "column 'x', row 104.*missing"),
        (Formula("scale(log(k))"), X, r"column 'log\(k\)', row 100.*not finite"),
        (Formula("bs(x, df=4)"), X.assign(x=X["x"] + 99 * (X.index == 103)), "row 103.*spline's range"),
        (Formula("dose"), X, "no column 'dose'"),
        (Formula("log(arm)"), X, "arm is not one column of numbers"),
        (Formula("y ~ x"), X, "pass it as y"),
        (Formula("x + (1 | arm)"), X, "IID or Correlated"),
        (Formula("(1 + x | arm)"), X, "IID or Correlated"),
        (Formula("x + offset(log(k))"), X, "offset outside"),
        (Formula("x + + * k"), X, "Cannot read the formula"),
        (Formula("0"), X, "no coefficient"),
        (Formula(["x"]), X, "takes text"),
        (Intercept() + Formula("x"), X, "Formula has one already"),
        (Linear(Column("x") * Intercept()), X, "cannot hold Intercept"),
        (Linear(elgm.log("k")), X, r"log\(k\), row 100"),
    ],
)
def test_refusals(effect, new, advice):
    with pytest.raises(ValueError, match=advice):
        design(effect, new)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("formula") / "fit.elgm"
    elgm.save(EmpiricalBayes(Model(Gaussian(Formula("scale(x) + arm")))).fit(X, Y), path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "open('ran', 'w')",
        "{__import__('pathlib').Path('ran').touch()}",
        "x + I(x.tofile('ran'))",
        "np.savetxt('ran', x)",
        "scale(open('ran', 'w')) ~ x",
        "scale(x, center=open('ran', 'w'))",
        "C(arm, levels=[open('ran', 'w') for _ in [1]])",
        "(lambda: open('ran', 'w'))()",
        "I(`x`.tofile(f'ran'))",
        "scale(x, **{'_state': open('ran', 'w')})",
    ],
)
def test_a_formula_in_a_file_runs_no_code(text, saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("formulaic.utils.stateful_transforms.eval", pytest.fail, raising=False)
    path = rewrite(saved, tmp_path / "edited", lambda record, _: record["model"][0]["arguments"].update(text=text))
    with pytest.raises(ValueError, match="formula"):
        elgm.load(path)
    assert not (tmp_path / "ran").exists()


def test_only_a_formula_imports_formulaic():
    code = (
        "import sys, elgm, elgm.storage.catalogue as c; c.blocks(); c.estimators(); elgm.Formula('x');"
        "assert not {'formulaic', 'polars', 'shapely'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
