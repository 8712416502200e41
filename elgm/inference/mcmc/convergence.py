"""Rank-normalised R-hat, and bulk and tail effective sample sizes (Vehtari and others 2021)."""

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from elgm.engine.arrays import Floats

_VALUES_PER_CHUNK = 250_000


class Convergence(NamedTuple):
    """One value of each for each parameter."""

    ess: Floats
    tail_ess: Floats
    rhat: Floats


def assess(chains: Floats) -> Convergence:
    """For an array of (chains, draws, parameters). A parameter that never moves has an ESS of 0 and infinite R-hat."""
    width = max(_VALUES_PER_CHUNK // (chains.shape[0] * chains.shape[1]), 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        parts = [_assess(np.moveaxis(chains[..., i : i + width], -1, 0)) for i in range(0, chains.shape[-1], width)]
    ess, tail_ess, rhat = np.concatenate(parts, axis=1)
    return Convergence(np.nan_to_num(ess), np.nan_to_num(tail_ess), np.where(np.isnan(rhat), np.inf, rhat))


def _assess(values: Floats) -> Floats:
    half = values.shape[-1] // 2
    split = np.ascontiguousarray(np.concatenate([values[..., :half], values[..., -half:]], axis=1))
    low, high = np.quantile(values, [0.05, 0.95], axis=(1, 2), keepdims=True)
    scores, median = _normal_scores(split), np.median(split, axis=(1, 2), keepdims=True)
    tail_ess = np.fmin(_ess((split <= low).astype(float)), _ess((split <= high).astype(float)))
    return np.array([_ess(scores), tail_ess, np.maximum(_rhat(scores), _rhat(_normal_scores(abs(split - median))))])


def _normal_scores(values: Floats) -> Floats:
    """The normal quantile of each value's rank among its parameter's. Ties share their mean rank."""
    flat = values.reshape(len(values), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    rises = np.diff(np.take_along_axis(flat, order, axis=1), axis=1, prepend=-np.inf, append=np.inf) > 0
    places = np.arange(count)
    first = np.maximum.accumulate(np.where(rises[:, :-1], places, 0), axis=1)
    last = np.minimum.accumulate(np.where(rises[:, 1:], places, count)[:, ::-1], axis=1)[:, ::-1]
    table = special.ndtri((np.arange(2 * count - 1) / 2 + 0.625) / (count + 0.25))
    scores = np.empty_like(flat)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.reshape(values.shape)


def _rhat(values: Floats) -> Floats:
    within, between = values.var(axis=2, ddof=1).mean(axis=1), values.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(1 - 1 / values.shape[2] + between / within)


def _ess(values: Floats) -> Floats:
    """By Geyer's initial monotone sequence of sums of two autocorrelations."""
    _, n_chains, length = values.shape
    means, padded = values.mean(axis=2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(values - means, padded)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    correlation[:, 0] = 1.0
    n_pairs = max((length - 1) // 2, 1)
    even = correlation[:, : 2 * n_pairs : 2]
    pairs = even + correlation[:, 1 : 2 * n_pairs : 2]
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    following = np.take_along_axis(even, kept.sum(axis=1, keepdims=True), axis=1)[:, 0]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(axis=1) - 1 + np.maximum(following, 0)
    return n_chains * length / np.maximum(time, 1 / np.log10(n_chains * length))
