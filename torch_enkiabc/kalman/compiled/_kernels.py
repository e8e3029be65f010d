"""Compiled forms of the Gaussian fit, the normality test and stochastic IEnKI-ABC.

Each follows its torch counterpart, one problem at a time, and gives NaN for a problem that needs
more than a Cholesky factor.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._numerics._vector_maths import exp_negative, fill_normal
from ..._runtime._compile import compiled, helper, split_mix
from .._moments import MAX_CONDITION, MAX_SIZE_RATIO
from .._normality import MAX_TESTED, MIN_PIVOT, MIN_SPREAD, smoothing_squared, statistic_and_null
from ._small_algebra import (
    add_gram,
    add_product,
    clear,
    factorise,
    new_matrix,
)

# Anomalies are formed this many at a time, and used while they are in the first-level cache.
_BLOCK = 64

_smoothing_squared, _statistic_and_null = helper(smoothing_squared), helper(statistic_and_null)


class _Fit(NamedTuple):
    """Working space for the moments of one ensemble and the root of its covariance."""

    mean: np.ndarray
    block: np.ndarray
    scatter: np.ndarray  # Σ (x − μ̂)(x − μ̂)ᵀ, upper triangle
    floors: np.ndarray
    upper: np.ndarray
    inverse: np.ndarray


@helper
def _new_fit(d: int) -> _Fit:
    scatter, upper, inverse = new_matrix(d, d), new_matrix(d, d), new_matrix(d, d)
    width = len(scatter)
    return _Fit(np.zeros(width), new_matrix(_BLOCK, d), scatter, np.zeros(width), upper, inverse)


@helper
def _load(
    out: np.ndarray, members: np.ndarray, observed: np.ndarray, sd: np.ndarray, valid: np.ndarray
) -> int:
    """Whiten the valid members into the first rows of `out`, and count them."""
    precision, count = np.zeros(len(sd)), 0
    for j in range(len(sd)):
        precision[j] = 1 / sd[j]
    for i in range(len(members)):
        if valid[i]:
            for j in range(len(sd)):
                out[count, j] = (members[i, j] - observed[j]) * precision[j]
            count += 1
    return count


@helper
def _take_moments(fit: _Fit, members: np.ndarray, count: int, stride: int) -> None:
    """Fit `count` members, `stride` rows apart. A literal stride would be compiled anew."""
    mean, block, width = fit.mean, fit.block, members.shape[1]
    for j in range(width):
        mean[j] = 0.0
    for i in range(count):
        for j in range(width):
            mean[j] += members[i * stride, j] - members[0, j]
    for j in range(width):
        mean[j] = members[0, j] + mean[j] / count
    clear(fit.scatter)
    for start in range(0, count, _BLOCK):
        size = min(_BLOCK, count - start)
        for i in range(size):
            for j in range(width):
                block[i, j] = members[(start + i) * stride, j] - mean[j]
        add_gram(fit.scatter, block, size)


@helper
def _solve(fit: _Fit, d: int, count: int, variance: float) -> tuple[float, float]:
    """½ log det S and μ̂ᵀS⁻¹μ̂ for S = Ĉ + γI. `fit` keeps the root of (count − 1) S."""
    mean, _, scatter, floors, upper, inverse = fit
    dof = max(count - 1, 1)
    for i in range(d):
        floors[i] = 0.0
    rank = factorise(scatter, d, dof * variance, floors, upper, inverse)
    for i in range(d):
        floors[i] = scatter[i, i] + dof * variance
    log_root = distance = condition = 0.0
    for i in range(d):
        innovation = 0.0
        for j in range(len(mean)):
            innovation += inverse[i, j] * mean[j]
            condition += inverse[i, j] * inverse[i, j] * floors[j]
        distance += innovation * innovation
        log_root += math.log(upper[i, i])
    if rank < d or not condition <= MAX_CONDITION:
        return math.nan, math.nan
    return log_root - 0.5 * d * math.log(dof), dof * distance


@compiled
def fit_gaussians(
    members: np.ndarray,
    observed: np.ndarray,
    sd: np.ndarray,
    valid: np.ndarray,
    results: np.ndarray,
    variance: float,
) -> None:
    """Write ½ log det S and μ̂ᵀS⁻¹μ̂ to each row of `results`."""
    _, num_members, d = members.shape
    fit, whitened = _new_fit(d), new_matrix(num_members, d)
    for row in range(len(members)):
        count = _load(whitened, members[row], observed[row], sd[row], valid[row])
        _take_moments(fit, whitened, count, np.intp(1))
        results[row, 0], results[row, 1] = _solve(fit, d, count, variance)


@compiled
def score_complete(
    members: np.ndarray, observed: np.ndarray, sd: np.ndarray, results: np.ndarray
) -> bool:
    """Write each row's log density. Stops with False at a value that is not finite, or a poor fit.

    The members are read as they came, so that no whitened copy has to pass through the cache.
    """
    _, count, d = members.shape
    fit, centre, precision = _new_fit(d), np.empty(d), np.empty(d)
    block, log_normaliser = fit.block, -0.5 * d * math.log(2 * math.pi)
    for j in range(d):
        precision[j] = 1 / sd[j]
        log_normaliser -= math.log(sd[j])
    for row in range(len(members)):
        x = members[row]
        _take_mean(centre, x)
        for j in range(d):
            fit.mean[j] = (centre[j] - observed[row, j]) * precision[j]
            if not math.isfinite(fit.mean[j]):
                return False
        clear(fit.scatter)
        for start in range(0, count, _BLOCK):
            part = x[start : start + _BLOCK]
            for i in range(len(part)):
                for j in range(d):
                    block[i, j] = (part[i, j] - centre[j]) * precision[j]
            add_gram(fit.scatter, block, len(part))
        log_root, distance = _solve(fit, d, count, 1.0)
        results[row] = log_normaliser - 0.5 * distance - log_root
        if math.isnan(results[row]):
            return False
    return True


@helper
def _take_mean(mean: np.ndarray, members: np.ndarray) -> None:
    """Measuring from the first member makes the mean of a constant column exact."""
    for j in range(len(mean)):
        mean[j] = 0.0
    for i in range(len(members)):
        for j in range(len(mean)):
            mean[j] += np.float64(members[i, j]) - np.float64(members[0, j])
    for j in range(len(mean)):
        mean[j] = members[0, j] + mean[j] / len(members)


@helper
def _kernel_sums(scores: np.ndarray, count: int, smoothing: float) -> tuple[float, float]:
    """The statistic's sums over distinct pairs and over members, for scores `(d, members)`."""
    width = scores.shape[1]
    halves, gram = np.zeros(width), new_matrix(width, width)
    add_gram(gram, scores, len(scores))
    for i in range(width):
        halves[i] = 0.5 * gram[i, i]
    pairs = singles = 0.0
    exponents, filled = gram.reshape(gram.size), np.uint64(0)
    for i in range(count):
        singles += math.exp(-halves[i] * smoothing / (1 + smoothing))
        # Packing the triangle gives the exponentials one long loop.
        others, products = halves[i + 1 : count], gram[i, i + 1 : count]
        for j in range(len(others)):
            exponents[filled + np.uint64(j)] = halves[i] + others[j] - products[j]
        filled += np.uint64(len(others))
    for index in range(filled):
        pairs += exp_negative(smoothing * exponents[index])
    return 2 * pairs, singles


