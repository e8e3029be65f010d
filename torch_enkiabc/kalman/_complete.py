"""The closed form in the usual case: no failure, no missing value, and a sound Cholesky factor.

It is computed first and checked once at the end, since any of the three would spoil the result.
"""

import math

import torch
from torch import Tensor

from . import _fast_path
from ._moments import MAX_CONDITION


def complete_log_density(
    members: Tensor, observed: Tensor, noise_sd: Tensor | float
) -> Tensor | None:
    """log N(observed | μ̂, Ĉ + diag(noise_sd²)), or None if any problem needs more care.

    Args:
        members: `(n, M, d)`, unchecked and in any floating dtype.
        observed: `(n, d)`, in float64.
        noise_sd: `(d,)` in float64, or on the CPU one number.
    """
    _, num_members, d = members.shape
    if not 0 < d < num_members:
        return None
    if not members.is_cpu:
        return _in_torch(members, observed, torch.as_tensor(noise_sd))
    if _fast_path.applies(members) and members.dtype in (torch.float32, torch.float64):
        return _fast_path.complete_log_density(members, observed, noise_sd)
    return None


def _in_torch(members: Tensor, observed: Tensor, noise_sd: Tensor) -> Tensor | None:
    """In the data's own units, which spares the passes that whiten and their undoing."""
    _, num_members, d = members.shape
    residuals = members - observed[:, None]
    # Unlike a sum, this running mean leaves exact zeros in a constant column.
    mean = torch.var_mean(residuals, 1, keepdim=True)[1]
    residuals -= mean
    noise = noise_sd.square().diag_embed()
    covariance = torch.baddbmm(noise, residuals.mT, residuals, alpha=1 / (num_members - 1))
    lower, failed = torch.linalg.cholesky_ex(covariance)
    # Solving for the SDs gives the inverse correlation matrix's trace, which bounds its norm.
    sds = covariance.diagonal(dim1=1, dim2=2).sqrt().diag_embed()
    solved = torch.linalg.solve_triangular(lower, torch.cat([mean, sds], 1).mT, upper=False)
    distance, condition = solved.square_().sum(1).split([1, d], 1)
    if not condition.sum(1).add_(failed, alpha=2 * MAX_CONDITION).max().item() <= MAX_CONDITION:
        return None
    terms = lower.diagonal(dim1=1, dim2=2).log().add_(distance, alpha=0.5 / d)
    return -0.5 * d * math.log(2 * math.pi) - terms.sum(1)
