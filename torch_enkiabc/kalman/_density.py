"""Gaussian densities fitted to an ensemble."""

import math

import torch
from torch import Tensor

from ._moments import (
    Moments,
    cholesky_root,
    identity_like,
    largest_first,
    moments,
    to_ensemble_space,
    triangular_factor,
)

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
        residuals = whiten(members, observed, noise_sd)
        return closed_form_evidence(residuals, valid) + log_normaliser(noise_sd)
    log_root, distance = _fit(members - observed[:, None], valid, 0.0)
    log_density = -0.5 * (members.shape[2] * _LOG_2PI + distance) - log_root
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def unbiased_log_density(members: Tensor, observed: Tensor, valid: Tensor | None = None) -> Tensor:
    """The log of Ghurye and Olkin's (1969) unbiased estimate of a Gaussian density.

    Shapes are those of `gaussian_log_density`. The estimate needs more than d + 3 valid members;
    a problem with fewer gets the plain Gaussian density.
    """
    n, num_members, d = members.shape
    count = members.new_full((n,), num_members) if valid is None else valid.sum(1).double()
    log_root, distance = _fit(members - observed[:, None], valid, 0.0)
    correction = (
        0.5 * d * (2 * count / (count - 1).square()).log()
        + torch.lgamma((count - 1) / 2)
        - torch.lgamma((count - d - 1) / 2)
    )
    share = (distance * count / (count - 1).square()).clamp(max=1)
    unbiased = correction + 0.5 * (count - d - 3) * torch.log1p(-share)
    log_density = unbiased.where(count > d + 3, -0.5 * distance) - log_root - 0.5 * d * _LOG_2PI
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def whiten(members: Tensor, observed: Tensor, noise_sd: Tensor) -> Tensor:
    """Change units so that the observation is the origin and the noise is standard normal."""
    return (members - observed[:, None]).div_(noise_sd[..., None, :])


def log_normaliser(noise_sd: Tensor) -> Tensor:
    """The noise's log density at zero, which whitened evidence leaves out."""
    return -noise_sd.log().sum(-1) - 0.5 * noise_sd.shape[-1] * _LOG_2PI


def closed_form_evidence(residuals: Tensor, valid: Tensor | None) -> Tensor:
    """log N(0 | μ̂, Ĉ + I) − log N(0 | 0, I) for whitened members."""
    log_root, distance = _fit(to_ensemble_space(residuals), valid, 1.0)
    return -log_root - 0.5 * distance


def _fit(residuals: Tensor, valid: Tensor | None, variance: float) -> tuple[Tensor, Tensor]:
    """½ log det S and μ̂ᵀ S⁻¹ μ̂ for S = Ĉ + variance · I."""
    fit = moments(residuals, valid)
    root, doubtful = cholesky_root(fit, residuals.new_full((len(residuals),), variance))
    log_root, distance = root.log_determinant, (fit.mean @ root.inverse.mT).square().sum((1, 2))
    if doubtful.any():
        weights = torch.ones_like(residuals[..., 0]) if valid is None else valid.double()
        log_root[doubtful], distance[doubtful] = _fit_by_qr(
            residuals[doubtful],
            weights[doubtful][..., None],
            Moments(*(part[doubtful] for part in fit)),
            variance,
        )
    return log_root, distance


def _fit_by_qr(
    residuals: Tensor, weights: Tensor, fit: Moments, variance: float
) -> tuple[Tensor, Tensor]:
    """As `_fit`, without centring, which would spread a diverged member's rounding to the rest.

    With B = XᵀX + (M − 1)γI, the matrix (M − 1)S is B − M μ̂μ̂ᵀ. Regressing a column of ones on X
    splits M into an explained part e and a residual r, so that det (M − 1)S = det B · r / M and
    μ̂ᵀS⁻¹μ̂ = (M − 1) e / (M r).
    """
    n, _, d = residuals.shape
    values = largest_first(residuals * weights, 2)[0]
    noise = (fit.dof * variance).sqrt() * identity_like(values)
    stacked = torch.cat(
        [torch.cat([values, weights], 2), torch.cat([noise, noise.new_zeros(n, d, 1)], 2)], 1
    )
    upper = triangular_factor(stacked)
    pivots = upper.diagonal(dim1=1, dim2=2).abs()
    count, dof = fit.count.flatten(), fit.dof.flatten()
    log_root = pivots.log().sum(1) - 0.5 * (count.log() + d * dof.log())
    distance = dof / count * (upper[:, :d, d] / pivots[:, d:]).square().sum(1)
    if variance == 0:
        singular = (pivots <= _SINGULAR * upper.abs().amax(1)).any(1) | (count <= d)
        distance = distance.masked_fill(singular, math.inf)
    return log_root, distance
