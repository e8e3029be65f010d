"""Fill each gap in a series by a forecast, as a Kalman filter does.

Filters of the filled series then mean the same at every time, whatever was missing before it.
Tables here are `(V, T, n)`.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._basis import whitener

_LAGS = 4, 2, 1  # the first that enough times have in full
_MOST_TERMS = 24
_FEWEST_TIMES = 5
_MOST_ROWS = 50_000


class Filler(NamedTuple):
    """Each stage holds missing cells that need only those of earlier stages."""

    weights: Tensor  # (V, K): of the K cells before one, time by time and variable by variable
    stages: tuple[Tensor, ...]  # places in that order

    @classmethod
    def of(cls, values: Tensor, present: Tensor) -> "Filler | None":
        """None if too few times have the values before them, to learn a forecast from."""
        count, is_known = len(present), present.T.flatten()
        rows = values[..., : max(20, _MOST_ROWS // present.shape[1])].transpose(0, 1).flatten(0, 1)
        for size in dict.fromkeys(min(lag * count + count - 1, _MOST_TERMS) for lag in _LAGS):
            is_whole = pad(is_known, (size, 0)).unfold(0, size + 1, 1).all(1)
            places = [is_whole[at::count].nonzero()[:, 0] * count + at for at in range(count)]
            if min(map(len, places)) >= _FEWEST_TIMES:
                weights = [_regress(rows, own, size) for own in places]
                return cls(torch.stack(weights), _stages(is_known, size))
        return None

    def __call__(self, values: Tensor) -> Tensor:
        rows = values.transpose(0, 1).flatten(0, 1).clone()
        for places in self.stages:
            rows[places] = self._forecast(rows, places)
        return rows.unflatten(0, (-1, len(values))).transpose(0, 1)

    def at(self, values: Tensor, variable: int, time: int) -> Tensor:
        """`(n,)`: for one cell, once those before it are filled."""
        start = max(0, time - self.weights.shape[1])
        rows = values[:, start : time + 1].transpose(0, 1).flatten(0, 1)
        place = (time - start) * len(values) + variable
        return self._forecast(rows, torch.tensor([place], device=rows.device))[0]

    def _forecast(self, rows: Tensor, places: Tensor) -> Tensor:
        weights = self.weights[places % len(self.weights)]
        return (weights[:, None] @ _before(rows, places, weights.shape[1]))[:, 0]


def _before(rows: Tensor, places: Tensor, size: int) -> Tensor:
    """`(places, size, n)`, with zeros before the start."""
    earlier = places[:, None] - torch.arange(1, size + 1, device=places.device)
    return rows[earlier.clamp(min=0)] * (earlier >= 0)[..., None]


def _regress(rows: Tensor, places: Tensor, size: int) -> Tensor:
    unit = rows[places].norm(dim=0).clamp(min=1e-20)
    unit = unit.maximum(unit.median())  # no wild simulation decides it
    given = (_before(rows, places, size) / unit).transpose(0, 1).flatten(1).double()
    whitening = whitener(given @ given.T)
    weights = whitening.T @ whitening @ (given @ (rows[places] / unit).flatten().double())
    return weights.float()


def _stages(is_known: Tensor, size: int) -> tuple[Tensor, ...]:
    missing, depths = (~is_known).nonzero()[:, 0], [0] * len(is_known)
    for place in missing.tolist():
        depths[place] = 1 + max(depths[max(0, place - size) : place], default=0)
    own = missing.new_tensor(depths)[missing]
    return missing[own.argsort(stable=True)].split(own.bincount()[1:].tolist())
