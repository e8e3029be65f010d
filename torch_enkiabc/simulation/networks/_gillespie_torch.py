"""Exact paths as batched torch operations, for devices other than the CPU.

At each turn, every row either fires one event or reaches its next observation.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ._reactions import Reactions

# Finding the finished rows makes the host wait for the device, so it is done only now and then.
_TURNS_BETWEEN_CHECKS = 64


def simulate_with_torch(
    reactions: Reactions, rates: Tensor, start: Tensor, gaps: list[float], cap: int, budget: int
) -> Tensor:
    """Counts `(n, gaps, species)` after each gap in time. All tensors are float64."""

    def on_device(values: Any, dtype: torch.dtype = torch.float64) -> Tensor:
        return torch.tensor(values, dtype=dtype, device="cpu").to(start.device)

    indices = range(len(reactions.changes))
    factors = [reactions.factors(j) for j in indices]
    order = max(1, *map(len, factors))
    padded = on_device([row + [(0, -1)] * (order - len(row)) for row in factors], torch.int64)
    reactants, taken = padded.unbind(-1)
    is_factor = taken >= 0
    changes = on_device(reactions.changes)
    rates = rates / on_device([reactions.orderings(j) for j in indices])
    # A finished row waits at one more time, with no gap, whose counts are dropped.
    num_times, gap_before = len(gaps), on_device([*gaps, 0.0])
    paths = start.new_empty(len(start), num_times + 1, start.shape[1])

    counts = start.where(start.isfinite().all(1, keepdim=True), math.nan)
    times = torch.zeros_like(start[:, 0], dtype=torch.int64)
    rows = (times + 1).cumsum(0) - 1
    time_left, num_events = gap_before[times], torch.zeros_like(times)
    while len(rows):
        for _ in range(_TURNS_BETWEEN_CHECKS):
            choices = (counts[:, reactants] - taken).where(is_factor, 1.0).prod(2)
            edges = (rates * choices).cumsum(1)
            total = edges[:, -1]
            exponential = -torch.rand_like(total).neg_().log1p_()
            fires = (exponential < total * time_left) & (counts < cap).all(1)
            chosen = (edges[:, :-1] <= (torch.rand_like(total) * total)[:, None]).sum(1)
            num_events += fires
            failed = (num_events > budget) | ~total.isfinite()
            counts = (counts + changes[chosen] * fires[:, None]).where(~failed[:, None], math.nan)
            paths[rows, times] = counts
            times = (times + ~fires).clamp_(max=num_times)
            time_left = (time_left - exponential / total).where(fires, gap_before[times])
        unfinished = (times < num_times).nonzero()[:, 0]
        rows, times, time_left, num_events, counts, rates = (
            values[unfinished] for values in (rows, times, time_left, num_events, counts, rates)
        )
    return paths[:, :num_times]
