"""Textbook formulas in NumPy and mpmath, which share no code with the package."""

import mpmath
import numpy as np
import torch
from scipy import stats


def skewed(n, num_members, d, seed=0):
    """Correlated, clearly non-Gaussian ensembles."""
    rng = np.random.default_rng(seed)
    mixing = np.eye(d) + rng.normal(size=(n, d, d)) / (2 * np.sqrt(d))
    return torch.from_numpy(rng.gamma(2.0, size=(n, num_members, d)) @ mixing)


def normal(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).normal(size=shape))


def log_density(members, observed, noise_sd=0.0):
    """log N(observed | sample mean, sample covariance + diag(noise_sd²)) for one ensemble."""
    members, d = np.asarray(members), members.shape[1]
    covariance = np.cov(members.T).reshape(d, d) + np.eye(d) * np.asarray(noise_sd) ** 2
    return stats.multivariate_normal(members.mean(0), covariance).logpdf(np.asarray(observed))


def precise_log_density(members, observed, noise_sd):
    """As `log_density`, with enough digits for any conditioning in these tests."""
    with mpmath.workdps(250):
        x, count = mpmath.matrix(members.tolist()), len(members)
        mean = mpmath.ones(1, count) * x / count
        anomalies = x - mpmath.ones(count, 1) * mean
        noise = mpmath.diag([mpmath.mpf(sd) ** 2 for sd in noise_sd.tolist()])
        covariance = anomalies.T * anomalies / (count - 1) + noise
        gap = mpmath.matrix(observed.tolist()) - mean.T
        distance = (gap.T * mpmath.lu_solve(covariance, gap))[0]
        return float(-(mpmath.log(mpmath.det(2 * mpmath.pi * covariance)) + distance) / 2)


def kalman_update(states, predicted, observed, noise_covariance):
    """The Kalman filter's mean and covariance, from one ensemble's sample moments."""
    states, predicted, p = np.asarray(states), np.asarray(predicted), states.shape[1]
    joint = np.cov(np.hstack([states, predicted]).T)
    gain = np.linalg.solve(joint[p:, p:] + np.asarray(noise_covariance), joint[p:, :p]).T
    mean = states.mean(0) + gain @ (np.asarray(observed) - predicted.mean(0))
    return mean, joint[:p, :p] - gain @ joint[p:, :p]


def stochastic_ienki(members, observed, epsilon, rng, may_skip=lambda members: False, steps=100):
    """The paper's direct estimate for one ensemble, on its geometric schedule."""
    d, growth = len(observed), 2 * np.log(members.std(0, ddof=1).mean() / epsilon)
    total = temperature = 0.0
    for step in range(1, steps + 1):
        is_last = step == steps or may_skip(members)
        following = 1.0 if is_last else np.expm1(growth * step / steps) / np.expm1(growth)
        gamma, temperature = 1 / (following - temperature), following
        covariance = np.cov(members.T)
        predicted = covariance + gamma * epsilon**2 * np.eye(d)
        gap = observed - members.mean(0)
        total -= (gap @ np.linalg.solve(predicted, gap) + np.linalg.slogdet(predicted)[1]) / 2
        total += d / 2 * np.log(gamma * epsilon**2)
        if is_last:
            return total - d / 2 * np.log(2 * np.pi * epsilon**2)
        perturbed = members + np.sqrt(gamma) * epsilon * rng.normal(size=members.shape)
        members = members + (observed - perturbed) @ np.linalg.solve(predicted, covariance)
