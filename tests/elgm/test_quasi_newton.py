import numpy as np
import pytest

from elgm.inference.laplace.quasi_newton import QuasiNewton


def start(size, has_units=False, measured=False):
    return QuasiNewton(np.eye(size), np.full(size, has_units), measured)


@pytest.mark.parametrize("measured", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_estimate_is_positive_definite_and_explains_the_last_step(seed, measured):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((6, 6))
    curvature, quasi_newton = root @ root.T + np.eye(6), start(6, measured=measured)
    for move in rng.standard_normal((10, 6)):
        quasi_newton.learn(move, curvature @ move)
        np.testing.assert_allclose(quasi_newton.covariance @ curvature @ move, move, atol=1e-9)
        assert np.linalg.eigvalsh(quasi_newton.covariance).min() > 0


def test_one_step_finds_scales_that_differ_widely():
    curvature, quasi_newton = np.array([1e-6, 1.0, 1e6]), start(3, has_units=True)
    quasi_newton.learn(np.ones(3), curvature)
    sd = curvature**-0.5
    np.testing.assert_allclose(quasi_newton.covariance / np.outer(sd, sd), np.eye(3), atol=1e-9)


def test_a_hyperparameter_that_has_not_moved_still_can():
    quasi_newton = start(2)
    quasi_newton.learn(np.array([1.0, 0.0]), np.array([5.0, 0.0]))
    np.testing.assert_allclose(quasi_newton.covariance, np.diag([0.2, 1.0]))


def test_steps_lengthen_where_the_density_curves_upwards():
    quasi_newton = start(2)
    quasi_newton.learn(np.ones(2), -np.ones(2))
    np.testing.assert_array_equal(quasi_newton.covariance, 2 * np.eye(2))
