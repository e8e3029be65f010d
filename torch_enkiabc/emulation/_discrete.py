"""Discrete priors, spread evenly around each whole number so that samplers can move in them."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._runtime._random import draw_seed, seeded_everywhere
from ..simulation._prior import Prior, as_prior

_HALF = 0.4999  # so that no value rounds out of the support


class _Spread(Distribution):
    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, base: Any) -> None:
        self._base, self._is_scipy = base, hasattr(base, "logpmf")
        example = self._whole(())
        if self._is_scipy:
            bounds = base.support() if hasattr(base, "support") else (None, None)
        else:
            support = getattr(base.support, "base_constraint", base.support)
            upper = getattr(support, "upper_bound", None)
            bounds = getattr(support, "lower_bound", None), np.inf if upper is None else upper
            bounds = (0, 1) if support is constraints.boolean else bounds
        if bounds[0] is None or not np.isfinite(torch.as_tensor(bounds[0]).cpu().numpy()).all():
            raise ValueError(
                f"The discrete prior {type(base).__name__} must give whole numbers with a least "
                "value. For a choice among options, use Categorical."
            )
        self._low, self._high = (torch.as_tensor(bound).to(example) for bound in bounds)
        super().__init__(event_shape=example.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if self._high.isfinite().all():
            return constraints.interval(self._low - _HALF, self._high + _HALF)
        return constraints.greater_than(self._low - _HALF)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        whole = self._whole(tuple(sample_shape))
        return whole + 0.999 * (torch.rand_like(whole) - 0.5)

    def log_prob(self, value: Tensor) -> Tensor:
        whole = value.round().clamp(self._low, self._high.clamp(max=2**24))
        if self._is_scipy:
            return torch.tensor(self._base.logpmf(whole.cpu().numpy())).to(value)
        return self._base.log_prob(whole)

    def _whole(self, shape: tuple[int, ...]) -> Tensor:
        if not self._is_scipy:
            draws = self._base.sample(shape)
            return draws if draws.is_floating_point() else draws.to(torch.get_default_dtype())
        event = np.shape(self._base.rvs(random_state=0))
        draws = self._base.rvs(
            size=(*shape, *event), random_state=np.random.default_rng(draw_seed())
        )
        return torch.tensor(np.asarray(draws, float))


def as_mixed_prior(prior: Any) -> tuple[Prior, Tensor]:
    """A continuous prior, and which of its parameters are to be rounded."""
    marks: list[bool] = []

    def spread(part: Any) -> Any:
        if isinstance(part, Mapping):
            return {name: spread(own) for name, own in part.items()}
        if isinstance(part, list | tuple) or type(part).__name__ == "MultipleIndependent":
            return [spread(own) for own in getattr(part, "dists", part)]
        is_discrete = _is_discrete(part)
        part = _Spread(part) if is_discrete else part
        leaves.append((part, is_discrete))
        return part

    leaves: list[tuple[Any, bool]] = []
    with seeded_everywhere(0):
        flat = as_prior(spread(prior))
    if any(is_discrete for _, is_discrete in leaves):
        marks = [is_discrete for leaf, is_discrete in leaves for _ in range(as_prior(leaf).size)]
    return flat, torch.tensor(marks or [False] * flat.size).to(flat.device)


def _is_discrete(part: Any) -> bool:
    if hasattr(part, "logpmf") and hasattr(part, "rvs"):
        return not callable(part)
    try:
        return isinstance(part, Distribution) and part.support.is_discrete  # type: ignore[union-attr]
    except (NotImplementedError, AttributeError):
        return False
