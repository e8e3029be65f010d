"""One pseudo-marginal Metropolis–Hastings step, for every chain at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._target import Points, choose

_WIDENING = 1.05  # an independent proposal that is too narrow does more harm than a wide one


class Proposal(NamedTuple):
    """A mixture of a Gaussian random walk and independent jumps to a fitted Student t."""

    mean: Tensor  # (groups, size)
    root: Tensor  # (groups, size, size): Cholesky factor of the posterior covariance
    log_step: Tensor  # (groups,): the walk's step is exp(log_step) * root @ noise
    jump_probability: Tensor  # (groups,)


class Move(NamedTuple):
    z: Tensor  # (groups, points, size)
    log_correction: Tensor  # log q(current | z) − log q(z | current)
    is_jump: Tensor
    squared_length: Tensor  # in the metric of `root`


def propose(z: Tensor, proposal: Proposal) -> Move:
    size = z.shape[-1]
    freedom = 6 + 2 * size  # heavier tails would be rejected for their radius alone
    noise = torch.randn_like(z)
    chi_squared = z.new_empty(*z.shape[:-1], freedom).normal_().square().sum(-1, keepdim=True)
    is_jump = torch.rand_like(z[..., 0]) < proposal.jump_probability[:, None]

    current = whiten(z - proposal.mean[:, None], proposal.root)
    landing = noise * (_WIDENING * (freedom / chi_squared).sqrt())
    step = choose(is_jump, landing - current, proposal.log_step.exp()[:, None, None] * noise)
    spread = freedom * _WIDENING**2
    ratio = (spread + landing.square().sum(-1)) / (spread + current.square().sum(-1))
    log_correction = (ratio.log() * ((freedom + size) / 2)).where(is_jump, 0.0)
    return Move(z + step @ proposal.root.mT, log_correction, is_jump, step.square().sum(-1))


def accept_or_reject(
    current: Points, proposed: Points, log_correction: Tensor, temperature: Tensor | float = 1.0
) -> tuple[Points, Tensor]:
    """The next points, and which moved. A point that stays keeps its old estimate."""
    log_ratio = (
        temperature * (proposed.log_likelihood - current.log_likelihood)
        + (proposed.log_prior - current.log_prior)
        + log_correction
    )
    accepted = torch.rand_like(log_ratio).log() < log_ratio  # NaN compares false, and rejects
    return choose(accepted, proposed, current), accepted


def whiten(deviations: Tensor, root: Tensor) -> Tensor:
    """root⁻¹ applied to each row of `deviations`."""
    return torch.linalg.solve_triangular(root.mT, deviations, upper=True, left=False)


def covariance_root(covariance: Tensor) -> Tensor:
    """A Cholesky factor that exists for a singular covariance, at any scale of the parameters."""
    sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=1e-150)
    correlation = covariance / sd[..., None] / sd[..., None, :]
    ridge = torch.diag_embed(torch.full_like(sd, 1e-12))
    return sd[..., None] * torch.linalg.cholesky_ex(correlation + ridge).L


def moments(z: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of `(..., points, size)`."""
    mean = z.mean(-2)
    deviations = z - mean[..., None, :]
    return mean, deviations.mT @ deviations / max(z.shape[-2] - 1, 1)
