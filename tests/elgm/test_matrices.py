"""Determinants, factors and series, against SciPy and autograd."""

import autograd.numpy as anp
import numpy as np
import pytest
from scipy import sparse, special, stats

from elgm.matrices import log_determinant, multivariate_normal_log_density
from elgm.series import log_wright
from tests.elgm.oracles import compiled

PLACES = np.array([0.0, 0.4, 1.1, 1.3, 2.9])
DISTANCE = abs(PLACES[:, None] - PLACES)
LINKS = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(5, 5))


def value_of(function, x):
    return compiled(lambda z: anp.sum(function(z)), 0, len(x)).value(np.zeros(0), np.array(x))


def test_a_log_determinant_is_numpys():
    def function(x):
        return log_determinant([x[0], x[1]], [sparse.eye_array(5), LINKS])

    expected = np.linalg.slogdet(0.3 * np.eye(5) + 2 * LINKS.toarray())[1]
    assert [value_of(function, [0.3, 2.0]), function([0.3, 2.0])] == pytest.approx([expected] * 2)
    assert np.isnan([value_of(function, [-1.0, 2.0]), function([-1.0, 2.0])]).all()


def test_a_dense_normal_density_is_scipys():
    def function(x):
        return multivariate_normal_log_density(np.sin(DISTANCE[:2]), x[0] * anp.exp(-DISTANCE / x[1]))

    expected = stats.multivariate_normal(cov=0.3 * np.exp(-DISTANCE / 2)).logpdf(np.sin(DISTANCE[:2])).sum()
    assert [value_of(function, [0.3, 2.0]), function([0.3, 2.0]).sum()] == pytest.approx([expected] * 2)


@pytest.mark.parametrize(("u", "a"), [(-3.0, 0.5), (2.0, 1.0), (4.0, 3.0)])
def test_the_series_is_wrights_function(u, a):
    expected = u + np.log(a * special.wright_bessel(a, 1 + a, np.exp(u)))
    assert [value_of(lambda x: log_wright(x[0], x[1]), [u, a]), log_wright(u, a)] == pytest.approx([expected] * 2)
