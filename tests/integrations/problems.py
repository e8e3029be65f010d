"""A linear Gaussian problem whose posterior is known, in the forms that the tests need."""

import math

import torch
from torch.distributions import MultivariateNormal

from torch_enkiabc import Estimate, IEnKIABC, LikelihoodEstimator

NOISE = 0.5
PRIOR = MultivariateNormal(torch.zeros(2), torch.eye(2))
X_O = torch.tensor([1.0, -0.5])


def simulator(theta):
    return theta + NOISE * torch.randn_like(theta)


def kalman(simulator=simulator, **options):
    return IEnKIABC(simulator, **{"epsilon": 0.01, "shifter": "square_root", **options})


def exact_posterior(x):
    """For trials `(..., trials, 2)`, or one observation `(2,)`."""
    x = torch.atleast_2d(x)
    precision = 1 + x.shape[-2] / NOISE**2
    return MultivariateNormal(x.sum(-2) / NOISE**2 / precision, torch.eye(2) / precision)


def assert_moments(draws, mean, sd, ess=None):
    """Within four Monte Carlo errors. By default, the draws count as half independent."""
    error = 4 / (len(draws) / 2 if ess is None else ess) ** 0.5
    assert ((draws.mean(0) - mean).abs() < error * sd).all(), (draws.mean(0), mean)
    assert ((draws.std(0) / sd - 1).abs() < error / math.sqrt(2)).all(), (draws.std(0), sd)


def assert_follows(draws, distribution):
    assert_moments(draws, distribution.mean, distribution.stddev)


class NoisyGaussian(LikelihoodEstimator):
    """N(x | θ, NOISE²) times log-normal noise of mean one: exactly unbiased, and cheap."""

    def __init__(self, noise=0.0):
        super().__init__(num_simulations=1)
        self.noise, self.batch_sizes = noise, []

    def _estimate(self, theta, observed):
        self.batch_sizes.append(len(theta))
        trials = observed.reshape(len(theta), -1, theta.shape[1])
        exact = torch.distributions.Normal(theta.double()[:, None], NOISE).log_prob(trials)
        exact = exact.sum((1, 2))
        ones = torch.ones_like(exact, dtype=torch.int64)
        error = self.noise * torch.randn_like(exact) - self.noise**2 / 2
        return Estimate(exact + error, ones, 0 * ones, ones)
