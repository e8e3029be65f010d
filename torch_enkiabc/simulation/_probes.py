"""First calls of a simulator, which look for two habits that would give a wrong posterior."""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime._warn import warn
from ._ledger import affordable

_CALLS = 8
_MOST_ROWS = 32
_ROUNDS = 4
_CLEAR, _GUILTY = 0.03, 1e-6  # p-values; between them, look further
_PADDING = (
    "x_o and {share} simulations end in runs of NaN, which looks like padding. NaN cannot be used "
    "as padding: in x_o it marks a missing value, and in a simulation a failure, so the posterior "
    "would be wrong. Return each simulation at its own length, pass x_o likewise, and give a "
    "summary=. If the last data really are missing, cut them from x_o and the simulations."
)


def shares_noise(simulate: Callable[[Tensor], Tensor], points: Tensor, seconds: float) -> bool:
    """Whether the rows of one call are more alike than those of different calls, at one θ.

    It takes about 4% of a budget. The later `points` serve if the first shows no noise.
    """
    if affordable() < 100:
        return False
    size, deadline = int(max(3, min(_MOST_ROWS, affordable() / 200))), time.monotonic() + seconds
    for theta in points:
        calls: list[Tensor] = []
        while len(calls) < _ROUNDS * _CALLS:
            if time.monotonic() > deadline or affordable() < 10 * size:
                return False
            output = simulate(theta.expand(size, -1)).reshape(size, -1).cpu().double()
            calls.append(output.nan_to_num(math.inf))
            if output.shape != calls[0].shape or (len(calls) == 2 and calls[0].equal(calls[1])):
                break
            if len(calls) % _CALLS == 0:
                p_value = _kruskal_wallis(torch.stack(calls))
                if not _GUILTY < p_value < _CLEAR:
                    return p_value <= _GUILTY
        else:
            return False
    return False


def _kruskal_wallis(values: Tensor) -> float:
    """For `(calls, rows, d)`: the least p-value of the columns and their sizes, corrected."""
    num_calls, num_rows, _ = values.shape
    columns = values.flatten(0, 1).T
    columns = torch.cat([columns, (columns - columns.median(1, True).values).abs().nan_to_num()])
    columns = columns.contiguous()
    ordered = columns.sort().values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    centred = ranks.double() - num_calls * num_rows
    between = centred.unflatten(1, (num_calls, num_rows)).mean(2).square().sum(1) * num_rows
    # The χ² law fails for a column that is nearly always the same.
    is_varied = (columns != columns.median(1, True).values).sum(1) >= num_calls
    statistic = (between / centred.var(1)).where(is_varied, 0.0).max()
    p_value = torch.special.gammaincc(statistic.new_tensor((num_calls - 1) / 2), statistic / 2)
    return float(p_value) * len(columns)


def ends_in_gaps(data: Tensor) -> bool:
    gaps = torch.atleast_1d(data).isnan()
    return bool(gaps[..., -1].any() or gaps[-1].any())


def refuse_padding(simulations: Tensor) -> None:
    """For data that end in NaN. Padding, unlike missing values, has varying lengths."""
    for axis in {1, simulations.ndim - 1} if simulations.ndim > 1 else ():
        gaps = simulations.isnan().movedim(axis, -1)
        gaps = gaps.reshape(len(gaps), -1, gaps.shape[-1])
        is_trailing = (gaps[..., 1:] >= gaps[..., :-1]).flatten(1).all(1)
        lengths = (~gaps).flatten(1).sum(1)[is_trailing & gaps.flatten(1).any(1)]
        if not is_trailing.all() or len(lengths.unique()) < 3:
            continue
        if len(lengths) >= 0.8 * len(gaps):
            raise ValueError(_PADDING.format(share="most"))
        warn(_PADDING.format(share="some"))
        return
