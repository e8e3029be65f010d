"""Rounds of simulation, as pure steps: `plan` adds rows to the table, and `absorb` their outputs.

The first round comes from the prior. Each later one comes from prior × likelihood^power, under a
quick fit to all before it. The power stays below one, so the rounds stay wider than the posterior.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime._parallel import sharing_cores
from .._runtime._random import derive_seed, seeded
from ..simulation._output import is_bare_failure
from ._coordinates import Region
from ._inference import Inference, Rows
from ._race import History
from ._split import fewest_rows
from ._table import STORED, Table
from ._trust import highest_power


class Schedule(NamedTuple):
    """The settings of the rounds."""

    first_power: float = 0.15  # of the likelihood; it rises geometrically as the budget is spent
    last_power: float = 0.5
    num_rounds: float = 6  # for a budget of up to 600
    rounds_per_decade: float = 8  # more, for each tenfold budget beyond that
    fewest_rows: int = 30  # in a round, besides `rows_per_input`
    rows_per_input: int = 5
    first_rows: int = 100  # or a third of the budget. Fewer may show nothing that is like the data
    noiseless: float = 0.4  # times as many, under declared noise: each row then says more
    num_repeats: int = 3  # rows of the first round that share their θ, and so show the noise
    settled: float = 0.85  # if this share of a round lies where the next will, rounds grow
    longest_stride: int = 4


SCHEDULE = Schedule()


class State(NamedTuple):
    rows: Rows
    inference: Inference | None  # None until an output has shown how to read the data
    table: Table
    seed: int
    budget: int
    num_rounds: int | None = None  # None leaves it to the schedule
    num_lost: int = 0  # simulations that ran and left no row
    num_closed: int = 0  # rounds that are no longer waited for
    guides: Tensor | None = None  # draws like the last round's; None if it came from the prior
    stride: int = 1  # how many rounds of the schedule the last stood for
    history: History = History()

    @property
    def num_spent(self) -> int:
        table = self.table
        is_spent = (table.is_told | (table.rounds < self.num_closed)) & (table.rounds != STORED)
        return int(is_spent.sum()) + self.num_lost

    @property
    def awaited(self) -> Tensor:
        """The ids of this round's rows that have no output, as far as the budget allows."""
        is_awaited = ~self.table.is_told & (self.table.rounds >= self.num_closed)
        return is_awaited.nonzero()[: max(0, self.budget - self.num_spent), 0]


def absorb(state: State, parts: list[tuple[Tensor, Tensor]]) -> State:
    """With the outputs of some rows, given as pairs of ids and outputs."""
    return state._replace(table=state.table.fill(parts)) if parts else state


@sharing_cores()
def plan(state: State, allowance: float = math.inf) -> State:
    """With one more round; or the same state, if rows are awaited or none is left to spend.

    `allowance` is how many more simulations there is time for.
    """
    left = min(state.budget - state.num_spent, allowance)
    if left < 1 or len(state.awaited):
        return state
    size, rows, table = _size(state, left), state.rows, state.table
    with seeded(derive_seed(state.seed, len(table.inputs)), rows.prior.device):
        if (num_told := table.num_usable) >= fewest_rows(rows.num_emulated):
            state = _aim(state, size, (num_told + size) / (num_told + left))
        if state.guides is None:
            inputs = rows.sample(size)
        else:
            order = torch.rand_like(state.guides[:, 0]).argsort()
            inputs = rows.of(state.guides[order.repeat(size // len(order) + 1)[:size]])
    if not table.num_rounds:
        inputs[: SCHEDULE.num_repeats] = inputs[0].clone()
    return state._replace(table=table.add(inputs, table.num_rounds, state.seed))


def close_in(state: State) -> State:
    """With guides from simulations that no round has steered, by fits that narrow in turn."""
    for power in (SCHEDULE.first_power, 2 * SCHEDULE.first_power, SCHEDULE.last_power):
        state = _steer(state, power, 0)
    return state


def _size(state: State, left: float) -> int:
    if state.num_rounds is not None:
        return math.ceil(int(left) / max(1, state.num_rounds - state.table.num_rounds))
    total = state.num_spent + left
    count = SCHEDULE.num_rounds + SCHEDULE.rounds_per_decade * math.log10(max(total / 600, 1))
    fewest: float = SCHEDULE.fewest_rows + SCHEDULE.rows_per_input * state.rows.num_emulated
    if state.rows.noise_reads is not None:
        missing = fewest_rows(state.rows.num_emulated) - state.table.num_usable
        fewest = max(SCHEDULE.noiseless * fewest, missing)
    elif not state.table.num_rounds:
        fewest = max(fewest, min(SCHEDULE.first_rows, total / 3))
    size = max(total / count, fewest)
    size = max(size * state.stride, state.rows.least_growth * state.num_spent)
    return int(left if left < 1.5 * size else size)


def _aim(state: State, size: int, progress: float) -> State:
    """With guides for a round, after which `progress` of all simulations will have been made."""
    before, table = state.guides, state.table
    if before is None and table.num_usable > 3 * size:
        state = close_in(state)
    power = SCHEDULE.first_power * (SCHEDULE.last_power / SCHEDULE.first_power) ** progress
    state = _steer(state, power, size)
    if state.guides is None:
        return state
    rows = state.rows
    new = rows.coordinates(rows.of(state.guides))
    if not table.num_rounds:  # stored simulations that miss the posterior would only hold it back
        is_missed = Region.of(rows.coordinates(table.pairs()[0]), 0.01).depth(new).median() < 0
        return state._replace(guides=None) if is_missed else state
    if before is None:
        return state
    old = rows.coordinates(rows.of(before))
    is_settled = all(
        (Region.of(one, 0.05).depth(other) > 0).double().mean() > SCHEDULE.settled
        for one, other in ((new, old), (old, new))
    )
    return state._replace(
        stride=min(state.stride + 1, SCHEDULE.longest_stride) if is_settled else 1
    )


def _steer(state: State, power: float, size: int) -> State:
    pairs = state.table.pairs()
    if state.inference is None or is_bare_failure(pairs[1]):
        return state._replace(guides=None)
    fitted = state.inference.fit(pairs, state.guides, False, state.history)
    if fitted.choice.split.is_valid.sum() < 3:
        return state._replace(guides=None)
    power = min(power, highest_power(fitted.choice, state.rows.prior.size))
    guides = state.inference.steer(fitted, power, state.guides, size)
    return state._replace(guides=guides, history=fitted.choice.race.history)