@helper
def _normality_p_value(fit: _Fit, members: np.ndarray, d: int, count: int, stride: int) -> float:
    """`henze_zirkler` for the members whose moments are in `fit`."""
    mean, _, scatter, floors, upper, inverse = fit
    for j in range(d):
        varies = scatter[j, j] > count * MIN_SPREAD**2
        floors[j] = MIN_PIVOT * scatter[j, j] if varies else math.inf
    rank = factorise(scatter, d, 0.0, floors, upper, inverse)
    if rank == 0 or count < rank + 2:
        return math.nan
    anomalies, scores, root = new_matrix(d, count), new_matrix(d, count), math.sqrt(count)
    for j in range(d):
        for i in range(count):
            anomalies[j, i] = (members[i * stride, j] - mean[j]) * root
    add_product(scores, inverse, anomalies)
    smoothing = _smoothing_squared(float(count), float(rank))
    pairs, singles = _kernel_sums(scores, count, smoothing)
    excess, deficit, null = _statistic_and_null(
        pairs, singles, float(count), float(rank), smoothing
    )
    log_variance = math.log1p(null / (1 - deficit) ** 2)
    z = (math.log1p(excess) - math.log1p(-deficit) + log_variance / 2) / math.sqrt(log_variance)
    return 0.5 * math.erfc(z / math.sqrt(2))


