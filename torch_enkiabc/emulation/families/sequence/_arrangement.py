"""The order of the values, and which earlier ones are each value's neighbours."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._protocol import Layout
from ._settings import SETTINGS

_RADIUS = {2: 4, 3: 2}  # of a field's neighbourhood, by its number of axes; otherwise 1


class Arrangement(NamedTuple):
    """Outputs as a table of V variables at T positions. A field has one variable.

    Values are predicted position by position, and within a position variable by variable.
    """

    columns: Tensor  # (V, T): of the outputs; any column where there is no value
    present: Tensor  # (V, T)
    neighbours: Tensor  # (V, T, L): in the flattened table; V × T where there is none
    filters: Tensor  # (L, F): fixed weights of the neighbours, the nearest alone first
    pools: Tensor  # (L', P): weights of averages over the nearest neighbours
    shape: tuple[int, ...]  # of the grid on which the positions lie
    sites: Tensor  # (T,): of the positions on that grid
    nearest: Tensor  # (V, grid): the last position with a value, up to each point of the grid

    def to(self, device: torch.device) -> "Arrangement":
        fields = self._asdict().items()
        return self._replace(**{name: each.to(device) for name, each in fields if name != "shape"})

    def table(self, outputs: Tensor) -> Tensor:
        return outputs[..., self.columns]

    def outputs(self, table: Tensor) -> Tensor:
        return table[..., self.present][..., self.columns[self.present].argsort()]


def is_series(layout: Layout) -> bool:
    shape = _squeezed(layout)
    if len(layout.places) < SETTINGS.fewest_values:
        return False
    is_narrow = math.prod(shape) // max(shape) <= SETTINGS.most_variables
    return is_narrow and max(shape) >= SETTINGS.fewest_steps


def is_field(layout: Layout) -> bool:
    shape = _squeezed(layout)
    if len(shape) == 2:
        return min(shape) >= SETTINGS.fewest_steps and len(layout.places) >= SETTINGS.fewest_values
    return len(shape) > 2 and len(layout.places) >= SETTINGS.fewest_values


def has_gaps(layout: Layout) -> bool:
    """Whether a series lacks values between those that it has."""
    starts = pad((_series_table(layout) >= 0).int(), (1, 0)).diff() > 0
    return bool(starts.sum(1).max() > 1)


def as_series(layout: Layout, is_filled: bool = False) -> Arrangement:
    """Time runs along the longer axis. A variable's neighbours are its own last values.

    If the gaps are to be filled, their cells count among those.
    """
    table = _series_table(layout)
    times = (table >= 0).any(0).nonzero()[:, 0]
    table = table[:, times[0] : times[-1] + 1] if is_filled else table[:, times]
    present, length = table >= 0, table.shape[1]
    size = max(2, min(SETTINGS.window, length - 1))
    times = (~present).byte().argsort(dim=1, stable=True)  # of each variable's values, in order
    count = present.cumsum(1)
    ranks = (count - present.long())[..., None] - torch.arange(1, size + 1)
    earlier = times.gather(1, ranks.clamp(min=0).flatten(1)).view_as(ranks)
    if is_filled:
        earlier = ranks = torch.arange(length)[:, None] - torch.arange(1, size + 1)
    earlier = earlier + length * torch.arange(len(table))[:, None, None]
    lags = torch.arange(size)
    pools = torch.tensor([0.0, 0.5, 0.75, 0.88, 0.95]) ** lags[: size // 2 + 8, None]
    return Arrangement(
        table.clamp(min=0),
        present,
        earlier.where(ranks >= 0, table.numel()),
        _series_filters(lags),
        pools / pools.sum(0),
        (length,),
        torch.arange(length),
        times.gather(1, (count - 1).clamp(min=0)),
    )


def as_field(layout: Layout) -> Arrangement:
    """Neighbours are the earlier values in a box, and those across an edge, if the field wraps."""
    shape, places = _squeezed(layout), layout.places.cpu()
    grid, sizes, count = _columns_on_grid(shape, places), torch.tensor(shape), len(places)
    inner, outer = _offsets(len(shape), _RADIUS.get(len(shape), 1)), _offsets(len(shape), 1)
    strides = torch.tensor([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    inner = inner[inner @ (16 ** torch.arange(len(shape)).flip(0)) < 0][: SETTINGS.window]
    outer = outer[: 2 * len(shape) ** 2]
    offsets = torch.cat([inner, outer])
    wraps = torch.arange(len(offsets)) >= len(inner)
    points = torch.stack(torch.unravel_index(places, shape), 1)[:, None] + offsets
    is_outside = ((points < 0) | (points >= sizes)).any(2)
    found = grid[(points % sizes * strides).sum(2)]
    is_usable = (is_outside == wraps) & (found >= 0) & (found < torch.arange(count)[:, None])
    squares = offsets.square().sum(1)
    rings = [~wraps & (squares > low) & (squares <= 2 * low + 1) for low in (4, 9, 19)]
    sums = torch.stack([*rings, wraps & (squares == 1), wraps & (squares > 1)], 1).float()
    sums = sums / sums.sum(0).clamp(min=1)
    pools = (-squares[: len(inner), None] / torch.tensor([0.3, 1.5, 4.0, 10.0, 30.0])).softmax(0)
    return Arrangement(
        torch.arange(count)[None],
        torch.ones(1, count, dtype=torch.bool),
        found.where(is_usable, count)[None],
        torch.cat([torch.eye(len(offsets))[:, ~wraps & (squares <= 4)], sums], 1),
        pools,
        shape,
        places,
        grid.cummax(0).values.clamp(min=0)[None],
    )


def whole_rows(layout: Layout) -> tuple[Tensor, Tensor]:
    """The columns `(times, variables)` of a series' rows that lack no variable, and their times."""
    table = _series_table(layout).T
    times = (table >= 0).all(1).nonzero()[:, 0]
    return table[times], times


def by_time(grid: Tensor) -> Tensor:
    """`(variables, times)`, where time is the longest axis."""
    return grid.movedim(grid.shape.index(max(grid.shape)), -1).reshape(-1, max(grid.shape))


def _series_table(layout: Layout) -> Tensor:
    """`(variables, times)`: the columns, or −1. Variables with no value are left out."""
    shape = _squeezed(layout)
    table = by_time(_columns_on_grid(shape, layout.places.cpu()).view(shape))
    return table[(table >= 0).any(1)]


def _squeezed(layout: Layout) -> tuple[int, ...]:
    return tuple(size for size in layout.shape if size > 1)


def _columns_on_grid(shape: tuple[int, ...], places: Tensor) -> Tensor:
    return torch.full((math.prod(shape),), -1).index_copy(0, places, torch.arange(len(places)))


def _offsets(num_axes: int, radius: int) -> Tensor:
    """The nearest first."""
    box = torch.tensor(list(itertools.product(range(-radius, radius + 1), repeat=num_axes)))
    return box[box.square().sum(1).argsort(stable=True)][1:]


def _series_filters(lags: Tensor) -> Tensor:
    """The last values, and running averages. Negative poles follow a moving average's echo."""
    single = [(lags == lag).float() for lag in range(4)]
    running = [(1 - abs(pole)) * pole**lags for pole in (0.6, 0.85, -0.6, 0.95, -0.85, 0.99)]
    delayed = [lags**power * 0.65**lags for power in (1, 2, 3)]
    delayed = [each / each.sum() for each in delayed]
    return torch.stack([*single[:2], *running[:3], *single[2:], *delayed, *running[3:]], 1).float()
