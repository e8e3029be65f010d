"""Choose a kernel that is narrow beside the simulator's own noise, in every direction."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

SHARE_OF_NOISE = 0.1  # so the kernel adds 1% to any variance
SHARE_OF_PRIOR_SPREAD = 0.01  # for a summary without noise
# A Gaussian this wide has density 1 at its centre, as the probability of a certain count has.
_COUNT_WIDTH = 1 / math.sqrt(2 * math.pi)
# Correlation roots below this are exact relations, such as a conserved total, plus rounding.
_RANK_THRESHOLD = 1e-5
_NORMAL_IQR = 1.349


class Resolution(NamedTuple):
    """What simulations from all over the prior say of each of the flattened summaries."""

    step: Tensor  # the spacing of a discrete summary's values; zero for a continuous one
    fallback: Tensor  # the kernel's width where the summary has no noise
    varies: Tensor  # whether it changes at all


class KernelWidth(NamedTuple):
    epsilon: float
    scale: Tensor  # (d,)
    widened: Tensor  # (d,), the discrete summaries whose grid set the width
    noiseless: Tensor  # (d,), the continuous summaries that θ alone determines
    narrowing: Tensor  # (d,), the share of the scale that was kept to suit the rest of the prior


def find_resolution(members: Tensor) -> Resolution:
    """From successful simulations `(n, d)` under the prior."""
    members = _fill_gaps(members)
    gaps = members.sort(0).values.diff(dim=0)
    distinct = gaps > 1e-6 * members.abs().median(0).values
    varies = (gaps > 0).any(0)
    is_whole = (members == members.round()).all(0)
    smallest = gaps.where(distinct, math.inf).amin(0)
    # Proportions lie on a grid too: their values repeat, and every gap is a multiple of one.
    multiples = gaps / smallest
    on_grid = ((multiples - multiples.round()).abs() < 0.01).all(0) & (distinct.sum(0) > 1)
    on_grid &= (gaps == 0).sum(0) > len(members) // 2
    step = smallest.where(on_grid, is_whole.double())
    size = members[0].abs()
    spread = robust_spread(members).where(varies, size.where(size > 0, 1.0))
    fallback = (_COUNT_WIDTH * step).where(step > 0, SHARE_OF_PRIOR_SPREAD * spread)
    return Resolution(step, fallback, varies)


def choose_width(members: Tensor, resolution: Resolution) -> KernelWidth:
    """From successful simulations `(n, d)` at one θ. The kernel's SD is ε × scale."""
    members = _fill_gaps(members)
    noisy = (members != members[0]).any(0)
    spread = robust_spread(members).where(noisy, 0.0)
    blocks = members[:, noisy].split(max(1, len(members) // 4), 1) if noisy.any() else ()
    narrowest = min(map(_least_sd, blocks), default=1.0)
    narrow = SHARE_OF_NOISE * narrowest * spread

    # On a grid, a narrow kernel would reward any θ whose ensemble happens to be constant.
    certain, variance = (_COUNT_WIDTH * resolution.step).square(), members.var(0)
    on_grid = torch.maximum(certain - variance, certain.minimum(variance / 16)).sqrt()
    widths = narrow.maximum(on_grid).where(noisy, resolution.fallback)
    # Only the product matters. This split keeps the scale near the spread.
    epsilon = float(f"{(widths / spread)[noisy].median():.1e}") if noisy.any() else 1.0
    noiseless = ~noisy & resolution.varies & (resolution.step == 0)
    widened = noisy & (on_grid > narrow)
    return KernelWidth(epsilon, widths / epsilon, widened, noiseless, torch.ones_like(widths))


def _least_sd(members: Tensor) -> float:
    """The SD of the standardised summaries in their narrowest direction."""
    anomalies = members - members.mean(0)
    roots = torch.linalg.svdvals(anomalies / anomalies.norm(dim=0))
    return float(roots[roots > _RANK_THRESHOLD].min())


def robust_spread(members: Tensor) -> Tensor:
    """The SD, or its estimate from the quartiles if a few wild members make that smaller."""
    ordered = members.sort(0).values
    robust = (ordered[len(members) * 3 // 4] - ordered[len(members) // 4]) / _NORMAL_IQR
    return members.std(0).minimum(robust.where(robust > 0, math.inf))


def _fill_gaps(members: Tensor) -> Tensor:
    """Summaries that the data lack may be undefined. They take no part, so any value will do."""
    return members.where(members.isfinite().all(0), 0.0)
