"""Weighted regressions of a row on the rows before it, for a batch of neighbourhoods."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Pairs needed for each coefficient, in a fit without regularisation.
PAIRS_PER_TERM = 10
# With fewer effective pairs than these for each term, the terms are left out.
FEWEST_FOR_LINE, _FEWEST_FOR_CURVE = 2, 4
_LEAST_FREEDOM = 0.1  # the share of the residuals that a fit is taken to leave, at worst
TINY = 1e-300
_MOST_MATRICES = 16_384  # cuSOLVER is reported to crash on batches above about 32,000
_RANK_TOLERANCE = 1e-11
# Where tied values leave a term undetermined, the curvature gives way first.
_LINEAR_RIDGE, _CURVATURE_RIDGE = 1e-14, 1e-6
_MAX_CURVED_PREDICTORS = 12
_RIDGES = (1e-10, 1e-6, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 1e6)


class Fits(NamedTuple):
    """The next row is N(intercept + slope u + uᵀ curvature u / 2, noise).

    Here u = whitening (state − centre). The shapes follow any batch dimensions.
    """

    centre: Tensor  # (D,)
    whitening: Tensor  # (D, D)
    intercept: Tensor  # (V,)
    slope: Tensor  # (V, D)
    curvature: Tensor  # (V, D, D), or (V, 0, 0) for a linear fit
    noise: Tensor  # (V, V)
    uncertainty: Tensor  # (): the variance of a coefficient, relative to the noise


def num_quadratic_terms(num_predictors: int) -> int:
    return (num_predictors + 1) * (num_predictors + 2) // 2


def richest_degree(num_pairs: int, num_predictors: int) -> int | None:
    """The degree of polynomial that so many pairs support; None if even a line needs a ridge."""
    curved = num_pairs >= PAIRS_PER_TERM * num_quadratic_terms(num_predictors)
    if curved and num_predictors <= _MAX_CURVED_PREDICTORS:
        return 2
    # Errors add up over the responses, so many variables need more pairs for each term.
    per_term = max(PAIRS_PER_TERM, 2 * num_predictors)
    return 1 if num_pairs >= per_term * (num_predictors + 1) else None


def regress(table: Tensor, weights: Tensor, num_predictors: int, degree: int | None) -> Fits:
    """Fit tables `(B, D + V, k)`: D predictors, the latest row first, and then V responses.

    The weights `(B, k)` sum to one.
    """
    means, centred = _centre(table, weights)
    predictors, responses = centred[:, :num_predictors], centred[:, num_predictors:]
    centre, level = means[:, :num_predictors], means[:, num_predictors:]
    if degree is None:
        return _ridge(centre, level, predictors, responses, weights[:, None])
    return _polynomial(centre, level, predictors, responses, weights[:, None], degree == 2)


def weighted_moments(table: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The mean `(B, D)` and covariance of a table `(B, D, k)`, regularised if k is small."""
    means, centred = _centre(table, weights)
    share = weights.square().sum(-1)[:, None, None]
    covariance = (centred * weights[:, None]) @ centred.mT / (1 - share).clamp(min=0.5)
    if table.shape[-1] < PAIRS_PER_TERM * table.shape[1]:
        covariance = _shrink(covariance, 1 / share - 1)
    return means, covariance


def _centre(table: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    # Measuring from one of the values leaves exact zeros in a constant row.
    origin = table.gather(2, weights.argmax(1)[:, None, None].expand(-1, table.shape[1], 1))
    table = table - origin
    means = table @ weights[..., None]
    return (origin + means)[..., 0], table - means


def _reciprocal_root(variances: Tensor, floor: Tensor | float = TINY) -> Tensor:
    return variances.rsqrt().where(variances > floor, 0.0)


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if len(matrices) <= _MOST_MATRICES:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.split(_MOST_MATRICES)), strict=True)
    return torch.cat(values), torch.cat(vectors)


