"""Turn real numbers into counts."""

import torch
from torch import Tensor


def round_at_random(values: Tensor) -> Tensor:
    """Round up with probability equal to the fractional part, which keeps the mean."""
    whole = values.floor()
    return whole + (torch.rand_like(values) < values - whole)
