"""An ensemble's mean, and a root of its covariance that survives ill conditioning.

Members are `(n, M, d)` in float64. `valid` is `(n, M)`, False for a member to leave out, or None.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Cholesky loses about as many digits as the correlation matrix's condition number has.
MAX_CONDITION = 1e7
# A shift rounds all members at the size of the largest, which may be this many times the smallest.
MAX_SIZE_RATIO = 1e10


class Moments(NamedTuple):
    mean: Tensor  # (n, 1, d)
    anomalies: Tensor  # (n, M, d): members less their mean, and zero where not valid
    num_valid: Tensor  # (n, 1, 1), at least 1

    @property
    def dof(self) -> Tensor:
        """The covariance's divisor. A lone member has covariance zero."""
        return (self.num_valid - 1).clamp(min=1)


class Root(NamedTuple):
    """L with L Lᵀ = Ĉ + γI, lower triangular with a positive diagonal."""

    lower: Tensor  # (n, d, d)
    inverse: Tensor

    @property
    def log_determinant(self) -> Tensor:
        return self.lower.diagonal(dim1=1, dim2=2).log().sum(1)


def moments(members: Tensor, valid: Tensor | None = None) -> Moments:
    # Measuring from one member makes the anomalies of a constant column exactly zero.
    if valid is None:
        origin = members[:, :1]
        anomalies = members - origin
        count = members.new_full((len(members), 1, 1), members.shape[1])
    else:
        first = valid.byte().argmax(1)[:, None, None]
        origin = members.gather(1, first.expand(-1, 1, members.shape[2]))
        anomalies = (members - origin).where(valid[..., None], 0.0)
        count = valid.sum(1).clamp(min=1).to(members.dtype)[:, None, None]
    offset = anomalies.sum(1, keepdim=True) / count
    anomalies -= offset
    if valid is not None:
        anomalies *= valid[..., None]
    return Moments(origin + offset, anomalies, count)


def identity_like(matrices: Tensor) -> Tensor:
    """The identity `(n, d, d)` for a batch whose last dimension is d."""
    n, d = len(matrices), matrices.shape[-1]
    return matrices.new_ones(d).diag().expand(n, d, d)


def invert_lower(lower: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, identity_like(lower), upper=False)


def cholesky_root(fit: Moments, variance: Tensor) -> tuple[Root, Tensor]:
    """The root of Ĉ + γI for γ `(n,)`, and the problems `(n,)` for which it is inaccurate."""
    covariance = (fit.anomalies.mT @ fit.anomalies).div_(fit.dof)
    diagonal = covariance.diagonal(dim1=1, dim2=2).add_(variance[:, None])
    lower, failed = torch.linalg.cholesky_ex(covariance)
    inverse = invert_lower(lower)
    # The trace of the inverse correlation matrix bounds its norm.
    condition = (inverse.square().sum(1) * diagonal).sum(1)
    return Root(lower, inverse), (failed != 0) | ~(condition <= MAX_CONDITION)


def covariance_root(fit: Moments, variance: Tensor) -> Root:
    """The root of Ĉ + γI: by Cholesky where that is accurate, and elsewhere by QR."""
    root, doubtful = cholesky_root(fit, variance)
    if doubtful.any():
        spread = fit.anomalies[doubtful] / fit.dof[doubtful].sqrt()
        noise = variance[doubtful].sqrt()[:, None, None] * identity_like(spread)
        upper = triangular_factor(torch.cat([spread, noise], 1))
        lower = upper.mT * upper.diagonal(dim1=1, dim2=2).sign()[:, None]
        root.lower[doubtful], root.inverse[doubtful] = lower, invert_lower(lower)
    return root


def largest_first(matrices: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Sort rows (`dim=1`) or columns (`dim=2`) by size. Also returns the index that does so."""
    sizes = matrices.abs().amax(3 - dim, keepdim=True)
    order = sizes.argsort(dim=dim, descending=True, stable=True).expand_as(matrices)
    return matrices.gather(dim, order), order


def triangular_factor(matrices: Tensor) -> Tensor:
    """R of a QR factorisation. With the largest rows first, small rows keep their digits."""
    return torch.linalg.qr(largest_first(matrices, 1)[0], mode="r")[1]


def to_ensemble_space(residuals: Tensor) -> Tensor:
    """Rotate whitened members into their own span, if there are fewer members than values.

    The span holds the observation, which is the origin. No Kalman step leaves it, and outside it
    the noise only adds a constant, so d values cost one QR and then count as M.
    """
    if residuals.shape[2] <= residuals.shape[1]:
        return residuals
    return triangular_factor(residuals.mT).mT.contiguous()