@helper
def _shift(
    fit: _Fit,
    members: np.ndarray,
    perturbed: np.ndarray,
    d: int,
    count: int,
    variance: float,
    seed: np.uint64,
) -> None:
    """Add (γS⁻¹ − I)(x + noise) to each member x, after `_solve`."""
    gain = fit.upper
    clear(gain)
    add_gram(gain, fit.inverse, d)
    weight, noise_sd = variance * max(count - 1, 1), math.sqrt(variance)
    for i in range(d):
        for j in range(i, d):
            gain[i, j] *= weight
            gain[j, i] = gain[i, j]
        gain[i, i] = gain[i, i] - 1 if fit.scatter[i, i] > 0 else 0.0
    # The padding gets noise too, but the gain is zero there.
    fill_normal(perturbed.reshape(perturbed.size), seed)
    for i in range(len(members)):
        for j in range(members.shape[1]):
            perturbed[i, j] = members[i, j] + noise_sd * perturbed[i, j]
    add_product(members, perturbed, gain)


@helper
def _is_swamped(members: np.ndarray, count: int) -> bool:
    smallest, largest = math.inf, 0.0
    for i in range(count):
        size = 1.0
        for j in range(members.shape[1]):
            size += members[i, j] * members[i, j]
        smallest, largest = min(smallest, size), max(largest, size)
    return largest > MAX_SIZE_RATIO**2 * smallest


@helper
def _geometric_temperature(ratio: float, progress: float) -> float:
    growth = 2 * math.log(ratio)
    temperature = math.expm1(growth * progress) / math.expm1(growth)
    return temperature if progress < 1 and ratio > 1 and temperature > 0 else 1.0


@compiled
def shift_and_score(
    members: np.ndarray,
    observed: np.ndarray,
    sd: np.ndarray,
    valid: np.ndarray,
    results: np.ndarray,
    schedule: np.ndarray,
    num_targets: int,
    significance: float,
    seed: int,
) -> None:
    """Write the direct log evidence and the targets visited to each row of `results`.

    On entry a row starts with κ / ε, or with NaN to have it measured here. An empty `schedule` is
    the geometric one, and a `significance` of 1 never skips.
    """
    _, num_members, d = members.shape
    fit, x, perturbed = _new_fit(d), new_matrix(num_members, d), new_matrix(num_members, d)
    for row in range(len(members)):
        count = _load(x, members[row], observed[row], sd[row], valid[row])
        ratio, testing, stride = results[row, 0], significance < 1, -(-count // MAX_TESTED)
        temperature, step = 0.0, 0
        log_evidence = math.nan if _is_swamped(x, count) else 0.0
        while temperature < 1:
            _take_moments(fit, x, count, np.intp(1))
            if step == 0 and math.isnan(ratio):
                ratio = 0.0
                for j in range(d):
                    ratio += math.sqrt(fit.scatter[j, j] / max(count - 1, 1)) / d
            step += 1
            if len(schedule):
                following = schedule[step - 1]
            else:
                following = _geometric_temperature(ratio, step / num_targets)
            if testing and following < 1:
                tested, sample = -(-count // max(stride, 1)), fit
                if stride > 1:
                    sample = _new_fit(d)
                    _take_moments(sample, x, tested, stride)
                p_value = _normality_p_value(sample, x, d, tested, stride)
                following = 1.0 if p_value > significance else following
                testing = not math.isnan(p_value)

            variance, temperature = 1 / (following - temperature), following
            log_root, distance = _solve(fit, d, count, variance)
            log_evidence += 0.5 * (d * math.log(variance) - distance) - log_root
            if math.isnan(log_evidence):
                break
            if temperature < 1:
                _shift(fit, x, perturbed, d, count, variance, split_mix(split_mix(seed, row), step))
        results[row, 0], results[row, 1] = log_evidence, step
