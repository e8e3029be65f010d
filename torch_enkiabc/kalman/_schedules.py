"""Temperatures 0 = α_0 < … < α_T = 1. Each function gives the next one for n problems."""

import math

import torch
from torch import Tensor

from ._moments import moments

# Bounds the adaptive schedule, whose steps are short when the data are far from the ensemble.
MAX_ADAPTIVE_TARGETS = 1000
_BISECTIONS = 24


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
    misfit = 0.5 * residuals.square().sum(2)
    if valid is not None:
        misfit = misfit.masked_fill(~valid, math.inf)
    misfit = misfit - misfit.amin(1, keepdim=True)
    wanted = ess_fraction * (residuals.shape[1] if valid is None else valid.sum(1).double())

    def keeps_enough(log_step: Tensor) -> Tensor:
        weights = (misfit * -log_step.exp()[:, None]).exp_()
        return ~(weights.sum(1).square() < wanted * weights.square().sum(1))

    # Steps span many orders of magnitude, so the bisection is on their logarithm. At its lower
    # end every weight is at least ess_fraction, which is enough.
    high = torch.log1p(-temperature)
    low = (-math.log(ess_fraction) / misfit.nan_to_num(0.0, 0.0).amax(1)).log().minimum(high)
    can_finish = keeps_enough(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = keeps_enough(middle)
        low, high = middle.where(enough, low), high.where(enough, middle)
    following = temperature + low.exp()
    return following.where(~can_finish & (following > temperature) & (following < 1), 1.0)
