"""Gaussian densities fitted to an ensemble."""

import math

import torch
from torch import Tensor

from . import _fast_path
from ._moments import cholesky_root, identity_like, largest_first, moments, triangular_factor
from ._problems import Problems, log_normaliser

_LOG_2PI = math.log(2 * math.pi)
# Without noise, a summary that the others explain to this precision is a copy of them.
_SINGULAR = 1e-13


def gaussian_log_density(
    members: Tensor, observed: Tensor, noise_sd: Tensor | None = None, valid: Tensor | None = None
) -> Tensor:
    """log N(observed | μ̂, Ĉ + diag(noise_sd²)), with the valid members' sample moments.

    Args:
        members: `(n, M, d)`, in float64 and finite.
        observed: `(n, d)`.
        noise_sd: Positive, `(d,)` or `(n, d)`. With None there is no noise, and a singular Ĉ
            gives `-inf`.
        valid: `(n, M)`, False for members to leave out. The caller adds log(valid / M).
    """
    if noise_sd is not None:
        problems = Problems(members, observed, noise_sd, valid)
        return closed_form_evidence(problems) + log_normaliser(noise_sd)
    log_root, distance = _fit_without_noise(members, observed, valid)
    log_density = -0.5 * (members.shape[2] * _LOG_2PI + distance) - log_root
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def unbiased_log_density(members: Tensor, observed: Tensor, valid: Tensor | None = None) -> Tensor:
    """The log of Ghurye and Olkin's (1969) unbiased estimate of a Gaussian density.

    Shapes are those of `gaussian_log_density`. The estimate needs more than d + 3 valid members;
    a problem with fewer gets the plain Gaussian density.
    """
    n, num_members, d = members.shape
    count = members.new_full((n,), num_members) if valid is None else valid.sum(1).double()
    log_root, distance = _fit_without_noise(members, observed, valid)
    correction = (
        0.5 * d * (2 * count / (count - 1).square()).log()
        + torch.lgamma((count - 1) / 2)
        - torch.lgamma((count - d - 1) / 2)
    )
    share = (distance * count / (count - 1).square()).clamp(max=1)
    unbiased = correction + 0.5 * (count - d - 3) * torch.log1p(-share)
    log_density = unbiased.where(count > d + 3, -0.5 * distance) - log_root - 0.5 * d * _LOG_2PI
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def closed_form_evidence(problems: Problems) -> Tensor:
    """log N(0 | μ̂, Ĉ + I) − log N(0 | 0, I) for the whitened members."""
    if problems.members.shape[2] > problems.members.shape[1]:
        problems = problems.reduced()
    log_root, distance = _fit(problems, 1.0)
    return -0.5 * distance - log_root


def _fit_without_noise(
    members: Tensor, observed: Tensor, valid: Tensor | None
) -> tuple[Tensor, Tensor]:
    return _fit(Problems(members, observed, observed.new_ones(observed.shape[1]), valid), 0.0)


def _fit(problems: Problems, variance: float) -> tuple[Tensor, Tensor]:
    """½ log det S and μ̂ᵀS⁻¹μ̂ of the whitened members, for S = Ĉ + variance · I."""
    if _fast_path.applies(problems.members):
        log_root, distance = torch.from_numpy(_fast_path.fit_gaussians(problems, variance)).T
        doubtful = log_root.isnan()
    else:
        fit = moments(problems.whitened(), problems.valid)
        root, doubtful = cholesky_root(fit, fit.mean.new_full((len(fit.mean),), variance))
        log_root, distance = root.log_determinant, (fit.mean @ root.inverse.mT).square().sum((1, 2))
    if doubtful.any():
        log_root[doubtful], distance[doubtful] = _fit_by_qr(problems.select(doubtful), variance)
    return log_root, distance


def _fit_by_qr(problems: Problems, variance: float) -> tuple[Tensor, Tensor]:
    """As `_fit`, without centring, which would spread a diverged member's rounding to the rest.

    With B = XᵀX + (M − 1)γI, the matrix (M − 1)S is B − M μ̂μ̂ᵀ. Regressing a column of ones on X
    splits M into an explained part e and a residual r, so that det (M − 1)S = det B · r / M and
    μ̂ᵀS⁻¹μ̂ = (M − 1) e / (M r).
    """
    residuals, valid = problems.whitened(), problems.valid
    n, _, d = residuals.shape
    weights = torch.ones_like(residuals[..., :1]) if valid is None else valid[..., None].double()
    count = weights.sum((1, 2))
    dof = (count - 1).clamp(min=1)
    values = largest_first(residuals * weights, 2)[0]
    noise = (dof * variance).sqrt()[:, None, None] * identity_like(values)
    stacked = torch.cat(
        [torch.cat([values, weights], 2), torch.cat([noise, noise.new_zeros(n, d, 1)], 2)], 1
    )
    upper = triangular_factor(stacked)
    pivots = upper.diagonal(dim1=1, dim2=2).abs()
    log_root = pivots.log().sum(1) - 0.5 * (count.log() + d * dof.log())
    distance = dof / count * (upper[:, :d, d] / pivots[:, d:]).square().sum(1)
    if variance == 0:
        singular = (pivots <= _SINGULAR * upper.abs().amax(1)).any(1) | (count <= d)
        distance = distance.masked_fill(singular, math.inf)
    return log_root, distance
