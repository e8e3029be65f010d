"""Kernel marginals and normal scores, for a Gaussian copula (An, Nott and Drovandi, 2020)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_NORMAL_IQR = 1.34


class NormalScores(NamedTuple):
    """Members and data, moved to a scale on which every summary is standard normal."""

    members: Tensor  # (n, M, d), with mean 0 and variance 1 over the valid members
    observed: Tensor  # (n, d)
    log_jacobian: Tensor  # (n,), of the map from the data to their scores


def normal_scores(members: Tensor, observed: Tensor, valid: Tensor | None) -> NormalScores:
    """Score members `(n, M, d)` by their ranks, and data `(n, d)` by kernel estimates."""
    values = members.mT.contiguous()
    kept = torch.ones_like(values[:, :1], dtype=torch.bool) if valid is None else valid[:, None]
    number = kept.sum(-1, keepdim=True).double()
    last_if_failed = values.where(kept, math.inf)
    ordered = last_if_failed.sort().values

    widths = _silverman_widths(_spread(values, kept, number), ordered, number)
    gaps = (observed[..., None] - values) / widths

    def log_mean(log_terms: Tensor) -> Tensor:
        return log_terms.where(kept, -math.inf).logsumexp(-1) - number[..., 0].log()

    log_density = log_mean(-0.5 * gaps.square()) - widths[..., 0].log()
    # Only the smaller tail keeps its digits, and it lies on the far side from the median.
    side = (observed - _quantile(ordered, number, 0.5)[..., 0]).sign()
    side = side.where(side != 0, 1.0)
    scores = -side * _normal_quantile(log_mean(log_ndtr(-side[..., None] * gaps)))
    ranked = _rank_scores(last_if_failed, ordered, kept, number)
    return NormalScores(ranked.mT, scores, (log_density + 0.5 * scores.square()).sum(-1))


def rank_scores(values: Tensor) -> Tensor:
    """The members' side of `normal_scores`, for one ensemble `(M, d)` without failures."""
    return normal_scores(values[None], values[:1], None).members[0]


def _centred(values: Tensor, kept: Tensor, number: Tensor) -> Tensor:
    return (values - values.where(kept, 0.0).sum(-1, keepdim=True) / number).where(kept, 0.0)


def _spread(values: Tensor, kept: Tensor, number: Tensor) -> Tensor:
    return _centred(values, kept, number).norm(dim=-1, keepdim=True) / (number - 1).sqrt()


def _quantile(ordered: Tensor, number: Tensor, level: float) -> Tensor:
    position = (level * (number - 1)).clamp(min=0).expand(-1, ordered.shape[1], -1)
    below, above = (ordered.gather(-1, end.long()) for end in (position.floor(), position.ceil()))
    return below.lerp(above, position.frac())


def _silverman_widths(spread: Tensor, ordered: Tensor, number: Tensor) -> Tensor:
    robust = (_quantile(ordered, number, 0.75) - _quantile(ordered, number, 0.25)) / _NORMAL_IQR
    # Counts that are mostly zero have no interquartile range.
    return 0.9 * spread.minimum(robust).where(robust > 0, spread) * number**-0.2


def _rank_scores(values: Tensor, ordered: Tensor, kept: Tensor, number: Tensor) -> Tensor:
    """Φ⁻¹(rank / (M + 1)), standardised. Ties share their mean rank."""
    twice_rank = 1 + torch.searchsorted(ordered, values)
    twice_rank += torch.searchsorted(ordered, values, right=True)
    scores = ndtri(twice_rank / (2 * number + 2))
    spread = _spread(scores, kept, number)
    return _centred(scores, kept, number) / spread.where(spread > 0, 1.0)


def _normal_quantile(log_probability: Tensor) -> Tensor:
    """Φ⁻¹(p) from log p, also where p underflows."""
    # Iterate Φ(−z) = φ(z)/z · (1 − 1/z² + 3/z⁴ − 15/z⁶), which is exact to rounding for z > 37.
    depth = -2 * (log_probability + _LOG_ROOT_TWO_PI)
    square = depth
    for _ in range(4):
        series = (-1 + (3 - 15 / square) / square) / square
        square = depth - square.log() + 2 * series.log1p()
    return ndtri(log_probability.exp()).where(log_probability > -700, -square.sqrt())
