"""A hurdle model: one fit for whether an output lies on its point mass, and another for the rest.

Other families take a pile at an end of the range as censoring. This one suits a mass with causes
of its own, such as an excess of zeros or a lapse.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ._grid import Grid
from ._mixtures import Mixture
from ._protocol import Family, Fit, Training, width_of
from ._regression import Regression, is_gaussian

_FEW_GATES, _MOST_GATES = 2, 24
_FEWEST_ROWS = 40  # for a fit of their own
_LEAST_SHARE = 0.01
_FEWEST_COUNTS = 4  # distinct values; the regression can give three any chances
_IMPOSSIBLE = -30.0  # the log chance of a value that always was another


class Part(NamedTuple):
    """Some columns of the outputs and their gates, in the simulations with one state of a gate."""

    columns: Tensor
    fit: Fit | None
    constant: Tensor  # columns that have one value there
    example: Tensor  # a row that has those values
    gate: int | None  # its column; None for all simulations
    state: bool  # whether the gate's outputs are on their masses


class HurdleFit(NamedTuple):
    """A gate is a further binary column, which marks outputs that are on their masses together."""

    gated: Tensor  # (gates,): an output of each
    masses: Tensor  # (gates,)
    gate_of: Tensor  # (d,): −1 for an output with no mass
    mass_of: Tensor  # (d,)
    parts: tuple[Part, ...]

    @property
    def width(self) -> int:
        fits = [each for each in self.parts if each.fit is not None]
        return max(width_of(each.fit, len(each.columns)) for each in fits)

    def with_gates(self, outputs: Tensor) -> Tensor:
        is_on = torch.isclose(outputs[..., self.gated], self.masses.to(outputs), 1e-6, 0)
        return torch.cat([outputs, is_on.to(outputs)], -1)

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        values, total = self.with_gates(outputs), 0 * inputs[..., 0]
        for columns, fit, constant, example, gate, state in self.parts:
            applies = (
                values[..., :1] == values[..., :1]
                if gate is None
                else values[..., gate, None] == state
            )
            own = values.where(applies, example.to(values))
            is_same = torch.isclose(own[..., constant], example[constant].to(own), 1e-6, 0)
            each = _IMPOSSIBLE * (~is_same).sum(-1)
            if fit is not None:
                each = each + fit.log_prob(inputs, own[..., columns])
            total = total + each.where(applies[..., 0], 0.0)
        return total

    def sample(self, inputs: Tensor) -> Tensor:
        size = len(self.gate_of)
        values = self.mass_of.new_zeros(len(inputs), size + len(self.gated))
        values[:, :size] = self.mass_of
        for columns, fit, constant, example, gate, state in self.parts:
            drawn = values.index_copy(1, constant, example[constant].expand(len(inputs), -1))
            if fit is not None:
                drawn[:, columns] = fit.sample(inputs).to(drawn)
            values = drawn if gate is None else drawn.where(values[:, gate, None] == state, values)
        return values[:, :size]


@dataclass(frozen=True)
class Hurdle:
    """`rest` fits the values that are off their masses."""

    rest: Family = field(default_factory=Regression)
    is_thread_safe = True

    @property
    def name(self) -> str:
        return f"a point mass beside {self.rest.name}"

    def cost(self, training: Training) -> float:
        own = self.rest.cost(training) if hasattr(self.rest, "cost") else 1.0
        return own + min(len(_find_gates(training).gated) / 2, 4)

    def variants(self, training: Training) -> list["Hurdle"]:
        if len(_find_gates(training).gated) > _FEW_GATES:
            return []
        if self.rest == Regression():
            return [Hurdle(Mixture(2)), Hurdle(Mixture(3, local=True)), Hurdle(Hurdle())]
        return (
            [Hurdle(each) for each in self.rest.variants(training)]
            if isinstance(self.rest, Mixture)
            else []
        )

    def fit(self, training: Training) -> HurdleFit | None:
        gates, size = _find_gates(training), training.outputs.shape[1]
        if not 0 < (num_gates := len(gates.gated)) <= _MOST_GATES:
            return None
        if num_gates > _FEW_GATES and not training.thorough:
            return None  # each takes a regression, which steering can do without
        if num_gates > 1 and is_gaussian(training, Regression().fit(training)):
            return None
        values, own = gates.with_gates(training.outputs), gates.gate_of
        marks = torch.arange(size + num_gates, device=own.device)
        if num_gates == 1:  # then the other outputs may depend on the gate in any way
            wanted = [
                (marks[size:], None, False),
                (marks[:size], size, False),
                (marks[:size][own < 0], size, True),
            ]
        else:
            wanted = [(torch.cat([marks[size:], marks[:size][own < 0]]), None, False)]
            wanted += [(marks[:size][own == at], size + at, False) for at in range(num_gates)]
        parts, is_new = [], self.rest == Regression()
        for columns, gate, state in wanted:
            part, subset = _select(training, gates, values, columns, gate, state)
            fit = None
            if subset is not None and gate is not None and not state:
                is_new |= (fit := self.rest.fit(subset)) is not None
            if subset is not None and fit is None:
                fit = Regression().fit(subset)
            parts.append(part._replace(fit=fit))
        return gates._replace(parts=tuple(parts)) if is_new else None


def _find_gates(training: Training) -> HurdleFit:
    """Each output's larger pile at an end. Among counts, it must stand above the next value."""
    if Hurdle not in training.memo:
        outputs, (step, low, high) = training.outputs, training.grid
        ends = torch.stack(training.grid.at_ends(outputs))
        beside = torch.stack([low + step, high - step])[:, None]
        next_to = torch.isclose(outputs, beside, 1e-6, 0) & (step > 0)
        excess, side = (ends.sum(1) - next_to.sum(1)).max(0)
        is_on = ends.gather(0, side.expand_as(outputs)[None])[0]
        is_gated = (excess > _LEAST_SHARE * len(outputs)) & ((~is_on).sum(0) >= _FEWEST_ROWS)
        is_gated &= outputs.amax(0) - outputs.amin(0) > (_FEWEST_COUNTS - 1.5) * step
        gate_of, mass_of = torch.full_like(side, -1), high.where(side > 0, low).where(is_gated, 0.0)
        if is_gated.any():
            gate_of[is_gated] = is_on[:, is_gated].unique(dim=1, return_inverse=True)[1]
        gated = side.new_tensor(
            [gate_of.tolist().index(at) for at in range(int(gate_of.max()) + 1)]
        )
        training.memo[Hurdle] = HurdleFit(gated, mass_of[gated], gate_of, mass_of, ())
    return training.memo[Hurdle]


