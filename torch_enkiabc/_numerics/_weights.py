"""Importance weights, for n problems at once: resampling, and tempering by effective size."""

import math

import torch
from torch import Tensor

_BISECTIONS = 24


def resample(weights: Tensor, num_draws: int | None = None) -> Tensor:
    """Systematic draws `(n, num_draws)` by weights `(n, M)`. A weight of zero is never drawn."""
    size = num_draws or weights.shape[1]
    cumulative = weights.cumsum(1)
    ranks = weights.new_ones(size).cumsum(0)
    positions = (ranks - torch.rand_like(weights[:, :1])) / size * cumulative[:, -1:]
    # The clamp serves problems whose weights are NaN.
    return torch.searchsorted(cumulative, positions).clamp(max=weights.shape[1] - 1)


def next_temperature(
    log_likelihood: Tensor, temperature: Tensor, ess_fraction: float, most: int | None = None
) -> Tensor:
    """The highest temperature `(n,)`, up to 1, whose weights keep enough effective members.

    That is `ess_fraction` of the finite values in `log_likelihood` `(n, M)`, or of `most` of them.
    """
    relative = log_likelihood - log_likelihood.amax(1, keepdim=True)
    wanted = ess_fraction * log_likelihood.isfinite().sum(1).clamp(max=most or math.inf).double()

    def keeps_enough(log_rise: Tensor) -> Tensor:
        weights = (relative * log_rise.exp()[:, None]).exp_()
        return ~(weights.sum(1).square() < wanted * weights.square().sum(1))

    # Rises span many orders of magnitude, so the bisection is on their logarithm. At its lower
    # end every weight is at least ess_fraction, which is enough.
    high = torch.log1p(-temperature)
    widest = relative.nan_to_num(0.0, 0.0, 0.0).amin(1).abs()
    low = (-math.log(ess_fraction) / widest).log().minimum(high)
    can_finish = keeps_enough(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = keeps_enough(middle)
        low, high = middle.where(enough, low), high.where(enough, middle)
    following = temperature + low.exp()
    return following.where(~can_finish & (following > temperature) & (following < 1), 1.0)
