"""Warnings for simulators whose noise repeats, which would make a posterior too narrow."""

import torch
from torch import Tensor

from .._runtime._warn import warn

_REMEDY = (
    "If the simulator seeds a generator (np.random.seed, torch.manual_seed, default_rng(0)), "
    "remove that and pass seed= to this library instead."
)


def warn_if_identical(simulations: Tensor) -> None:
    """Warn if, in simulations `(n, M, *event)`, no θ has two members that differ."""
    first = simulations[:, :1]
    if simulations.shape[1] > 1 and (simulations == first).all() and first.isfinite().any():
        warn(
            "The simulator returned identical members for one theta: it may reseed itself, or "
            f"draw one noise for its whole batch. {_REMEDY} If it is deterministic, epsilon acts "
            "as the observation noise."
        )


def warn_if_repeated(first: Tensor, second: Tensor) -> None:
    """Warn if two batches that should be independent are the same, row for row."""
    first, second = first[: len(second)], second[: len(first)]
    # A few coinciding counts prove nothing; eight distinct rows in the same order do.
    if torch.equal(first, second) and len(first.unique(dim=0)) >= 8:
        warn(
            f"Two calls of the simulator returned identical members: it reseeds itself, so the "
            f"posterior will be wrong. {_REMEDY}"
        )
