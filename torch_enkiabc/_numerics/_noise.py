"""Standard normal noise, drawn the fastest way for its size and device."""

import torch
from torch import Tensor

from .._runtime._random import draw_seed

# From this size on, compiled draws are clearly faster than torch's on a CPU.
_MIN_COMPILED = 2**15


def normal_like(template: Tensor) -> Tensor:
    """Noise governed by torch's global generator. Single precision is ample, and much faster."""
    size, is_plain = template.numel(), template.dtype in (torch.float32, torch.float64)
    if size < _MIN_COMPILED or not is_plain or template.device.type != "cpu":
        return torch.randn_like(template, dtype=torch.float32).to(template.dtype)
    from ._vector_maths import fill_normal

    draws = template.new_empty(size + size % 2)
    fill_normal(draws.numpy(), draw_seed())
    return draws[:size].view(template.shape)
