"""Any prior that the samplers take, as the one distribution over vectors that sbi expects."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from sbi.utils.user_input_checks_utils import move_distribution_to_device
from torch import Tensor
from torch.distributions import Distribution

from torch_enkiabc.extend import Prior, as_prior


class VectorPrior(Distribution):
    """A list, a dict, a SciPy distribution or a batch of distributions, over `(parameters,)`."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, parts: Any) -> None:
        self._parts, self.flat = parts, as_prior(parts)
        super().__init__(event_shape=torch.Size([self.flat.size]), validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.flat.sample(math.prod(sample_shape)).reshape(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.flat.log_prob(value).to(self.flat.dtype)

    def to(self, device: str | torch.device) -> "VectorPrior":
        return VectorPrior(_move(self._parts, device))


def as_distribution(prior: Any) -> Distribution:
    """sbi compares priors by identity and by type, so one that it accepts is left as it is."""
    if isinstance(prior, Distribution):
        shape = prior.batch_shape + prior.event_shape
        if len(shape) == 1 and prior.batch_shape.numel() == 1:
            return prior
    return VectorPrior(prior)


def flatten(prior: Distribution) -> Prior:
    return prior.flat if isinstance(prior, VectorPrior) else as_prior(prior)


def _move(parts: Any, device: str | torch.device) -> Any:
    if isinstance(parts, Mapping):
        return {name: _move(part, device) for name, part in parts.items()}
    if isinstance(parts, list | tuple):
        return [_move(part, device) for part in parts]
    return move_distribution_to_device(parts, device)