def _select(
    training: Training,
    gates: HurdleFit,
    values: Tensor,
    columns: Tensor,
    gate: int | None,
    state: bool,
) -> tuple[Part, Training | None]:
    """A part that has no fit yet, and the simulations for one. All variants share them."""
    if (key := (Hurdle, gate, state)) in training.memo:
        return training.memo[key]
    rows = values[:, 0] == values[:, 0] if gate is None else values[:, gate] == state
    varies, example = (values[rows].amax(0) > values[rows].amin(0))[columns], values[rows][0]
    part, subset = Part(columns[varies], None, columns[~varies], example, gate, state), None
    if varies.any():
        rows = rows if rows.sum() >= _FEWEST_ROWS else torch.ones_like(rows)
        outputs, size = values[rows][:, part.columns], len(gates.gate_of)
        # A count may take any grid. An output with a density must keep the piles that it had.
        whole = training.grid.select(part.columns.clamp(max=size - 1))
        piles = [
            end.where(is_at.any(0), infinity)
            for end, is_at, infinity in zip(
                whole[1:], whole.at_ends(outputs), (-math.inf, math.inf), strict=True
            )
        ]
        counted = Grid.of(outputs)
        is_count = (part.columns >= size) | (whole.step > 0)
        counted = counted._replace(step=counted.step.where(counted.step > 0, whole.step))
        grid = Grid(
            *(
                new.where(is_count, old)
                for new, old in zip(counted, (whole.step, *piles), strict=True)
            )
        )
        subset = replace(
            training,
            inputs=training.inputs[rows],
            outputs=outputs,
            grid=grid,
            memo={},
            layout=None,
            observed=None,
            previous=None,
        )
    return training.memo.setdefault(key, (part, subset))
