"""Noise for new levels that adds little Monte Carlo error to a prediction."""

from functools import cached_property

import numpy as np

from elgm.engine.arrays import Floats

_FEWEST_DRAWS = 100
_MOST_DIRECTIONS = 600


class BalancedNoise(np.random.Generator):
    """Normal noise with exactly mean 0 and variance 1 over the draws, which are its first axis.

    As far as the number of draws allows, it is also exactly uncorrelated with `parameters` and with all earlier noise.
    A prediction that is linear in the noise then has its exact mean and sd.
    """

    def __new__(cls, rng: np.random.Generator, parameters: Floats) -> "BalancedNoise":
        return super().__new__(cls)

    def __init__(self, rng: np.random.Generator, parameters: Floats) -> None:
        super().__init__(rng.bit_generator)
        self._parameters, self._room = parameters, min(len(parameters) // 3, _MOST_DIRECTIONS)

    @cached_property
    def _taken(self) -> Floats:
        n_draws, size = self._parameters.shape
        return np.linalg.qr(np.hstack([np.ones((n_draws, 1)), self._parameters[:, : size * (size < self._room)]]))[0]

    def standard_normal(self, size: object = None) -> Floats:  # type: ignore[override]
        noise, n_draws = np.asarray(super().standard_normal(size)), len(self._parameters)  # type: ignore[call-overload]
        if noise.ndim != 3 or len(noise) != n_draws or n_draws < _FEWEST_DRAWS:
            return noise
        columns = noise.reshape(n_draws, -1)
        columns -= self._taken @ (self._taken.T @ columns)
        if self._taken.shape[1] + columns.shape[1] <= self._room:
            columns, triangle = np.linalg.qr(columns)
            columns *= np.sign(np.diag(triangle))
            self._taken = np.hstack([self._taken, columns])
        return (columns * n_draws**0.5 / np.linalg.norm(columns, axis=0)).reshape(noise.shape)
