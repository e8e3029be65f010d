"""Textbook filters for Lotka–Volterra at its true θ, which share no code with the package."""

from functools import cache

import numba
import numpy as np
from scipy import special, stats

from torch_enkiabc.models import lotka_volterra

DATA = lotka_volterra().x_o.double().numpy()


@numba.njit
def advance(counts, rng):
    """Gillespie's direct method, for the two time units between observations."""
    for row in counts:
        now = 0.0
        while row[0] < 10_000 and row[1] < 10_000 and row[0] + row[1] > 0:
            births, kills = row[0], 0.005 * row[0] * row[1]
            total = births + kills + 0.6 * row[1]
            now += rng.standard_exponential() / total
            if now > 2:
                break
            target = rng.random() * total
            if target < births:
                row[0] += 1
            elif target < births + kills:
                row[0], row[1] = row[0] - 1, row[1] + 1
            else:
                row[1] -= 1


@cache
def particle_log_likelihood(epsilon, size=10_000):
    """A bootstrap filter. At ε = 10 its SD is about 0.1."""
    rng, total = np.random.default_rng(0), 0.0
    counts = np.tile(DATA[0], (size, 1))
    for time, observed in enumerate(DATA):
        if time:
            advance(counts, rng)
        log_weights = stats.norm.logpdf(observed, counts, epsilon).sum(1)
        total += special.logsumexp(log_weights) - np.log(size)
        counts = rng.choice(counts, size, p=special.softmax(log_weights))
    return total


def kalman_log_likelihood(epsilon, rng, size=100):
    """The stochastic ensemble Kalman filter, with counts rounded at random."""
    counts, total = np.tile(DATA[0], (size, 1)), 0.0
    for time, observed in enumerate(DATA):
        if time:
            advance(counts, rng)
        covariance = np.cov(counts.T)
        predicted = covariance + epsilon**2 * np.eye(2)
        total += stats.multivariate_normal.logpdf(observed, counts.mean(0), predicted)
        perturbed = counts + epsilon * rng.normal(size=counts.shape)
        counts = counts + (observed - perturbed) @ np.linalg.solve(predicted, covariance)
        counts = np.floor(counts.clip(0) + rng.random(counts.shape))
    return total
