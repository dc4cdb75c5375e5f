"""Effective sample size and R-hat, as Vehtari and others (2021) define them, in NumPy.

The public functions take draws of shape (series, chains, steps), where a series is one scalar
quantity. They return one number for each series.
"""

from __future__ import annotations

import numpy as np


def effective_size(draws: np.ndarray) -> np.ndarray:
    """Return the effective sample size of the mean, by Geyer's initial monotone sequence.

    The effective size of a constant series is its number of draws.
    """
    from scipy import fft

    halves = _halves(draws)
    steps, count = halves.shape[2], halves[0].size
    means = halves.mean(2, keepdims=True)
    size = fft.next_fast_len(2 * steps, real=True)
    spectra = fft.rfft(halves - means, size)
    covariances = fft.irfft((spectra.real**2 + spectra.imag**2).mean(1), size)[:, :steps] / steps
    within, pooled = (
        covariances[:, :1] * steps / (steps - 1),
        covariances[:, :1] + means.var(1, ddof=1),
    )
    correlations = 1 - (within - covariances) / np.where(pooled > 0, pooled, 1)
    correlations[:, 0] = 1
    pairs = correlations[:, : steps - 1 : 2] + correlations[:, 1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs, 1), 0).sum(1) - 1
    # The first correlation after the cut-off is still added if it is positive. Otherwise the
    # effective size of a chain with alternating correlations would be overstated.
    first_left_out = np.take_along_axis(correlations, 2 * (pairs <= 0).argmax(1)[:, None], 1)[:, 0]
    time += np.where((pairs <= 0).any(1), np.maximum(first_left_out, 0), 0)
    return np.where(pooled[:, 0] > 0, count / np.maximum(time, 1 / np.log10(count)), count)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Return the rank-normalised split R-hat.

    It is the larger of two values: one for the draws, and one for their distances from the median.
    """
    halves = _halves(draws)
    distances = np.abs(halves - np.median(halves, (1, 2), keepdims=True))
    return np.maximum(*(_between_and_within(_normal_scores(x)) for x in (halves, distances)))


def split_r_hat(draws: np.ndarray) -> np.ndarray:
    return _between_and_within(_halves(draws))


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], 1)


def _between_and_within(chains: np.ndarray) -> np.ndarray:
    """Return R-hat, from the variances between and within these chains."""
    between, within = chains.mean(2).var(1, ddof=1), chains.var(2, ddof=1).mean(1)
    with np.errstate(all="ignore"):
        return np.sqrt(1 + np.where(between > 0, between / within - 1 / chains.shape[2], 0))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Replace each draw by the normal quantile of its rank. Equal draws share their mean rank."""
    from scipy.special import ndtri

    # scipy.stats.rankdata gives the same ranks, but its import takes a fifth of a short run's time.
    rows = draws.reshape(len(draws), -1)
    order, count = np.argsort(rows), rows.shape[1]
    places, ordered = np.arange(count, dtype=np.int32), np.take_along_axis(rows, order, 1)
    begins = np.pad(ordered[:, 1:] != ordered[:, :-1], [(0, 0), (1, 0)], constant_values=True)
    first = np.maximum.accumulate(np.where(begins, places, 0), 1)
    ends = np.where(np.roll(begins, -1, 1), places, count)
    last = np.minimum.accumulate(ends[:, ::-1], 1)[:, ::-1]
    by_twice_the_rank = ndtri((np.arange(2 * count - 1) / 2 + 5 / 8) / (count + 1 / 4))
    scores = np.empty(rows.shape)
    np.put_along_axis(scores, order, by_twice_the_rank[first + last], 1)
    return scores.reshape(draws.shape)