def _principal_axes(predictors: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The whitening matrix, zero where nothing varies, and the correlations' eigenvalues."""
    covariance = (predictors * weights) @ predictors.mT
    scales = _reciprocal_root(covariance.diagonal(0, 1, 2))[:, None]
    eigenvalues, axes = _eigh((covariance * scales * scales.mT).nan_to_num(0, 0, 0))
    whitening = _reciprocal_root(eigenvalues, _RANK_TOLERANCE)[..., None] * axes.mT * scales
    return whitening, eigenvalues.where(eigenvalues > _RANK_TOLERANCE, 0.0)


def _polynomial(
    centre: Tensor,
    level: Tensor,
    predictors: Tensor,
    responses: Tensor,
    weights: Tensor,
    quadratic: bool,
) -> Fits:
    size = predictors.shape[1]
    whitening, _ = _principal_axes(predictors, weights)
    # Failures and absorption can leave far fewer pairs than were asked for.
    count = 1 / weights.square().sum(-1, keepdim=True)
    whitening = whitening * (count >= FEWEST_FOR_LINE * (size + 1))
    white = whitening @ predictors
    terms = [torch.ones_like(weights), white]
    if quadratic:
        curved = white * (count >= _FEWEST_FOR_CURVE * num_quadratic_terms(size))
        terms += [curved[:, row : row + 1] * white[:, row:] for row in range(size)]
    design = torch.cat(terms, 1)
    weighted = design * weights
    gram = weighted @ design.mT
    gram.diagonal(0, 1, 2)[:, : size + 1] += _LINEAR_RIDGE
    gram.diagonal(0, 1, 2)[:, size + 1 :] += _CURVATURE_RIDGE
    inverse = torch.linalg.inv_ex(gram).inverse
    # The terms of the line are orthonormal, so its coefficients are projections.
    projections, squared = responses @ weighted.mT, weighted @ weighted.mT
    line = projections.clone()
    line[..., size + 1 :] = 0
    line_leverage = squared.diagonal(0, 1, 2)[:, None, : size + 1].sum(-1, keepdim=True)
    bend = projections @ inverse - line
    bend_leverage = (inverse * squared).sum((1, 2), keepdim=True) - line_leverage

    # Keep the share of each response's curvature that is not sampling error (James–Stein).
    gain = (bend @ gram * bend).sum(-1, keepdim=True)
    unexplained = ((responses - (line + bend) @ design).square() * weights).sum(-1, keepdim=True)
    chance = (
        unexplained * bend_leverage / (1 - line_leverage - bend_leverage).clamp(min=_LEAST_FREEDOM)
    )
    share = (1 - chance / gain.clamp(min=TINY)).clamp(0, 1)
    coefficients = line + share * bend
    freedom = (1 - line_leverage - share * bend_leverage).clamp(min=_LEAST_FREEDOM)
    residuals = (responses - coefficients @ design) / freedom.sqrt()
    noise = (residuals * weights) @ residuals.mT

    width = size if quadratic else 0
    curvature = coefficients.new_zeros(*responses.shape[:2], width, width)
    start = size + 1
    for row in range(width):
        curvature[..., row, row:] = coefficients[..., start : start + size - row]
        start += size - row
    intercept, slope = level + coefficients[..., 0], coefficients[..., 1 : size + 1]
    return Fits(
        centre,
        whitening,
        intercept,
        slope,
        curvature + curvature.mT,
        noise,
        1 / count[:, 0, 0],
    )


def _ridge(
    centre: Tensor, level: Tensor, predictors: Tensor, responses: Tensor, weights: Tensor
) -> Fits:
    """Each variable follows its own last value, and others as far as cross-validation supports."""
    num_variables = responses.shape[1]
    count = 1 / weights.square().sum(-1, keepdim=True)
    own = predictors[:, :num_variables]
    own_variance = (own.square() * weights).sum(-1, keepdim=True)
    persistence = (own * responses * weights).sum(-1, keepdim=True)
    persistence = persistence * _reciprocal_root(own_variance).square() * (count >= 4)
    rest = responses - persistence * own

    whitening, eigenvalues = _principal_axes(predictors, weights)
    white = whitening @ predictors
    projections = (rest * weights) @ white.mT
    ridges = torch.stack([torch.full_like(count[:, 0], ridge) for ridge in _RIDGES], 1)
    kept = eigenvalues[:, None] / (eigenvalues[:, None] + ridges)  # (B, ridges, D)
    unexplained = (rest.square() * weights).sum(-1, keepdim=True)
    unexplained = unexplained - projections.square() @ (kept * (2 - kept)).mT
    # Generalised cross-validation; the factor 1.4 curbs its known tendency to overfit.
    free = count - 1.4 * (kept.sum(-1)[:, None] + 2)
    risks = (unexplained / free.square()).where(free > 0, math.inf)
    best = risks.flip(-1).argmin(-1, keepdim=True)
    kept = kept.flip(1).gather(1, best.expand_as(projections))
    slope = kept * projections

    residuals = rest - slope @ white
    used = (kept * (2 - kept)).sum(-1, keepdim=True) + 1 + (count >= 4)
    residuals = residuals * (count / (count - used).clamp(min=1)).sqrt()
    noise = _shrink((residuals * weights) @ residuals.mT, count - used.mean(1, keepdim=True))
    # With fewer pairs than predictors the axes miss some directions, so only rescale.
    slope = slope @ whitening
    slope.diagonal(0, 1, 2).add_(persistence[..., 0])
    variances = (predictors.square() * weights).sum(-1)
    return Fits(
        centre,
        _reciprocal_root(variances).diag_embed(),
        level,
        slope * variances.sqrt()[:, None],
        slope.new_zeros(*slope.shape[:2], 0, 0),
        noise,
        kept.square().mean((1, 2)) / count[:, 0, 0],
    )


def _shrink(covariance: Tensor, freedom: Tensor) -> Tensor:
    """Shrink correlations to zero by their share of sampling error (Schäfer and Strimmer, 2005)."""
    variances = covariance.diagonal(0, 1, 2)
    scales = _reciprocal_root(variances)[:, None]
    pairs = (scales * scales.mT).triu(1)
    squares = (covariance * pairs).square()
    error = ((1 - squares).square() * (pairs > 0)).sum((1, 2), keepdim=True) / freedom.clamp(min=1)
    intensity = (error / squares.sum((1, 2), keepdim=True).clamp(min=TINY)).clamp(max=1)
    return covariance.lerp(variances.diag_embed(), intensity)
