"""Moments of points, and the small algebra of a Gaussian."""

import torch
from torch import Tensor


def whiten(deviations: Tensor, root: Tensor) -> Tensor:
    """root⁻¹ applied to each row of `deviations`."""
    return torch.linalg.solve_triangular(root.mT, deviations, upper=True, left=False)


def stable_cholesky(covariance: Tensor) -> Tensor:
    """A Cholesky factor that exists for a singular covariance, at any scale of the parameters."""
    sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt().clamp(min=1e-150)
    correlation = covariance / sd[..., None] / sd[..., None, :]
    ridge = torch.diag_embed(torch.full_like(sd, 1e-12))
    return sd[..., None] * torch.linalg.cholesky_ex(correlation + ridge).L


def mean_and_covariance(z: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and covariance of `(..., points, size)`."""
    mean = z.mean(-2)
    deviations = z - mean[..., None, :]
    return mean, deviations.mT @ deviations / max(z.shape[-2] - 1, 1)


def robust_sd(z: Tensor) -> Tensor:
    """From the quartiles of `(draws, size)`, so that heavy tails do not count."""
    ordered = z.nan_to_num().sort(0).values
    return ((ordered[3 * len(z) // 4] - ordered[len(z) // 4]) / 1.349).clamp(1e-150, 1e150)
