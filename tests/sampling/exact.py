"""Estimators with a known mean, so that the sampler's target is known exactly."""

import torch

from torch_enkiabc import Estimate, LikelihoodEstimator


class Exact(LikelihoodEstimator):
    """A given log-likelihood times log-normal noise of mean one, whose SD may depend on θ."""

    def __init__(self, log_likelihood, noise=0.0):
        super().__init__(num_simulations=1)
        self.exact, self.noise = log_likelihood, noise
        self.batches = []

    def _estimate(self, theta, observed):
        self.batches.append(theta)
        theta = theta.double()
        sd = self.noise(theta) if callable(self.noise) else self.noise
        value = self.exact(theta, observed)
        value = value + sd * torch.randn_like(value) - sd**2 / 2
        ones = torch.ones_like(value, dtype=torch.int64)
        return Estimate(value, ones, ones * 0, ones)


def gaussian(sd=1.0, noise=0.0):
    """x ~ N(θ, sd²)."""
    sd = torch.as_tensor(sd, dtype=torch.float64)
    return Exact(lambda theta, x: torch.distributions.Normal(theta, sd).log_prob(x).sum(-1), noise)


def assert_moments(run, mean, sd, sigmas=4.0):
    """Within Monte Carlo error, for a run with enough effective draws to make that a test."""
    draws = run.samples.flatten(0, 1).double()
    mean, sd = (torch.as_tensor(value, dtype=torch.float64) for value in (mean, sd))
    assert (run.ess > 150).all(), run.ess
    assert ((draws.mean(0) - mean).abs() < sigmas * sd / run.ess.sqrt()).all(), run.summary()
    # The error of an SD is 1/√(2n) for a Gaussian; 1/√n leaves room for skewed posteriors.
    assert ((draws.std(0) / sd - 1).abs() < sigmas / run.ess.sqrt()).all(), run.summary()
