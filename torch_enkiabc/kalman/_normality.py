"""Henze and Zirkler's (1990) test of multivariate normality, for a batch of ensembles."""

import math
from typing import Any

import torch
from torch import Tensor

from ._moments import moments

# The statistic sums over pairs, so larger ensembles are thinned to bound its cost.
MAX_TESTED = 500
# A column is dropped when earlier ones leave less than this share of its variance.
MIN_PIVOT = 1e-8
# In ABC, a summary that varies by less than this share of the kernel's width counts as constant.
MIN_SPREAD = 1e-7
_JITTER = 1e-12


def henze_zirkler(members: Tensor, valid: Tensor | None = None, min_sd: float = 0.0) -> Tensor:
    """The p-values `(n,)` of members `(n, M, d)`, in the subspace where they vary.

    Columns whose SD is at most `min_sd` count as constant. The result is NaN where the test
    cannot be run: with no variation, or with fewer than rank + 2 members.
    """
    stride = math.ceil(members.shape[1] / MAX_TESTED)
    valid = None if valid is None else valid[:, ::stride]
    _, anomalies, count = moments(members[:, ::stride], valid)
    scores, rank = _standardise(anomalies, count, min_sd)
    count = count.flatten()
    smoothing = smoothing_squared(count, rank)

    norms = scores.square().sum(2)
    if valid is not None:
        norms = norms.masked_fill(~valid, math.inf)
    distances = torch.baddbmm(norms[:, None] + norms[..., None], scores, scores.mT, alpha=-2)
    kernel = distances.mul_(-0.5 * smoothing[:, None, None]).exp_()
    kernel.diagonal(dim1=1, dim2=2).zero_()
    singles = (norms * (-0.5 * smoothing / (1 + smoothing))[:, None]).exp().sum(1)

    excess, deficit, variance = statistic_and_null(
        kernel.sum((1, 2)), singles, count, rank, smoothing
    )
    log_variance = torch.log1p(variance / (1 - deficit).square())
    z = (torch.log1p(excess) - torch.log1p(-deficit) + log_variance / 2) / log_variance.sqrt()
    p_values = 0.5 * torch.erfc(z / math.sqrt(2))
    return p_values.where((rank > 0) & (count >= rank + 2), math.nan)


def _standardise(anomalies: Tensor, count: Tensor, min_sd: float) -> tuple[Tensor, Tensor]:
    """Scores with identity covariance (divisor M) and zeros in dropped columns, and the rank."""
    sd = (anomalies.square().sum(1, keepdim=True) / count).sqrt()
    unit = (anomalies / sd).where(sd > min_sd, 0.0)
    correlation = (unit.mT @ unit).div_(count)
    correlation.diagonal(dim1=1, dim2=2).add_(_JITTER)
    lower, failed = torch.linalg.cholesky_ex(correlation)
    kept = (lower.diagonal(dim1=1, dim2=2).square() >= MIN_PIVOT) & (failed == 0)[:, None]
    scores = torch.linalg.solve_triangular(lower.mT, unit, upper=True, left=False)
    return scores.where(kept[:, None], 0.0), kept.sum(1).to(anomalies.dtype)


# The next two use plain arithmetic, so that they serve tensors and compiled scalars alike.


def smoothing_squared(count: Any, rank: Any) -> Any:
    return 0.5 * ((2 * rank + 1) * count / 4) ** (2 / (rank + 4))


def statistic_and_null(pairs: Any, singles: Any, count: Any, rank: Any, b: Any) -> Any:
    """The statistic less 1, then 1 less its mean under normality, then its variance.

    In many dimensions the statistic and its mean round to 1, so only the differences are formed.
    `pairs` and `singles` are the two kernel sums, and `b` is the squared smoothing parameter.
    """
    a, w, half, square = 1 + 2 * b, (1 + b) * (1 + 3 * b), rank / 2, rank * (rank + 2)
    excess = pairs / count - 2 * (1 + b) ** -half * singles + count * a**-half
    deficit = a**-half * (1 + rank * b / a + square * b**2 / (2 * a**2))
    variance = (
        2 * (1 + 4 * b) ** -half
        + 2 * a**-rank * (1 + 2 * rank * b**2 / a**2 + 3 * square * b**4 / (4 * a**4))
        - 4 * w**-half * (1 + 3 * rank * b**2 / (2 * w) + square * b**4 / (2 * w**2))
    )
    return excess, deficit, variance
