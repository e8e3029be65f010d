"""Every estimator, set up on one linear Gaussian problem whose likelihood is known."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

import torch_enkiabc as te

EPSILON = 1.0
THETA = [1.0, 0.75]
# Exact in float32, and integers, so that every way of writing them holds the same values.
X_O = [[1.0, -1.0], [2.0, -1.0], [1.0, -2.0]]
HOPELESS = [1000.0, 1.0]

_MEMORY = 0.5
_RADIUS = 2.0


class Autoregression(te.StateSpaceModel):
    """Two series x_t = x_{t−1} / 2 ± θ₁ + θ₂ u_t, from 0, at three times.

    A path fails where θ₁ > 100, and elsewhere with probability `failure_rate`.
    """

    num_inputs = 7

    def __init__(self, failure_rate=0.0, failed_value=math.nan):
        super().__init__([1, 2, 3])
        self.threshold, self.failed_value = float(stats.norm.ppf(failure_rate)), failed_value
        self.batch_sizes = []

    def initial(self, theta):
        return self._start(theta, torch.randn_like(theta[:, :1]))

    def transition(self, theta, state, start, end):
        return self._advance(theta, state, torch.randn_like(state))

    def transform(self, theta, u):
        states = [self._start(theta, u[:, :1])]
        for noise in u[:, 1:].split(2, 1):
            states.append(self._advance(theta, states[-1], noise))
        return torch.stack(states[1:], 1)

    def _start(self, theta, luck):
        self.batch_sizes.append(len(theta))
        fails = (theta[:, :1] > 100) | (luck < self.threshold)
        return torch.zeros_like(theta).masked_fill(fails, self.failed_value)

    def _advance(self, theta, state, noise):
        drift = torch.cat([theta[:, :1], -theta[:, :1]], 1)
        return _MEMORY * state + drift + theta[:, 1:] * noise


def _marginal(theta, x_o, noise_sd):
    """The distribution of the values that are not missing, and those values."""
    lags = np.subtract.outer(np.arange(3), np.arange(3))
    weights = np.tril(_MEMORY**lags)
    mean = np.outer(weights.sum(1), [theta[0], -theta[0]]).ravel()
    covariance = theta[1] ** 2 * np.kron(weights @ weights.T, np.eye(2)) + noise_sd**2 * np.eye(6)
    values = np.ravel(x_o)
    seen = ~np.isnan(values)
    return stats.multivariate_normal(mean[seen], covariance[seen][:, seen]), values[seen]


def gaussian_kernel(theta, x_o, noise_sd=EPSILON):
    distribution, values = _marginal(theta, x_o, noise_sd)
    return distribution.logpdf(values)


def ball_kernel(theta, x_o):
    """The mean density over the ball around the data, from 50,000 points in it."""
    distribution, values = _marginal(theta, x_o, 0.0)
    # Dropping two coordinates of a point on a sphere leaves a uniform point in the ball.
    sphere = np.random.default_rng(0).normal(size=(50_000, len(values) + 2))
    ball = (sphere / np.linalg.norm(sphere, axis=1, keepdims=True))[:, :-2]
    return np.log(distribution.pdf(values + _RADIUS * ball).mean())


def box_kernel(theta, x_o):
    """The same for the box around the data."""
    distribution, values = _marginal(theta, x_o, 0.0)
    box = np.random.default_rng(0).uniform(-EPSILON, EPSILON, (50_000, len(values)))
    return np.log(distribution.pdf(values + box).mean())


class Case(NamedTuple):
    estimator: str
    options: dict
    exact: Callable = gaussian_kernel
    bias: float = 0.06  # allowed in the log of the mean estimate, at 200 members

    def build(self, model=None, **options):
        model = model or Autoregression()
        options = {"num_simulations": 40, **self.options, **options}
        if self.estimator == "RareEventABC":
            return te.RareEventABC(model.transform, num_inputs=model.num_inputs, **options)
        return getattr(te, self.estimator)(model, **options)

    @property
    def is_black_box(self):
        return self.estimator not in ("RareEventABC", "ParticleFilter", "EnsembleKalmanFilter")


def _with_kernel(estimator, bias=Case._field_defaults["bias"], **options):
    return Case(estimator, {"epsilon": EPSILON, **options}, bias=bias)


_ienki = partial(_with_kernel, "IEnKIABC", num_targets=4)
_no_kernel = partial(gaussian_kernel, noise_sd=0.0)

CASES = {
    "ienki": _ienki(),
    "ienki-no-skipping": _ienki(skip_significance=None),
    "ienki-adaptive": _ienki(schedule="adaptive", skip_significance=None),
    "ienki-closed-form": _ienki(shifter="square_root"),
    "ienki-unbiased": _ienki(method="unbiased", shifter="square_root", skip_significance=None),
    "ienki-path": _ienki(method="path", shifter="adjustment", num_targets=8),
    "local": _with_kernel("LocalKalmanABC", bias=0.2),
    "local-stationary": _with_kernel("LocalKalmanABC", stationary=True, bias=0.2),
    "abc": _with_kernel("ABC", bias=0.0),
    "abc-uniform": Case("ABC", {"epsilon": _RADIUS, "kernel": "uniform"}, ball_kernel, bias=0.01),
    "synthetic": Case("SyntheticLikelihood", {}, _no_kernel, bias=0.12),
    "synthetic-unbiased": Case("SyntheticLikelihood", {"method": "unbiased"}, _no_kernel, 0.0),
    # Kernel estimates widen each of the six marginals.
    "semiparametric": Case("SyntheticLikelihood", {"method": "semiparametric"}, _no_kernel, 0.4),
    "rare-event": _with_kernel("RareEventABC", num_moves=1, bias=0.0),
    "particle-filter": _with_kernel("ParticleFilter", bias=0.0),
    "particle-filter-box": Case(
        "ParticleFilter", {"epsilon": EPSILON, "kernel": "box"}, box_kernel, 0.01
    ),
    "kalman-filter": _with_kernel("EnsembleKalmanFilter"),
    "kalman-filter-adjustment": _with_kernel("EnsembleKalmanFilter", shifter="adjustment"),
}
