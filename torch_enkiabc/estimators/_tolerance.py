"""The width of the ABC kernel: ε times a scale for each summary."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime._checks import as_tensor


def as_scale(scale: Any) -> Tensor:
    """Check the `scale` option; None is the identity. Estimators keep it as a buffer."""
    values = as_tensor(1.0 if scale is None else scale, "scale").double().clone()
    if values.numel() == 0 or not (values.isfinite() & (values > 0)).all():
        raise ValueError(
            "scale must be positive and finite. If it is a standard deviation that is zero for "
            "a constant summary, put 1 there."
        )
    return values


def bandwidth(epsilon: float, scale: Tensor, event: Sequence[int], device: torch.device) -> Tensor:
    """The kernel's standard deviation for every summary, with shape `event`."""
    return for_each_summary(epsilon * scale.to(device, torch.float64), event, "scale")


def for_each_summary(values: Tensor, event: Sequence[int], name: str) -> Tensor:
    """An option's values, with shape `event`."""
    if values.numel() == torch.Size(event).numel() and values.squeeze().ndim <= 1:
        return values.reshape(tuple(event))
    try:
        return values.expand(1, *event)[0]
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but the summaries have shape {tuple(event)}. "
            "Give one value for each summary, or a shape that broadcasts to theirs."
        ) from None
