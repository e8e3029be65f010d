"""Simulations that a user already has."""

from typing import Any

from torch import Tensor

from .._runtime._checks import as_tensor
from ._parameters import arrange_theta
from ._prior import Prior


def as_pairs(simulations: Any, prior: Prior) -> tuple[Tensor, Tensor]:
    """θ `(n, parameters)` in the prior's dtype, and x `(n, *event)`, on the prior's device."""
    if not isinstance(simulations, tuple | list) or len(simulations) != 2:
        raise TypeError("simulations must be a pair (theta, x), with one row for each simulation.")
    label = "simulations' theta"
    theta = as_tensor(arrange_theta(simulations[0], prior.names, label), label, prior.device).to(
        prior.dtype
    )
    x = as_tensor(simulations[1], "simulations' x", prior.device)
    size = len(theta) if theta.ndim else 0
    if size == 0 or theta.numel() != size * prior.size or x.shape[:1] != (size,):
        raise ValueError(
            f"simulations must have shapes (n, {prior.size}) and (n, *event), not "
            f"{tuple(theta.shape)} and {tuple(x.shape)}. Pass the simulator's raw output."
        )
    return theta.reshape(size, -1), x
