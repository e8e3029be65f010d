"""A time series as its steps, pooled over time and over paths into one fit."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._coordinates import Coordinates
from ._grid import Grid
from ._protocol import Family, Fit, Training
from ._regression import Regression

_MOST_STEPS = (5000, 40_000)  # when quick, and when thorough
_MOST_SITES = 64
_NEAR_SHARE = 0.7
_CLOSE = 0.4  # SDs of the data's rows


class Layout(NamedTuple):
    """Where a series lies among the outputs."""

    table: Tensor  # (times, variables): each value's column
    times: Tensor  # (times,): the rows that the data have
    is_modelled: Tensor  # (columns,): False for one that is constant, or follows from others
    observed: Tensor | None  # (trials, columns)


class Steps(NamedTuple):
    """How to cut paths into steps."""

    layout: Layout
    order: int
    changes: bool
    coordinates: Coordinates

    def inputs(self, inputs: Tensor, paths: Tensor) -> Tensor:
        """`(..., steps, q')`: θ, the rows before each step, and its length if that varies."""
        rows, times = self.coordinates(paths[..., self.layout.table]), self.layout.times.double()
        parts = [rows[..., self.order - lag : -lag, :] for lag in range(1, self.order + 1)]
        parts[1:] = [parts[0] - earlier for earlier in parts[1:]]
        lengths = times.diff()[self.order - 1 :, None]
        parts = [inputs[..., None, :], *parts, *[lengths] * bool((lengths != lengths[0]).any())]
        shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*shape, -1) for part in parts], -1)

    def outputs(self, paths: Tensor) -> Tensor:
        rows = paths[..., self.layout.table]
        return rows[..., self.order :, :] - self.changes * rows[..., self.order - 1 : -1, :]


class SeriesFit(NamedTuple):
    steps: Steps
    step: Fit
    first_columns: Tensor
    opening: Fit | None  # of those columns
    example: Tensor  # (columns,): a path, for its constant values

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        each = self.step.log_prob(self.steps.inputs(inputs, outputs), self.steps.outputs(outputs))
        if self.opening is None:
            return each.sum(-1)
        return each.sum(-1) + self.opening.log_prob(inputs, outputs[..., self.first_columns])

    def sample(self, inputs: Tensor) -> Tensor:
        paths, table = self.example.repeat(len(inputs), 1), self.steps.layout.table
        if self.opening is not None:
            paths[:, self.first_columns] = self.opening.sample(inputs)
        for time in range(self.steps.order, len(table)):
            drawn = self.step.sample(self.steps.inputs(inputs, paths)[:, time - self.steps.order])
            paths[:, table[time]] = drawn + self.steps.changes * paths[:, table[time - 1]]
        return paths


@dataclass(frozen=True)
class Series:
    """`family` fits each row, or with `changes` its change, to θ and the `order` rows before.

    With `close`, it keeps to steps that start very near the data's, and takes logarithms of all
    rows that are never negative. That suits populations, whose steps are far from linear.
    """

    family: Family
    order: int = 1
    changes: bool = False
    close: bool = False

    @property
    def name(self) -> str:
        target = "change" if self.changes else "row"
        memory = "the row before" if self.order == 1 else f"the {self.order} rows before"
        return f"{self.family.name} of each {target} of the series on theta and {memory}"

    def fit(self, training: Training) -> SeriesFit | None:
        layout: Layout = training.memo["layout"]
        if self.changes and not training.grid.step[layout.table].all():
            return None  # only counts gain by it: a regression on the last row covers the rest
        if (key := f"steps {self.order} {self.changes} {self.close}") not in training.memo:
            training.memo[key] = self._pool(training, layout)
        steps, pooled, columns, opening = training.memo[key]
        step = self.family.fit(pooled)
        return (
            None if step is None else SeriesFit(steps, step, columns, opening, training.outputs[0])
        )

    def _pool(
        self, training: Training, layout: Layout
    ) -> tuple[Steps, Training, Tensor, Fit | None]:
        paths, size = training.outputs, training.inputs.shape[1]
        coordinates = Coordinates.of(paths[:, layout.table].flatten(0, 1), self.close)
        steps = Steps(layout, self.order, self.changes, coordinates)
        inputs = steps.inputs(training.inputs, paths).flatten(0, 1)
        outputs = steps.outputs(paths).flatten(0, 1)
        priority = torch.rand_like(inputs[:, 0])
        most = min(len(inputs), _MOST_STEPS[training.thorough])
        if layout.observed is not None:
            # Choosing steps by where they start does not bias the fit of where they end.
            sites = steps.inputs(training.inputs[:1], layout.observed).flatten(0, 1)[:, size:]
            sites = sites[:: len(sites) // _MOST_SITES + 1]
            unit = sites.std(0).nan_to_num().maximum(inputs[:, size:].std(0) / 10) + 1e-12
            distance = torch.cdist(inputs[:, size:] / unit, sites / unit).amin(1)
            distance = distance / (_CLOSE if self.close else 1)
            most = min(most, int(1.3 * (distance < 1).sum()) + 200)
            priority = priority + 1 / (1 + distance.pow(4)) / (1 - _NEAR_SHARE) / 3
        rows = priority.topk(min(most, len(inputs))).indices
        rows = rows[torch.rand_like(priority[rows]).argsort()]
        pooled = Training(inputs[rows], outputs[rows], Grid.of(outputs), training.thorough)
        columns = layout.table[: self.order].flatten()
        columns = columns[layout.is_modelled[columns]]
        first = Training(training.inputs, paths[:, columns], training.grid.select(columns), False)
        return steps, pooled, columns, Regression().fit(first) if len(columns) else None
