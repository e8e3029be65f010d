"""How long chains must run for a wanted effective sample size."""

import math
from collections.abc import Callable, Iterator

import torch

from .._run import PosteriorRun

_MOST_STEPS_PER_DRAW = 200
_LONG_CHAIN = 800
_NUM_CHANCES = 2


def chain_lengths(
    length: int,
    min_ess: float | None,
    num_chains: int,
    runs_at: Callable[[int], list[PosteriorRun]],
) -> Iterator[int]:
    """Growing lengths. Each depends only on the draws before it, so a resumed run repeats them."""
    if min_ess is None:
        yield length
        return
    length = max(length, math.ceil(min_ess / num_chains))
    longest = math.ceil(_MOST_STEPS_PER_DRAW * min_ess / num_chains)
    last_ess, chances = 0.0, _NUM_CHANCES
    while True:
        yield length
        runs = runs_at(length)
        # The worst of many noisy estimates would keep a whole batch running for one observation.
        ess = float(torch.stack([run.ess.min() for run in runs]).nan_to_num(0.0).quantile(0.1))
        # Chains that are stuck, or in separate modes, gain nothing from more steps.
        has_stalled = length >= _LONG_CHAIN and ess <= min(1.5 * last_ess, 4 * num_chains)
        if length >= longest or has_stalled:
            return
        if ess < min_ess:
            growth = min(max(1.1 * min_ess / max(ess, 1.0), 1.2), 4.0)
        elif chances and any(run.problems for run in runs):
            growth, chances = 2.0, chances - 1  # one long stay can spoil a short chain
        else:
            return
        length, last_ess = min(math.ceil(length * growth), longest), ess
