"""A second-order Kalman filter whose forecasts come from the local fits.

The state stacks the latest `order` rows, the newest first.
"""

import math

import torch
from torch import Tensor

from ._neighbours import Dynamics
from ._paths import Data
from ._regression import Fits
from ._warp import Warp

NUM_LINEARISATIONS = 4
# Relative to the forecast variance: covers rounding when it dwarfs the kernel's and is singular.
JITTER = 1e-13
# A fit is curved out to a squared whitened radius of D plus this, and straight beyond.
TRUST = 8.0


def filter_in_torch(
    mean: Tensor, covariance: Tensor, dynamics: Dynamics | None, data: Data, warp: Warp
) -> tuple[Tensor, Tensor]:
    """The log-likelihood `(n,)`, and the state's means and variances `(2, n, time, D)`.

    `mean` `(n, D)` and `covariance` describe the first `order` rows. `dynamics` is None if
    those are all the rows.
    """
    n, length, num_variables = data.observed.shape
    order = mean.shape[1] // num_variables
    problems = torch.ones_like(mean[:, 0], dtype=torch.int64).cumsum(0) - 1
    log_likelihood, states = mean.new_zeros(n), []
    for time in range(length):
        if dynamics is not None and time >= order:
            index = dynamics.fit_of_step[:, time - order]
            fit = Fits(*(field[problems, index] for field in dynamics.fits))
            mean, covariance = _forecast(mean, covariance, fit)
        start = max(order - 1 - time, 0) * num_variables
        row = slice(start, start + num_variables)
        mean, covariance, increment = _assimilate(mean, covariance, row, data, time, warp)
        log_likelihood += increment
        states.append(torch.stack([mean, covariance.diagonal(0, 1, 2)]))
    return log_likelihood, torch.stack(states, 2)


def _forecast(mean: Tensor, covariance: Tensor, fit: Fits) -> tuple[Tensor, Tensor]:
    size, num_variables = mean.shape[1], fit.intercept.shape[1]
    white = fit.whitening @ (mean - fit.centre)[..., None]
    radius = white.square().sum(1, keepdim=True)
    trusted = size + TRUST
    inside = white * (trusted / radius.clamp(min=trusted)).sqrt()
    row, slope = fit.intercept + (fit.slope @ white)[..., 0], fit.slope
    # The fit's own error grows with the distance from its neighbours.
    leverage = radius * (1 + radius) if fit.curvature.shape[-1] else radius
    noise = fit.noise * (1 + fit.uncertainty[:, None, None] * leverage)
    if fit.curvature.shape[-1]:
        bend = (fit.curvature @ inside[:, None])[..., 0]
        blur = fit.whitening @ covariance @ fit.whitening.mT
        blur = blur * (trusted / _trace(blur).clamp(min=trusted))[:, None, None]
        blurred = fit.curvature @ blur[:, None]
        row = row + (bend @ (white - inside / 2))[..., 0] + _trace(blurred) / 2
        slope = slope + bend
        noise = noise + blurred.flatten(2) @ blurred.mT.flatten(2).mT / 2
    jacobian = slope @ fit.whitening
    cross, kept = jacobian @ covariance, size - num_variables
    top = torch.cat([cross @ jacobian.mT + noise, cross[..., :kept]], 2)
    rest = torch.cat([cross[..., :kept].mT, covariance[:, :kept, :kept]], 2)
    covariance = torch.cat([top, rest], 1)
    return torch.cat([row, mean[:, :kept]], 1), (covariance + covariance.mT) / 2


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1).sum(-1)


def _assimilate(
    mean: Tensor, covariance: Tensor, row: slice, data: Data, time: int, warp: Warp
) -> tuple[Tensor, Tensor, Tensor]:
    observed, widths, forecast = data.observed[:, time], data.widths[time], mean[:, row]
    point = forecast
    if not warp.is_identity:
        variances = covariance.diagonal(0, 1, 2)[:, row].clamp(min=0)
        point = _most_probable(forecast, variances, observed, data.working[:, time], widths, warp)
    value, slope = warp.inverse(point)
    seen = ~observed.isnan()
    innovation = (observed - value - slope * (forecast - point)).where(seen, 0.0)
    slope = slope.where(seen, 0.0)
    cross = slope[..., None] * covariance[:, row]
    total = cross[..., row] * slope[:, None]
    # A missing value gets the variance at which a Gaussian's density is one.
    total.diagonal(0, 1, 2).mul_(1 + JITTER).add_(widths.square().where(seen, 1 / math.tau))
    factor, failed = torch.linalg.cholesky_ex(total)
    solved = torch.linalg.solve_triangular(
        factor, torch.cat([innovation[..., None], cross], 2), upper=False
    )
    residual, gain = solved[..., :1], solved[..., 1:]
    log_densities = -residual[..., 0].square() / 2 - factor.diagonal(0, 1, 2).log()
    increment = (log_densities - math.log(math.tau) / 2).sum(1).masked_fill(failed > 0, -math.inf)
    return mean + (gain.mT @ residual)[..., 0], covariance - gain.mT @ gain, increment


def _most_probable(
    forecast: Tensor,
    variances: Tensor,
    observed: Tensor,
    working: Tensor,
    widths: Tensor,
    warp: Warp,
) -> Tensor:
    """Each variable's posterior mode, by Gauss–Newton steps: the place to linearise the warp.

    It is the observation when the kernel is narrow. When the kernel is wide, linearising there
    would let a count near zero agree with any forecast.
    """
    low, high = forecast.minimum(working), forecast.maximum(working)
    point = warp.forward(warp.inverse(forecast)[0].clamp(observed - widths, observed + widths))
    point = point.where(point.isfinite(), working).clamp(low, high)
    for _ in range(NUM_LINEARISATIONS):
        value, slope = warp.inverse(point)
        gain = variances * slope / (variances * slope.square() + widths.square())
        point = forecast + gain * (observed - value - slope * (forecast - point))
        point = point.clamp(low, high)
    return point
