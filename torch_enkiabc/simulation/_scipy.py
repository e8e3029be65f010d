"""SciPy's distributions behind torch's interface, without importing SciPy."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._runtime._random import draw_seed


def is_scipy(candidate: Any) -> bool:
    return hasattr(candidate, "logpdf") or hasattr(candidate, "logpmf")


def _freeze(given: Any) -> Any:
    """One made by the user, such as an `rv_histogram`, may have no parameters left to give."""
    if not callable(given) or hasattr(given, "resample"):
        return given
    is_built_in = any(
        given is each for each in getattr(sys.modules.get("scipy.stats"), "__dict__", {}).values()
    )
    if not is_built_in and getattr(given, "numargs", None) == 0:
        return given()
    raise TypeError(
        "prior is a SciPy family, not a distribution. Give it its parameters, as in "
        "scipy.stats.norm(0, 1)."
    )


class SciPyDistribution(Distribution):
    """A frozen SciPy distribution, or one of the newer kind such as `scipy.stats.Normal()`."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen = _freeze(frozen)
        if hasattr(frozen, "support"):
            self._shape = np.broadcast(*frozen.support()).shape
        else:
            self._shape = np.shape(np.squeeze(self._draw(1, np.random.default_rng(0))))
        super().__init__(event_shape=torch.Size(self._shape), validate_args=False)
        is_stretched = self._is("vonmises_gen") and not np.allclose(
            frozen.logpdf(0.5), frozen.logpdf(0.5 + 2 * math.pi)
        )
        if is_stretched or self._is("vonmises_fisher_frozen"):
            raise ValueError(
                "This prior's draws lie on a circle or a sphere, and its density is not one over "
                "their values. Give the angles priors, such as vonmises without a scale."
            )

    def _is(self, *kinds: str) -> bool:
        own = type(getattr(self.frozen, "dist", self.frozen)).__mro__
        return any(kind.__name__ in kinds for kind in own)

    @property
    def arg_constraints(self) -> dict[str, constraints.Constraint]:
        return {}

    @property
    def is_discrete(self) -> bool:
        return not hasattr(self.frozen, "logpdf") or self._is("DiscreteDistribution")

    @property
    def support(self) -> constraints.Constraint:
        if self.is_discrete:
            return constraints.nonnegative_integer
        if self._is("dirichlet_frozen"):
            return constraints.simplex
        if self._is("wishart_frozen", "invwishart_frozen"):
            return constraints.positive_definite if self._shape else constraints.positive
        if not hasattr(self.frozen, "support"):
            return constraints.real
        low, high = (torch.tensor(np.asarray(bound, float)) for bound in self.frozen.support())
        if low.isfinite().all() and high.isfinite().all():
            return constraints.interval(low, high)
        if low.isfinite().all():
            return constraints.greater_than(low)
        return constraints.less_than(high) if high.isfinite().all() else constraints.real

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        draws = self._draw(math.prod(sample_shape), np.random.default_rng(draw_seed()))
        return torch.tensor(np.asarray(draws, float)).reshape((*sample_shape, *self._shape))

    def _draw(self, size: int, rng: np.random.Generator) -> Any:
        if hasattr(self.frozen, "resample"):  # a kernel density estimate
            return self.frozen.resample(size, seed=rng).T
        if not hasattr(self.frozen, "rvs"):
            return self.frozen.sample(size, rng=rng)
        has_shape = hasattr(self.frozen, "support")
        return self.frozen.rvs(size=(size, *self._shape) if has_shape else size, random_state=rng)

    def log_prob(self, value: Tensor) -> Tensor:
        points = value.detach().double().cpu().numpy()
        if self._is("dirichlet_frozen", "gaussian_kde", "wishart_frozen", "invwishart_frozen"):
            points = np.moveaxis(points, 0, -1)  # these take the batch last
        with np.errstate(all="ignore"):
            log_density = (self.frozen.logpmf if self.is_discrete else self.frozen.logpdf)(points)
        return torch.tensor(np.asarray(log_density, float)).to(value.device)
