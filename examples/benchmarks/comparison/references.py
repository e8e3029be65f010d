"""Reference posteriors by importance sampling, so that they owe nothing to our MCMC."""

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from torch_enkiabc import ParticleFilter
from torch_enkiabc.models import Task

from .problem import NUM_DRAWS


def resample(points: Tensor, log_weights: Tensor, size: int) -> Tensor:
    """Systematic resampling, which repeats only points that weigh over 1 / size; then shuffled."""
    weights = log_weights.double().softmax(0)
    effective_size = 1 / weights.square().sum()
    if not effective_size >= size:
        raise RuntimeError(f"{size} draws were wanted of an effective {effective_size:.0f}.")
    positions = (torch.arange(size, dtype=torch.float64) + torch.rand(())) / size
    chosen = torch.searchsorted(weights.cumsum(0).cpu(), positions).clamp(max=len(points) - 1)
    return points.cpu()[chosen[torch.randperm(size)]]


def from_exact_likelihood(task: Task, num_proposals: int = 1_000_000) -> Tensor:
    theta = task.prior.sample((num_proposals,))
    parts = [task.log_likelihood(part, task.x_o) for part in theta.split(20_000)]
    return resample(theta, torch.cat(parts), 2 * NUM_DRAWS)


def from_particle_filter(task: Task, epsilon: float) -> Tensor:
    """Draws of log θ under a prior flat in it. The filter is unbiased, so the weights are exact."""
    estimator = ParticleFilter(task.state_space, epsilon=epsilon, num_simulations=200)
    mean = task.theta_true.double().log()
    covariance = torch.full_like(mean, 0.04**2).diag()
    for size in (1000, 1000, 20_000):
        proposal = MultivariateNormal(mean, 1.8 * covariance)
        points = proposal.sample((size,))
        log_weights = estimator.log_likelihood(points.exp(), task.x_o) - proposal.log_prob(points)
        weights = log_weights.softmax(0)
        mean, covariance = weights @ points, points.T.cov(aweights=weights)
    return resample(points, log_weights, 2 * NUM_DRAWS)
