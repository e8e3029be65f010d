"""A series as a Markov chain: one fit of each row, given θ and the rows just before it.

A bank of filters suits a long memory with mild curvature. This suits the reverse, such as an
epidemic or predators and prey, since θ and the state may act together in any way.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._coordinates import Coordinates
from ._curve import Curve
from ._grid import Grid
from ._network import Network
from ._protocol import Family, Training, uniform_like
from ._regression import Regression, RegressionFit
from .sequence._arrangement import is_series, whole_rows


class Settings(NamedTuple):
    """Where a setting is a pair, the first is for a fit that steers, the second for the last."""

    most_steps: tuple[int, int] = (4000, 20_000)  # over all simulations
    most_lagged: int = 6  # values of earlier rows that a step may depend on
    short: int = 100  # outputs. Beyond, variants are too slow: each θ passes through every step
    least_covered: float = 0.75  # the share of the outputs that must lie in whole steps
    most_sites: int = 64  # of the data's steps, near which the fitted ones should start
    share_anywhere: float = 0.3  # of the fitted steps, so that the fit knows whole paths too


SETTINGS = Settings()
_NETWORKS: tuple[Family, ...] = (
    Curve(Network(True)),
    Curve(),
    Network(True),
)  # the first that suits


class Cut(NamedTuple):
    """How to cut paths into steps."""

    table: Tensor  # (times, variables): the columns of the rows that lack no value
    waits: Tensor  # (steps, 1): the time that each takes; no column if all take the same
    order: int
    coordinates: Coordinates

    def inputs(self, inputs: Tensor, paths: Tensor) -> Tensor:
        """`(..., steps, q')`: θ, the rows before each step, and its wait."""
        rows = self.coordinates(paths[..., self.table])
        parts = [rows[..., self.order - lag : -lag, :] for lag in range(1, self.order + 1)]
        parts = [inputs[..., None, :], parts[0], *(parts[0] - old for old in parts[1:]), self.waits]
        shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*shape, -1) for part in parts], -1)

    def outputs(self, paths: Tensor) -> Tensor:
        return paths[..., self.table[self.order :]]


class StepsFit(NamedTuple):
    cut: Cut
    step: Any  # a `Fit` that has residuals
    others: Tensor  # the columns that end no step: the first rows, and those with gaps
    of_others: RegressionFit

    @property
    def width(self) -> int:
        return 100 * len(self.cut.table)

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        each = self.step.log_prob(self.cut.inputs(inputs, outputs), self.cut.outputs(outputs))
        return each.sum(-1) + self.of_others.log_prob(inputs, outputs[..., self.others])

    def residuals(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        cut = self.cut
        each = self.step.residuals(cut.inputs(inputs, outputs), cut.outputs(outputs)).flatten(-2)
        each = torch.cat([each, self.of_others.residuals(inputs, outputs[..., self.others])], -1)
        return each[..., torch.cat([cut.table[cut.order :].flatten(), self.others]).argsort()]

    def marginal(self, kept: Tensor) -> "StepsFit | None":
        """The fit of the outputs marked `kept`, if they are a series that ends early."""
        cut, columns = self.cut, kept.cumsum(0) - 1
        count = int(kept[cut.table].all(1).cumprod(0).sum())
        if count <= cut.order or kept[cut.table[count:]].any() or not kept[self.others].all():
            return None
        cut = cut._replace(table=columns[cut.table[:count]], waits=cut.waits[: count - cut.order])
        return self._replace(cut=cut, others=columns[self.others])

    def sample(self, inputs: Tensor) -> Tensor:
        cut = self.cut
        paths = inputs.new_zeros(len(inputs), len(self.others) + cut.table[cut.order :].numel())
        paths[:, self.others] = self.of_others.sample(inputs)
        for at, table in enumerate(cut.table.unfold(0, cut.order + 1, 1).mT):
            own = cut._replace(table=table, waits=cut.waits[at, None]).inputs(inputs, paths)
            paths[:, table[-1]] = self.step.sample(own[:, 0]).nan_to_num()
        return paths


@dataclass(frozen=True)
class Steps:
    """Each row, given θ and the `order` rows before it."""

    order: int = 1
    has_network: bool = False
    is_thread_safe = True

    @property
    def name(self) -> str:
        memory = "the row before" if self.order == 1 else f"the {self.order} rows before"
        method = "a network" if self.has_network else "a regression"
        return f"{method} of each row of the series on theta and {memory}"

    def cost(self, training: Training) -> float:
        if self.has_network:
            return 20.0
        return 3.0 + self.order if training.outputs.shape[1] <= SETTINGS.short else 9.0

    def variants(self, training: Training) -> list["Steps"]:
        if self.has_network or training.outputs.shape[1] > SETTINGS.short:
            return []
        return [Steps(self.order + 1), Steps(self.order, True)]

    def fit(self, training: Training) -> StepsFit | None:
        if (key := Steps(self.order)) not in training.memo:
            cut = self._cut(training)
            training.memo[key] = cut and (cut, *_pool(cut, training))
        if training.memo[key] is None:
            return None
        cut, pooled, others, of_others = training.memo[key]
        fits = (each.fit(pooled) for each in (_NETWORKS if self.has_network else [Regression()]))
        step = next(filter(None, fits), None)
        return None if step is None else StepsFit(cut, step, others, of_others)

    def _cut(self, training: Training) -> Cut | None:
        if training.layout is None or not is_series(training.layout):
            return None
        paths = training.outputs
        table, times = (each.to(paths.device) for each in whole_rows(training.layout))
        is_covered = table[self.order :].numel() >= SETTINGS.least_covered * paths.shape[1]
        if not is_covered or self.order * table.shape[1] > SETTINGS.most_lagged:
            return None
        waits = times.diff()[self.order - 1 :, None].to(paths)
        coordinates = Coordinates.of(paths[:, table].flatten(0, 1))
        varies = bool((waits != waits[0]).any())
        return Cut(table, waits[:, : int(varies)], self.order, coordinates)


def _pool(cut: Cut, training: Training) -> tuple[Training, Tensor, RegressionFit]:
    """The steps as simulations of their own; and the other columns, with their fit."""
    theta, paths, generator = training.inputs, training.outputs, training.generator("steps")
    inputs, outputs = cut.inputs(theta, paths).flatten(0, 1), cut.outputs(paths).flatten(0, 1)
    priority, size = uniform_like(inputs[:, 0], generator), theta.shape[1]
    most = min(len(inputs), SETTINGS.most_steps[training.thorough])
    if training.observed is not None:
        # Choosing steps by where they start does not bias the fit of where they end.
        sites = cut.inputs(theta[:1], training.observed).flatten(0, 1)[:, size:]
        sites = sites[:: len(sites) // SETTINGS.most_sites + 1]
        unit = sites.std(0).nan_to_num().maximum(inputs[:, size:].std(0) / 10) + 1e-12
        parts = (inputs[:, size:] / unit).float().split(50_000)
        distance = torch.cat([torch.cdist(part, (sites / unit).float()).amin(1) for part in parts])
        most = min(most, int((distance < 1).sum() / (1 - SETTINGS.share_anywhere)) + 200)
        is_anywhere = priority > 1 - SETTINGS.share_anywhere * most / len(priority)
        priority = priority + 1 / (1 + distance.pow(4)) + 2 * is_anywhere
    rows = priority.topk(most).indices
    rows = rows[uniform_like(priority[rows], generator).argsort()]
    grid = Grid.of(outputs[:: len(outputs) // 100_000 + 1])
    pooled = Training(inputs[rows], outputs[rows], grid, training.thorough, seed=training.seed)
    is_other = torch.ones_like(paths[0], dtype=torch.bool)
    others = is_other.index_fill(0, cut.table[cut.order :].flatten(), False).nonzero()[:, 0]
    first = Training(theta, paths[:, others], training.grid.select(others), False)
    return pooled, others, Regression().fit(first)
