"""A batch of ensembles with their data, and the change to whitened units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._moments import to_ensemble_space


class Problems(NamedTuple):
    """n ensembles, each with its observation and the noise's standard deviations, in float64."""

    members: Tensor  # (n, M, d)
    observed: Tensor  # (n, d)
    noise_sd: Tensor  # (d,) or (n, d)
    valid: Tensor | None  # (n, M)

    def whitened(self) -> Tensor:
        return whiten(self.members, self.observed, self.noise_sd)

    def reduced(self) -> "Problems":
        """Problems with the same whitened evidence and at most M values."""
        members = to_ensemble_space(self.whitened())
        origin = torch.zeros_like(members[:, 0])
        return Problems(members, origin, origin + 1, self.valid)

    def select(self, rows: Tensor) -> "Problems":
        noise_sd = self.noise_sd if self.noise_sd.ndim == 1 else self.noise_sd[rows]
        valid = None if self.valid is None else self.valid[rows]
        return Problems(self.members[rows], self.observed[rows], noise_sd, valid)


def whiten(members: Tensor, observed: Tensor, noise_sd: Tensor) -> Tensor:
    """Change units so that the observation is the origin and the noise is standard normal."""
    return (members - observed[:, None]).div_(noise_sd[..., None, :])


def log_normaliser(noise_sd: Tensor) -> Tensor:
    """The noise's log density at zero, which whitened evidence leaves out."""
    return -0.5 * noise_sd.shape[-1] * math.log(2 * math.pi) - noise_sd.log().sum(-1)
