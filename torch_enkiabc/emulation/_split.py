"""Rank simulations by how near the posterior they lie, and hold some out to judge the fits.

Rows are ranked by θ alone, since choosing them by x would bias a fit of x.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime._random import derive_seed, draw_seed
from ._columns import Columns, sort_columns
from .families._grid import Grid
from .families._protocol import Fit, Layout, Training, pairing_scores


class Shares(NamedTuple):
    """The settings of the split. Pairs are for a quick fit, and for a thorough one."""

    most_rows: tuple[int, int] = (1500, 30_000)  # that are fitted
    most_values: int = 3_000_000  # that show which outputs vary, and which are discrete
    most_held_out: tuple[int, int] = (200, 1000)
    held_out: float = 0.25  # of the rows near the posterior
    few_outputs: int = 3  # then up to five times as many are held out: trials multiply small gains
    num_breadths: int = 3  # from the narrowest to all rows
    narrowest: float = (
        1.3  # times the near rows: a fit to those alone would fill gaps between modes
    )


SHARES = Shares()


def fewest_rows(num_inputs: int) -> int:
    return 30 + 5 * num_inputs


class Split(NamedTuple):
    inputs: Tensor  # (n, q)
    outputs: Tensor  # (n, columns) in float64, with a value that is not finite in a failed row
    depth: Tensor  # (n,): positive near the posterior
    is_valid: Tensor
    held_out: Tensor  # indices of successful rows
    ranked: Tensor  # the other successful rows, nearest first
    num_near: int  # of those
    breadths: list[int]  # how many of them a fit may take
    columns: Columns
    grid: Grid | None  # None if too few simulations succeeded
    layout: Layout | None
    observed: Tensor | None  # (trials, fitted columns)
    seed: int

    @property
    def near(self) -> Tensor:
        """The held-out rows come first."""
        return torch.cat([self.held_out, self.ranked[: self.num_near]])

    def training(self, rows: Tensor, thorough: bool, label: str = "") -> Training:
        """These rows, in a random order."""
        assert self.grid is not None
        seed, fitted = derive_seed(self.seed, len(rows), label), self.columns.fitted
        generator = torch.Generator().manual_seed(seed)
        rows = rows[torch.randperm(len(rows), generator=generator, device="cpu")]
        simulations = self.inputs[rows], self.outputs[rows][:, fitted], self.grid.select(fitted)
        return Training(*simulations, thorough, {}, self.layout, self.observed, None, seed)

    def score(self, fit: Fit) -> Tensor:
        """The log density of each held-out simulation."""
        outputs = self.outputs[self.held_out][:, self.columns.fitted]
        return fit.log_prob(self.inputs[self.held_out], outputs).nan_to_num(-1e30, -1e30, -1e30)

    def score_pairing(self, fit: Fit) -> Tensor:
        """How well it pairs each held-out simulation with its own θ."""
        outputs = self.outputs[self.held_out][:, self.columns.fitted]
        return pairing_scores(fit.log_prob, self.inputs[self.held_out], outputs)


def split_rows(
    inputs: Tensor,
    outputs: Tensor,
    layout: Layout,
    observed: Tensor | None,
    depth: Tensor,
    thorough: bool,
) -> Split:
    """`layout` and `observed` `(trials, columns)` describe all the columns of `outputs`."""
    is_valid, fewest = outputs.isfinite().all(1), fewest_rows(inputs.shape[1])
    order = depth.argsort(descending=True, stable=True)
    order = order[is_valid[order]]
    num_near = min(len(order), max(2 * fewest, int((depth[order] >= 0).sum())))
    order[:num_near] = order[torch.rand_like(depth[:num_near]).argsort()]  # they count as equals
    most = SHARES.most_held_out[thorough]
    if thorough and outputs.shape[1] <= SHARES.few_outputs:
        most = min(max(most, num_near // 5), 5 * most)
    held_out, ranked = order.tensor_split([min(int(SHARES.held_out * num_near), most)])
    num_near -= len(held_out)
    breadths = _breadths(
        round(SHARES.narrowest * num_near), min(len(ranked), SHARES.most_rows[thorough])
    )
    columns, grid = Columns(order[:0], order[:0]), None
    if len(order) >= fewest:
        usable = outputs[order[: max(1000, SHARES.most_values // outputs.shape[1])]].double()
        columns = sort_columns(inputs[order[: len(usable)]], usable, layout)
        grid = Grid.of(usable[: SHARES.most_rows[1]])
    return Split(
        *(inputs, outputs.double(), depth, is_valid, held_out, ranked, num_near, breadths),
        columns,
        grid,
        layout._replace(places=layout.places[columns.fitted]),
        None if observed is None else observed[:, columns.fitted],
        draw_seed(),
    )


def _breadths(fewest: int, most: int) -> list[int]:
    """Geometric steps, each at least a quarter more than the last."""
    fewest = min(fewest, most)
    count = min(SHARES.num_breadths - 1, int(math.log(max(most / max(fewest, 1), 1), 1.25)))
    return [round(fewest * (most / fewest) ** (at / count)) for at in range(count)] + [most]
