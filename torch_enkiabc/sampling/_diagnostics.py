"""Effective sample sizes and R-hat of draws `(chains, draws, parameters)`.

R-hat and ESS are the rank-normalised, split-chain forms of Vehtari et al. (2021). Estimates of
autocorrelation are blind to a chain that barely moved, so every ESS is also capped by what the
draws would be worth if their distinct points were independent.
"""

import math
from collections.abc import Collection

import numpy as np
import torch

_MIN_DRAWS = 4


def effective_sample_size(draws: np.ndarray, discrete: Collection[int] = ()) -> np.ndarray:
    """A `discrete` parameter repeats its values by nature, which is no sign of sticking."""
    distinct = np.arange(draws[..., 0].size)
    return np.array(
        [
            _capped_ess(_normal_scores(x), distinct if index in discrete else x)
            for index, x in enumerate(np.moveaxis(draws, -1, 0))
        ]
    )


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of the values for location and for spread; infinite for draws that never move."""
    return np.array(
        [
            max(
                _split_r_hat(_normal_scores(x)), _split_r_hat(_normal_scores(abs(x - np.median(x))))
            )
            for x in np.moveaxis(draws, -1, 0)
        ]
    )


def multivariate_ess(draws: np.ndarray) -> float:
    """N (det posterior covariance / det asymptotic covariance)^(1/p), as in Vats et al. (2019).

    That is the geometric mean of the ESS along the directions that diagonalise both matrices.
    Batch means find the directions only, since short batches would flatter a slow chain.
    """
    chains, length, size = draws.shape
    centred = draws - draws.mean((0, 1))
    flat = (centred / np.maximum(centred.std((0, 1)), 1e-300)).reshape(-1, size)
    left, singular, _ = np.linalg.svd(flat, full_matrices=False)
    # A simplex, or a run with few distinct points, spans fewer dimensions than it has columns.
    white = left[:, singular > 1e-5 * singular[0]].reshape(chains, length, -1)
    if white.shape[-1] == 0:
        return 1.0
    batch = math.isqrt(length)
    means = white[:, : length // batch * batch].reshape(-1, batch, white.shape[-1]).mean(1)
    directions = white @ np.linalg.eigh(means.T @ means).eigenvectors
    sizes = [_capped_ess(x, draws[..., 0]) for x in np.moveaxis(directions, -1, 0)]
    return float(np.exp(np.log(sizes).mean()))


def longest_stay(chain: np.ndarray) -> int:
    """The most consecutive draws of `(draws, parameters)` at one point."""
    moves = np.flatnonzero((np.diff(chain, axis=0) != 0).any(-1))
    return int(np.diff(moves, prepend=-1, append=len(chain) - 1).max())


def _normal_scores(x: np.ndarray) -> np.ndarray:
    _, index, counts = np.unique(x, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2  # ties share their mean rank
    scores = torch.special.ndtri(torch.from_numpy((ranks - 3 / 8) / (x.size + 1 / 4)))
    return scores.numpy()[index].reshape(x.shape)


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _variances(halves: np.ndarray) -> tuple[float, float]:
    """The variance within chains, and the estimate that adds the variance between them."""
    length = halves.shape[1]
    within = halves.var(1, ddof=1).mean()
    return within, within * (length - 1) / length + halves.mean(1).var(ddof=1)


def _split_r_hat(x: np.ndarray) -> float:
    if x.shape[1] < _MIN_DRAWS:
        return math.inf
    within, total = _variances(_split(x))
    return math.sqrt(total / within) if within > 1e-20 else math.inf


def _capped_ess(x: np.ndarray, original: np.ndarray) -> float:
    repeats = np.unique(original, return_counts=True)[1].astype(float)
    cap = x.size**2 / np.square(repeats).sum()
    if x.shape[1] < _MIN_DRAWS or len(repeats) == 1:
        return min(cap, len(x))
    halves = _split(x)
    length = halves.shape[1]
    within, total = _variances(halves)
    spectrum = np.fft.rfft(halves - halves.mean(1, keepdims=True), 2 * length)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / length
    correlation = 1 - (within - covariance) / max(total, 1e-300)
    correlation[0] = 1
    # Geyer's rule: sums of neighbouring lags are positive and fall, until noise takes over.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2).sum(1)
    time = 2 * np.minimum.accumulate(pairs).clip(min=0).sum() - 1
    return min(cap, halves.size / max(time, 1.0))
