"""Test whether simulations at one θ are Gaussian, and score densities that assume less."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr

from ..estimators._copula import rank_scores

_MOST_SCORED = 1000
_HELD_OUT = 400
_STRAY_SHARE = 0.03  # of held-out points, whose poor fit should not decide a bandwidth


class Departure(NamedTuple):
    """How simulations differ from a Gaussian. Each tensor is `(d,)`."""

    skewed: Tensor
    misshapen: Tensor  # flat, peaked, heavy-tailed or with several humps
    coarse: Tensor  # discrete, with a few likely values
    is_dependent: bool  # each summary may be Gaussian, but together they are not

    @property
    def columns(self) -> Tensor:
        return self.skewed | self.misshapen

    @property
    def is_clear(self) -> bool:
        return bool(self.columns.any()) or self.is_dependent


def find_departure(members: Tensor, step: Tensor) -> Departure:
    """For simulations `(n, d)`, with each summary's grid spacing. Constants pass."""
    varies = members.amax(0) > members.amin(0)
    spread = members.std(0).where(varies, 1.0)
    standard = (members - members.mean(0)) / spread
    skewed, misshapen = _test_columns(standard, step / spread)
    coarse = varies & (spread < 4 * step)
    is_dependent = _is_dependent(standard[:, varies & ~coarse])
    return Departure(skewed & varies, misshapen & varies, coarse, is_dependent)


def _test_columns(standard: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """At five standard errors or so, since there may be hundreds of summaries."""
    n = len(standard)
    skewed = standard.pow(3).mean(0).abs() > 5 * math.sqrt(6 / n)
    excess = (standard.pow(4).mean(0) - 3) / math.sqrt(24 / n)
    # Kolmogorov's distance, with a continuity correction on a grid.
    ordered = standard.T.contiguous().sort().values
    below = torch.searchsorted(ordered, ordered, right=True) / n
    distance = (below - ndtr(ordered + step[:, None] / 2)).abs().amax(1)
    # The kurtosis of a Gaussian sample errs upwards more often.
    return skewed, (excess > 8) | (excess < -5) | (distance > 1.9 / math.sqrt(n))


def _is_dependent(standard: Tensor) -> bool:
    """The same tests on principal components, and Mardia's test of the radius."""
    n, size = standard.shape
    if size < 2 or n < 10 * size:
        return False
    components, roots, _ = torch.linalg.svd(standard, full_matrices=False)
    white = components[:, roots > 1e-4 * roots[0]] * math.sqrt(n)
    size = white.shape[1]
    gaussian = size * (size + 2) * (n - 1) / (n + 1)
    excess = (white.square().sum(1).square().mean() - gaussian) / math.sqrt(8 * gaussian / n)
    return bool(
        excess.abs() > 8 or torch.cat(_test_columns(white, torch.zeros_like(white[0]))).any()
    )


def fit_kernel(members: Tensor, unit: Tensor) -> tuple[float, float]:
    """The multiple of `unit` `(d,)` at which a kernel predicts best, and its held-out score."""
    distances = _held_out_distances(members / unit)
    multiples = [2 ** (power / 2) for power in range(-16, 3)]
    scores = [_kernel_score(distances, multiple, len(unit)) for multiple in multiples]
    best = max(range(len(scores)), key=scores.__getitem__)
    return multiples[best], scores[best] - float(unit.log().sum())


def suits_copula(members: Tensor, spread: Tensor, doubtful: Tensor) -> bool:
    """Whether the semiparametric density describes simulations `(n, d)`.

    Its rule for bandwidths blurs humps and edges, and its copula is Gaussian.
    """
    rule = 0.9 * min(len(members), _MOST_SCORED) ** -0.2
    for column in doubtful.nonzero()[:, 0].tolist():
        values = members[:, [column]] / spread[column]
        best = fit_kernel(values, torch.ones_like(values[0]))[1]
        if _kernel_score(_held_out_distances(values), rule, 1) < best - 0.05:
            return False
    return not _is_dependent(rank_scores(members))


def gaussian_score(members: Tensor) -> float:
    """On the same points and terms as `fit_kernel`'s score."""
    anomalies = members - members.mean(0)
    components, roots, _ = torch.linalg.svd(anomalies / anomalies.std(0), full_matrices=False)
    log_root = (roots / math.sqrt(len(members))).log().sum() + anomalies.std(0).log().sum()
    distances = len(members) * components[:_HELD_OUT].square().sum(1)
    return _mean(-0.5 * (distances + len(roots) * math.log(2 * math.pi)) - log_root)


def _held_out_distances(points: Tensor) -> Tensor:
    """Squared, from each held-out point to all the others."""
    points = points[:_MOST_SCORED]
    distances = (points[:_HELD_OUT, None] - points).square().sum(2)
    return distances.masked_fill(distances == 0, math.inf)  # itself, and ties at an atom


def _kernel_score(distances: Tensor, width: float, size: int) -> float:
    log_sum = (distances * (-0.5 / width**2)).clamp(min=-700).logsumexp(1)
    log_volume = size * math.log(width * math.sqrt(2 * math.pi))
    return _mean(log_sum - math.log(distances.shape[1] - 1) - log_volume)


def _mean(log_density: Tensor) -> float:
    floor = log_density.sort().values[int(_STRAY_SHARE * len(log_density))]
    return float(log_density.maximum(floor).mean())
