"""Temperatures 0 = α_0 < … < α_T = 1. Each function gives the next one for n problems."""

import math

import torch
from torch import Tensor

from .._numerics._weights import next_temperature
from ._moments import moments

# Bounds the adaptive schedule, whose steps are short when the data are far from the ensemble.
MAX_ADAPTIVE_TARGETS = 1000


def spread_ratio(residuals: Tensor, valid: Tensor | None) -> Tensor:
    """κ / ε: the mean, over summaries, of the whitened members' standard deviations."""
    fit = moments(residuals, valid)
    return (torch.linalg.vector_norm(fit.anomalies, dim=1) / fit.dof[:, 0].sqrt()).mean(1)


def geometric_temperature(ratio: Tensor, progress: float) -> Tensor:
    """α(t) = (r^{2t} − 1) / (r² − 1) for r = κ / ε, and one step where κ ≤ ε."""
    if progress >= 1:
        return torch.ones_like(ratio)
    growth = 2 * ratio.log()
    temperature = torch.expm1(growth * progress) / torch.expm1(growth)
    # The second condition fails only on overflow.
    return temperature.where((ratio > 1) & (temperature > 0), 1.0)


def adaptive_temperature(
    residuals: Tensor, valid: Tensor | None, temperature: Tensor, ess_fraction: float
) -> Tensor:
    """The temperature at which importance weights keep `ess_fraction` of the valid members."""
    log_kernel = -0.5 * residuals.square().sum(2)
    if valid is not None:
        log_kernel = log_kernel.masked_fill(~valid, -math.inf)
    return next_temperature(log_kernel, temperature, ess_fraction)
