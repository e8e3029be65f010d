"""`fit_in_torch` for polynomials as compiled loops for the CPU, one neighbourhood at a time."""

import math

import numpy as np
from torch import Tensor

from ..._runtime._compile import compiled, helper
from ..._runtime._threads import share_rows
from ._neighbours import COVER, REACH, Sites, Transitions
from ._regression import (
    CURVATURE_RIDGE,
    FEWEST_FOR_CURVE,
    FEWEST_FOR_LINE,
    LEAST_FREEDOM,
    LINEAR_RIDGE,
    RANK_TOLERANCE,
    TINY,
    num_quadratic_terms,
)

Array = np.ndarray
_PAIRS_PER_BLOCK = 2**15  # enough work to pay for waking a thread


def fit_in_numba(
    transitions: Transitions, sites: Sites, num_neighbours: int, degree: int | None
) -> list[Tensor]:
    *batch, size = sites.centre.shape
    num_variables = transitions.table.shape[1] - size
    width, num_terms = (size, num_quadratic_terms(size)) if degree == 2 else (0, size + 1)
    shapes = [
        (),
        (size,),
        (size, size),
        (num_variables,),
        (num_variables, size),
        (num_variables, width, width),
        (num_variables, num_variables),
        (),
    ]
    outputs = [sites.centre.new_zeros((*batch, *shape)) for shape in shapes]
    arrays = [each.contiguous().numpy() for each in (*transitions, *sites, *outputs)]
    share_rows(
        lambda pools: _fit(num_neighbours, num_terms, *(each[pools] for each in arrays)),
        batch[0],
        max(1, _PAIRS_PER_BLOCK // (batch[1] * transitions.table.shape[2])),
    )
    return outputs


@compiled
def _fit(
    num_neighbours: int,
    num_terms: int,
    tables: Array,
    scales: Array,
    usable: Array,
    escapes: Array,
    regimes: Array,
    sites: Array,
    blur: Array,
    site_regimes: Array,
    survival: Array,
    centre: Array,
    whitening: Array,
    intercept: Array,
    slope: Array,
    curvature: Array,
    noise: Array,
    uncertainty: Array,
) -> None:
    num_pools, num_rows, num_pairs = tables.shape
    size = sites.shape[2]
    weights, scratch, index = (
        np.empty(num_pairs),
        np.empty(num_pairs),
        np.empty(num_pairs, np.uint32),
    )
    near, design = np.empty((num_rows, num_pairs)), np.empty((num_terms, num_pairs))
    means = np.empty(num_rows)
    for g in range(num_pools):
        for a in range(sites.shape[1]):
            _exclude(
                weights, usable[g], regimes[g], site_regimes[g, a], FEWEST_FOR_LINE * (size + 1)
            )
            _weigh(weights, tables[g], sites[g, a], blur[g, a], scales[g], num_neighbours, scratch)
            k, total, kept = 0, 0.0, 0.0
            for j in range(num_pairs):
                weight = 0.0 if escapes[g, j] else weights[j]
                total, kept = total + weights[j], kept + weight
                weights[k], index[k] = weight, j
                k += weight > 0
            if k == 0:
                continue
            survival[g, a] = 1 - (total - kept) / total
            for j in range(k):
                weights[j] /= kept
            for row in range(num_rows):
                # Measuring from one of the values leaves exact zeros in a constant row.
                origin = tables[g, row, index[0]]
                for j in range(k):
                    near[row, j] = tables[g, row, index[j]] - origin
                shift = _dot(near[row], weights, k)
                _add(near[row], -shift, _fill(scratch, 1.0, k), k)
                means[row] = origin + shift
            uncertainty[g, a] = _dot(weights, weights, k)
            count = 1 / uncertainty[g, a]
            if count >= FEWEST_FOR_LINE * (size + 1):
                _whiten(whitening[g, a], near, weights, k)
            _expand(design, whitening[g, a], near, count >= FEWEST_FOR_CURVE * num_terms, k)
            coefficients = _solve(noise[g, a], design, near[size:], weights, size, k, scratch)
            for i in range(size):
                centre[g, a, i] = means[i]
            for v in range(num_rows - size):
                intercept[g, a, v] = means[size + v] + coefficients[v, 0]
                term = size + 1
                for i in range(size):
                    slope[g, a, v, i] = coefficients[v, 1 + i]
                    for j in range(i, curvature.shape[3]):
                        curvature[g, a, v, i, j] += coefficients[v, term]
                        curvature[g, a, v, j, i] += coefficients[v, term]
                        term += 1


@helper
def _fill(values: Array, value: float, k: int) -> Array:
    for j in range(k):
        values[j] = value
    return values


@helper
def _add(values: Array, factor: float, other: Array, k: int) -> None:
    for j in range(k):
        values[j] += factor * other[j]


@helper
def _dot(first: Array, second: Array, k: int) -> float:
    total = 0.0
    for j in range(k):
        total += first[j] * second[j]
    return total


@helper
def _weighted_dot(first: Array, second: Array, weights: Array, k: int) -> float:
    total = 0.0
    for j in range(k):
        total += first[j] * second[j] * weights[j]
    return total


@helper
def _exclude(distances: Array, usable: Array, regimes: Array, regime: int, enough: int) -> None:
    """Start each pair's distance at zero, or at infinity if it may not be a neighbour."""
    alike = 0
    for j in range(len(usable)):
        alike += usable[j] & (regimes[j] == regime)
    for j in range(len(usable)):
        distances[j] = 0.0 if usable[j] & ((regimes[j] == regime) | (alike < enough)) else math.inf


@helper
def _weigh(
    distances: Array,
    table: Array,
    site: Array,
    blur: Array,
    scales: Array,
    num_neighbours: int,
    scratch: Array,
) -> None:
    """Turn the starting distances into Epanechnikov weights, in place."""
    reach = 1.0
    if num_neighbours < len(distances):
        _add(_fill(scratch, 0.0, len(scratch)), 1.0, distances, len(scratch))
        for i in range(len(site)):
            _add_squares(scratch, table[i], site[i], scales[i])
        reach = REACH * _finite_order_statistic(scratch, num_neighbours) + TINY
        for i in range(len(site)):
            cover = max(COVER * blur[i] * scales[i] / math.sqrt(reach), 1.0)
            _add_squares(distances, table[i], site[i], scales[i] / cover)
    for j in range(len(distances)):
        distances[j] = max(1 - distances[j] / reach, 0.0)


@helper
def _add_squares(distances: Array, values: Array, centre: float, scale: float) -> None:
    for j in range(len(distances)):
        offset = (values[j] - centre) * scale
        distances[j] += offset * offset


@helper
def _finite_order_statistic(values: Array, rank: int) -> float:
    """The `rank`-th smallest finite value, or the largest if they are fewer. Spoils `values`."""
    size = 0
    for j in range(len(values)):
        value = values[j]
        values[size] = value
        size += value < math.inf
    rank = min(rank, size)
    while size:
        pivot, below, above = values[size // 2], 0, 0
        for j in range(size):
            below += values[j] < pivot
            above += values[j] > pivot
        if below < rank <= size - above:
            return pivot
        sign = 1.0 if rank <= below else -1.0
        if rank > below:
            rank -= size - above
        kept = 0
        for j in range(size):  # without a branch, which would be mispredicted half the time
            value = values[j]
            values[kept] = value
            kept += sign * value < sign * pivot
        size = kept
    return 0.0


@helper
def _whiten(whitening: Array, near: Array, weights: Array, k: int) -> None:
    """The principal axes of the predictors' correlations, by Jacobi rotations."""
    size = len(whitening)
    matrix = np.empty((size, size))
    for i in range(size):
        variance = _weighted_dot(near[i], near[i], weights, k)
        whitening[i, i] = 1 / math.sqrt(variance) if variance > TINY else 0.0
        for j in range(i + 1):
            covariance = _weighted_dot(near[i], near[j], weights, k)
            matrix[i, j] = matrix[j, i] = covariance * whitening[i, i] * whitening[j, j]
    for _ in range(30):
        rotated = False
        for i in range(size):
            for j in range(i):
                if abs(matrix[i, j]) > 1e-15:
                    rotated = True
                    angle = math.atan(2 * matrix[i, j] / (matrix[i, i] - matrix[j, j])) / 2
                    cos, sin = math.cos(angle), math.sin(angle)
                    _rotate(whitening, i, j, cos, sin)
                    _rotate(matrix, i, j, cos, sin)
                    for r in range(size):
                        first, second = matrix[r, i], matrix[r, j]
                        matrix[r, i] = cos * first + sin * second
                        matrix[r, j] = cos * second - sin * first
        if not rotated:
            break
    for i in range(size):
        factor = 1 / math.sqrt(matrix[i, i]) if matrix[i, i] > RANK_TOLERANCE else 0.0
        for j in range(size):
            whitening[i, j] *= factor


@helper
def _rotate(matrix: Array, i: int, j: int, cos: float, sin: float) -> None:
    for column in range(len(matrix)):
        first, second = matrix[i, column], matrix[j, column]
        matrix[i, column] = cos * first + sin * second
        matrix[j, column] = cos * second - sin * first


@helper
def _expand(design: Array, whitening: Array, near: Array, curved: bool, k: int) -> None:
    """The terms: one, the whitened predictors, and their products if there is room."""
    size = len(whitening)
    _fill(design[0], 1.0, k)
    for i in range(size):
        _fill(design[1 + i], 0.0, k)
        for j in range(size):
            _add(design[1 + i], whitening[i, j], near[j], k)
    term = size + 1
    for i in range(1, size + 1 if len(design) > term else 0):
        for other in range(i, size + 1):
            for j in range(k):
                design[term, j] = design[i, j] * design[other, j] * curved
            term += 1


@helper
def _solve(
    noise: Array, design: Array, responses: Array, weights: Array, size: int, k: int, scratch: Array
) -> Array:
    """The coefficients `(V, terms)`. Fills `noise`, and leaves residuals in `responses`."""
    num_terms = len(design)
    for j in range(k):
        scratch[j] = weights[j] * weights[j]
    gram, squared = np.empty((num_terms, num_terms)), np.empty((num_terms, num_terms))
    for i in range(num_terms):
        for j in range(i + 1):
            gram[i, j] = gram[j, i] = _weighted_dot(design[i], design[j], weights, k)
            squared[i, j] = squared[j, i] = _weighted_dot(design[i], design[j], scratch, k)
        gram[i, i] += LINEAR_RIDGE if i <= size else CURVATURE_RIDGE
    inverse = _invert(gram)
    line_leverage = bend_leverage = 0.0
    for i in range(num_terms):
        line_leverage += squared[i, i] * (i <= size)
        bend_leverage += _dot(inverse[i], squared[i], num_terms)
    bend_leverage -= line_leverage

    coefficients, bend = np.empty((len(responses), num_terms)), np.empty(num_terms)
    freedom = np.empty(len(responses))
    for v in range(len(responses)):
        line, residuals = coefficients[v], responses[v]
        for i in range(num_terms):
            line[i] = _weighted_dot(design[i], residuals, weights, k)
        for i in range(num_terms):
            bend[i] = _dot(inverse[i], line, num_terms)
        gain = 0.0
        _fill(line[size + 1 :], 0.0, num_terms - size - 1)
        _add(bend, -1.0, line, num_terms)
        _fill(scratch, 0.0, k)
        for i in range(num_terms):
            gain += bend[i] * _dot(gram[i], bend, num_terms)
            _add(scratch, bend[i], design[i], k)
            _add(residuals, -line[i] - bend[i], design[i], k)
        unexplained = _weighted_dot(residuals, residuals, weights, k)
        chance = unexplained * bend_leverage / max(1 - line_leverage - bend_leverage, LEAST_FREEDOM)
        share = min(max(1 - chance / max(gain, TINY), 0.0), 1.0)
        _add(line, share, bend, num_terms)
        _add(residuals, 1 - share, scratch, k)
        freedom[v] = max(1 - line_leverage - share * bend_leverage, LEAST_FREEDOM)
        for w in range(v + 1):
            product = _weighted_dot(residuals, responses[w], weights, k)
            noise[v, w] = noise[w, v] = product / math.sqrt(freedom[v] * freedom[w])
    return coefficients


@helper
def _invert(matrix: Array) -> Array:
    """Gauss–Jordan elimination, which needs no pivoting for a positive definite matrix."""
    inverse, size = matrix.copy(), len(matrix)
    for i in range(size):
        pivot, inverse[i, i] = inverse[i, i], 1.0
        for j in range(size):
            inverse[i, j] /= pivot
        for row in range(size):
            if row != i:
                factor, inverse[row, i] = inverse[row, i], 0.0
                _add(inverse[row], -factor, inverse[i], size)
    return inverse
