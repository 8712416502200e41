"""The measures of one posterior against another, on draws whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from elgm import EmpiricalBayes, Gaussian, Intercept, Model, Normal, diagnostics

SCORES = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
REFERENCE = pd.DataFrame({"u[a]": SCORES, "u[b]": SCORES, "slope": SCORES})


def test_moment_errors_by_block():
    draws = (REFERENCE * [1, 1, 2] + [3, -4, 0]).iloc[:, ::-1]
    table = diagnostics.moment_errors(draws, REFERENCE)
    assert list(table.index) == ["u", "slope", "all"]
    expected = [[2, 12.5**0.5, 3.5, 0, 0], [1, 0, 0, 1, 1], [3, (25 / 3) ** 0.5, 7 / 3, 3**-0.5, 1 / 3]]
    np.testing.assert_allclose(table, expected, atol=1e-3)
    assert diagnostics.moment_errors(draws.drop(columns="slope"), REFERENCE, "u").loc["all", "mean_mae"] == 3.5


def test_ks_and_anderson_darling_have_the_closed_form():
    draws = REFERENCE.assign(slope=SCORES + 1, **{"u[b]": np.where(abs(SCORES) > 1.9, 3 * SCORES, SCORES)})
    table = diagnostics.distances(draws, REFERENCE, by_block=False)
    np.testing.assert_allclose(table["ks"], [0, stats.norm.cdf(-1.9), 2 * stats.norm.cdf(0.5) - 1], atol=2e-3)
    # The raw statistic for two samples of n is n / 2 times the integral of (F - G)^2 / (H (1 - H)) dH, with H their
    # mean. Under the null it has mean 1 and variance 2 (pi^2 - 9) / 3.
    x = np.linspace(-6, 7, 2001)
    f, g = stats.norm.cdf(x), stats.norm.cdf(x - 1)
    raw = 500 * np.trapezoid((f - g) ** 2 / ((f + g) / 2 * (1 - (f + g) / 2)), (f + g) / 2)
    assert table.loc["slope", "ad"] == pytest.approx((raw - 1) / np.sqrt(2 * (np.pi**2 - 9) / 3), rel=0.01)
    np.testing.assert_allclose(diagnostics.distances(draws, REFERENCE).loc["u", "ks"], table["ks"][:2].mean())
    assert diagnostics.distances(0 * REFERENCE, 0 * REFERENCE).loc["all", "ks"] == 0


def test_mmd_of_two_normals_has_the_closed_form():
    width = 2 * stats.chi2.median(1)
    exact = np.sqrt(2 * (1 - np.exp(-1 / (width + 4))) / np.sqrt(1 + 4 / width))
    assert diagnostics.mmd(REFERENCE + 1, REFERENCE, "slope") == pytest.approx(exact, rel=5e-3)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(seed=st.integers(0, 99), scale=st.floats(1e-3, 1e3), shift=st.floats(-1e4, 1e4))
def test_distances_ignore_units_and_order(seed, scale, shift):
    rng = np.random.default_rng(seed)
    first, second = (pd.DataFrame(rng.normal(size=(rows, 2)), columns=["a", "b"]) for rows in (30, 50))
    moved = (scale * first + shift).iloc[::-1, ::-1], scale * second + shift
    assert diagnostics.mmd(*moved) == pytest.approx(diagnostics.mmd(first, second), rel=1e-5)
    np.testing.assert_allclose(diagnostics.distances(*moved), diagnostics.distances(second, first))


def test_mmd_sees_a_correlation_that_the_marginals_hide():
    shuffled = REFERENCE.apply(np.random.default_rng(0).permutation)
    assert diagnostics.distances(shuffled, REFERENCE).loc["all", "ks"] == 0
    assert diagnostics.mmd(shuffled, REFERENCE) > 0.2 > 1e-6 > diagnostics.mmd(REFERENCE, REFERENCE)


def test_fits_stand_for_their_draws():
    model = Model(Gaussian(Intercept(Normal(0, 1)), sigma=1.0))
    low, high = (EmpiricalBayes(model, random_state=y).fit(np.zeros((1, 1)), [y]) for y in (0, 2))
    assert diagnostics.moment_errors(high, low.summary()).loc["all", "mean_rmse"] == pytest.approx(1)
    above = stats.norm.sf(1, [1, 0], 0.5**0.5)
    np.testing.assert_allclose(diagnostics.exceedance(high, low, 1.0), [[*above, above[0] - above[1]]], atol=0.025)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (REFERENCE.drop(columns="slope"), "fit lacks 'slope'"),
        (REFERENCE.assign(slope=np.nan), "missing or infinite value for 'slope'"),
        (REFERENCE.assign(slope="high"), "fit must hold only numbers"),
        (REFERENCE.iloc[:1], "at least 2 draws"),
        (REFERENCE.iloc[:, [0, 1, 2, 2]], "'slope' twice"),
        (REFERENCE.to_numpy(), "DataFrame of draws"),
    ],
)
def test_unusable_draws_are_refused(draws, message):
    for measure in (diagnostics.moment_errors, diagnostics.distances, diagnostics.mmd):
        with pytest.raises(ValueError, match=message):
            measure(draws, REFERENCE)
    with pytest.raises(ValueError, match=message):
        diagnostics.exceedance(draws, REFERENCE, 0)
