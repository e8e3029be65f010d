"""The scale on which inputs are fitted, and the region in which a fit can be trusted."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics._mixture import Mixture, fit_mixture

_MOST_POINTS = 2000
_SKEWED = 0.8


class Coordinates(NamedTuple):
    """A logarithm for each column that is positive and skewed; others stay as they are."""

    width: Tensor  # below it the logarithm straightens, so that zero is allowed; 0 for no logarithm

    @classmethod
    def of(cls, values: Tensor, always: bool = False) -> "Coordinates":
        values = values.double()
        least = values.where(values > 0, torch.inf).amin(0).nan_to_num(1.0, 1.0)
        width = least.where((values == values.round()).all(0), least / 100)
        plain, logged = (_skewness(each) for each in (values, (values / width).asinh()))
        is_better = (values >= 0).all(0) & ((plain > _SKEWED) & (logged.abs() < plain) | always)
        return cls(width * is_better)

    def __call__(self, values: Tensor) -> Tensor:
        values, is_logged = values.double(), self.width > 0
        return (values / self.width.where(is_logged, 1.0)).asinh().where(is_logged, values)


def _skewness(values: Tensor) -> Tensor:
    return ((values - values.mean(0)) / values.std(0)).pow(3).mean(0).nan_to_num()


class Region(NamedTuple):
    """Where some points lie, as a level of a mixture that was fitted to them."""

    mixture: Mixture
    level: Tensor

    @classmethod
    def of(cls, points: Tensor, share_outside: float) -> "Region":
        points = points[:: len(points) // _MOST_POINTS + 1]
        varies = points.amax(0) > points.amin(0)
        # A part on one value of a discrete parameter would have no width.
        ordered = points.sort(0).values
        repeats = (ordered.diff(dim=0) > 0).sum(0) < len(points.unique(dim=0)) / 4
        blur = 0.2 * points.std(0) * repeats + ~varies
        mixture = fit_mixture((points + blur * torch.randn_like(points))[None])
        level = mixture.log_density(points[None]).quantile(share_outside)
        return cls(mixture, level)

    def depth(self, points: Tensor) -> Tensor:
        """In nats: positive inside, and negative outside."""
        density = self.mixture.log_density(points.reshape(1, -1, points.shape[-1]))
        return density.reshape(points.shape[:-1]) - self.level
