"""SciPy's distributions behind torch's interface, without importing SciPy."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._runtime._random import draw_seed


def is_scipy(candidate: Any) -> bool:
    return hasattr(candidate, "logpdf") or hasattr(candidate, "logpmf")


class SciPyDistribution(Distribution):
    """A frozen SciPy distribution, or one of the newer kind such as `scipy.stats.Normal()`."""

    def __init__(self, frozen: Any) -> None:
        if callable(frozen):
            raise TypeError(
                "prior is a SciPy family, not a distribution. Give it its parameters, as in "
                "scipy.stats.norm(0, 1)."
            )
        self.frozen = frozen
        self._is_dirichlet = type(frozen).__name__.startswith("dirichlet")
        if hasattr(frozen, "support"):
            self._shape = np.broadcast(*frozen.support()).shape
        else:
            self._shape = np.shape(np.squeeze(frozen.rvs(random_state=0)))
        super().__init__(event_shape=torch.Size(self._shape), validate_args=False)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {}

    @property
    def support(self) -> constraints.Constraint:
        if not hasattr(self.frozen, "logpdf"):
            return constraints.nonnegative_integer
        if self._is_dirichlet:
            return constraints.simplex
        if not hasattr(self.frozen, "support"):
            return constraints.real
        low, high = (torch.tensor(np.asarray(bound, float)) for bound in self.frozen.support())
        if low.isfinite().all() and high.isfinite().all():
            return constraints.interval(low, high)
        if low.isfinite().all():
            return constraints.greater_than(low)
        return constraints.less_than(high) if high.isfinite().all() else constraints.real

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        rng, size = np.random.default_rng(draw_seed()), math.prod(sample_shape)
        if not hasattr(self.frozen, "rvs"):
            draws = self.frozen.sample(size, rng=rng)
        elif hasattr(self.frozen, "support"):
            draws = self.frozen.rvs(size=(size, *self._shape), random_state=rng)
        else:
            draws = self.frozen.rvs(size=size, random_state=rng)
        return torch.tensor(np.asarray(draws, float)).reshape(*sample_shape, *self._shape)

    def log_prob(self, value: Tensor) -> Tensor:
        points = value.double().cpu().numpy()
        with np.errstate(all="ignore"):
            log_density = self.frozen.logpdf(points.T if self._is_dirichlet else points)
        return torch.tensor(np.asarray(log_density, float)).to(value.device)
