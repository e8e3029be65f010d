"""`filter_in_torch` as compiled loops for the CPU, where tiny steps are slow in torch."""

import math

import numpy as np
from torch import Tensor

from ..._runtime._compile import compiled, helper
from ._neighbours import Dynamics
from ._paths import Data
from ._second_order import JITTER, NUM_LINEARISATIONS, TRUST
from ._warp import Warp

Array = np.ndarray


def filter_in_numba(
    mean: Tensor, covariance: Tensor, dynamics: Dynamics, data: Data, warp: Warp
) -> tuple[Tensor, Tensor]:
    log_likelihood = mean.new_zeros(len(mean))
    states = mean.new_empty(2, *data.observed.shape[:2], mean.shape[1])
    outputs = (log_likelihood, states, mean.clone(), covariance.clone())
    inputs = (data.observed, data.widths, data.working, dynamics.fit_of_step, *dynamics.fits)
    _filter(not warp.is_identity, *(each.contiguous().numpy() for each in outputs + inputs))
    return log_likelihood, states


@compiled
def _filter(
    is_log1p: bool,
    log_likelihood: Array,
    states: Array,
    means: Array,
    covariances: Array,
    observed: Array,
    widths: Array,
    working: Array,
    fit_of_step: Array,
    centre: Array,
    whitening: Array,
    intercept: Array,
    slope: Array,
    curvature: Array,
    noise: Array,
    uncertainty: Array,
) -> None:
    n, length, num_variables = observed.shape
    order = means.shape[1] // num_variables
    for p in range(n):
        mean, covariance = means[p], covariances[p]
        for time in range(length):
            if time >= order:
                f = fit_of_step[p, time - order]
                _forecast(
                    mean,
                    covariance,
                    centre[p, f],
                    whitening[p, f],
                    intercept[p, f],
                    slope[p, f],
                    curvature[p, f],
                    noise[p, f],
                    uncertainty[p, f],
                )
            start = max(order - 1 - time, 0) * num_variables
            log_likelihood[p] += _assimilate(
                mean, covariance, start, observed[p, time], widths[time], working[p, time], is_log1p
            )
            for i in range(len(mean)):
                states[0, p, time, i], states[1, p, time, i] = mean[i], covariance[i, i]


@helper
def _times_transpose(left: Array, right: Array) -> Array:
    """left @ right.T, which numba has only with SciPy."""
    product = np.empty((len(left), len(right)))
    for i in range(len(left)):
        for j in range(len(right)):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[j, k]
            product[i, j] = total
    return product


@helper
def _forecast(
    mean: Array,
    covariance: Array,
    centre: Array,
    whitening: Array,
    intercept: Array,
    slope: Array,
    curvature: Array,
    noise: Array,
    uncertainty: float,
) -> None:
    size, num_variables, width = len(mean), len(intercept), curvature.shape[1]
    white, radius = np.empty(size), 0.0
    for i in range(size):
        white[i] = 0.0
        for j in range(size):
            white[i] += whitening[i, j] * (mean[j] - centre[j])
        radius += white[i] * white[i]
    trusted = size + TRUST
    inside = math.sqrt(trusted / max(radius, trusted))
    inflation = 1 + uncertainty * (radius * (1 + radius) if width else radius)
    blur, trace = _times_transpose(_times_transpose(whitening[:width], covariance), whitening), 0.0
    for i in range(width):
        trace += blur[i, i]
    damping = trusted / max(trace, trusted)

    for i in range(size - 1, num_variables - 1, -1):
        mean[i] = mean[i - num_variables]
    jacobian, blurred = np.empty((num_variables, size)), np.empty((num_variables, width, width))
    for v in range(num_variables):
        mean[v] = intercept[v]
        for j in range(size):
            jacobian[v, j] = 0.0
        for i in range(size):
            bend = 0.0
            for j in range(width):
                bend += curvature[v, i, j] * white[j] * inside
                blurred[v, i, j] = 0.0
                for k in range(width):
                    blurred[v, i, j] += curvature[v, i, k] * blur[k, j] * damping
            mean[v] += (slope[v, i] + bend * (1 - inside / 2)) * white[i]
            if width:
                mean[v] += blurred[v, i, i] / 2
            for j in range(size):
                jacobian[v, j] += (slope[v, i] + bend) * whitening[i, j]

    cross = _times_transpose(jacobian, covariance)
    carried = _times_transpose(cross, jacobian)
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            if j >= num_variables:
                value = covariance[i - num_variables, j - num_variables]
            elif i >= num_variables:
                value = cross[j, i - num_variables]
            else:
                value = carried[i, j] + noise[i, j] * inflation
                for a in range(width):
                    for b in range(width):
                        value += blurred[i, a, b] * blurred[j, b, a] / 2
            covariance[i, j] = covariance[j, i] = value


@helper
def _assimilate(
    mean: Array,
    covariance: Array,
    start: int,
    observed: Array,
    widths: Array,
    working: Array,
    is_log1p: bool,
) -> float:
    """The kernel is diagonal, so a row's values can be taken one at a time."""
    size, log_density = len(mean), 0.0
    points, variances, cross = np.empty(len(observed)), np.empty(len(observed)), np.empty(size)
    for v in range(len(observed)):
        points[v], variances[v] = mean[start + v], covariance[start + v, start + v]
        if is_log1p:
            points[v] = _most_probable(
                points[v], max(variances[v], 0.0), observed[v], working[v], widths[v]
            )
    for v in range(len(observed)):
        if math.isnan(observed[v]):
            continue
        point, own = points[v], start + v
        value, slope = (math.expm1(point), math.exp(point)) if is_log1p else (point, 1.0)
        innovation = observed[v] - value - slope * (mean[own] - point)
        total = slope * slope * (covariance[own, own] + JITTER * variances[v])
        total += widths[v] * widths[v]
        if not total > 0:
            return -math.inf
        log_density -= (innovation * innovation / total + math.log(2 * math.pi * total)) / 2
        for i in range(size):
            cross[i] = slope * covariance[own, i]
        for i in range(size):
            mean[i] += cross[i] * innovation / total
            for j in range(size):
                covariance[i, j] -= cross[i] * cross[j] / total
    return log_density


@helper
def _most_probable(
    forecast: float, variance: float, observed: float, working: float, width: float
) -> float:
    low, high = min(forecast, working), max(forecast, working)
    nearest = min(max(math.expm1(forecast), observed - width), observed + width)
    point = min(max(math.log1p(nearest) if nearest > -1 else working, low), high)
    for _ in range(NUM_LINEARISATIONS):
        slope = math.exp(point)
        gain = variance * slope / (variance * slope * slope + width * width)
        point = forecast + gain * (observed - math.expm1(point) - slope * (forecast - point))
        point = min(max(point, low), high)
    return point
