"""Rounds of simulation, each drawn from a flattened posterior under the fit to all before it."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime._random import derive_seed, seeded
from .._runtime._threads import one_thread
from ..simulation._ledger import Ledger
from ..simulation._output import is_bare_failure, join
from ..simulation._simulator import Simulator
from ._choice import fewest_rows
from ._coordinates import Region
from ._draws import FOR_DESIGN
from ._inference import Inference

_FIRST_POWER, _LAST_POWER = 0.15, 0.5
_FEWEST_BLOCKS, _SMALL_BLOCK = 4, 25
_SETTLED = 0.85  # the share of a round that lies where the next will


class Round(NamedTuple):
    """A round in flight, and what was known when it was planned."""

    number: int
    blocks: tuple[Tensor, ...]  # rows for the simulator
    guides: Tensor | None  # draws from the density that it came from; None for the prior
    stride: int  # how many rounds of the schedule it stands for
    skipped: frozenset[str]


class Rounds:
    """They go on until the ledger holds `total` simulations. `stored` are a user's own."""

    def __init__(
        self,
        inference: Inference,
        simulator: Simulator | None,
        stored: tuple[Tensor, Tensor] | None,
        ledger: Ledger,
        seed: int,
    ) -> None:
        self.inference, self.simulator, self.ledger, self.seed = inference, simulator, ledger, seed
        self.finished = stored  # and the rounds before the one in flight
        self.num_stored = 0 if stored is None else len(stored[0])
        self.probes: tuple[Tensor, Tensor] | None = None  # they repeat one θ, and are not fitted
        self.first_block: tuple[Tensor, Tensor] | None = None
        self.round = Round(-1, (), None, 1, frozenset())
        self.outputs: dict[int, Tensor] = {}  # of the round in flight, by block
        self.total = int(ledger.num_simulations + ledger.remaining) if simulator else 0
        self.is_hurried = False  # by `max_seconds`
        self.fit_seconds = 0.0
        self._pace = 0.0, 0  # seconds in the simulator, and its rows

    @property
    def remaining(self) -> int:
        return max(0, self.total - self.ledger.num_simulations)

    @property
    def simulations(self) -> tuple[Tensor, Tensor] | None:
        return join_pairs(
            [
                self.finished,
                *((self.round.blocks[at], self.outputs[at]) for at in sorted(self.outputs)),
            ]
        )

    def work(self) -> Iterator[None]:
        """Yields after each block, so that a checkpoint can keep it."""
        yield
        while self.simulator is not None:
            yield from self._simulate(self.simulator)
            if not (size := self._next_size()):
                return
            with seeded(
                derive_seed(self.seed, self.round.number + 1), self.inference.rows.prior.device
            ):
                following = self._plan(self.simulator, size)
            self.finished, self.outputs, self.round = self.simulations, {}, following

    def steer(
        self, guides: Tensor | None, power: float, size: int, skipped: frozenset[str]
    ) -> tuple[Tensor | None, frozenset[str]]:
        """Draws from prior × likelihood^power under a quick fit, and the families to drop."""
        pairs, started = self.simulations, time.monotonic()
        if pairs is None or is_bare_failure(pairs[1]):
            return None, skipped
        fitted = self.inference.fit(pairs, guides, False, skipped)
        if fitted.contest.is_valid.sum() < 3:
            return None, skipped
        # A fit's slopes need a range of θ, which many trials would shrink to nothing.
        power /= math.sqrt(fitted.likelihood.num_trials)
        shape = 1, min(max(size, 400), 1500)
        draws = self.inference.draw(fitted.likelihood, power, guides, shape, FOR_DESIGN)
        self.fit_seconds = time.monotonic() - started
        return draws.theta[0], fitted.contest.hopeless_kinds() | skipped

    def close_in(self) -> Tensor | None:
        """Guides from simulations that no round has steered, by fits that narrow in turn."""
        guides = None
        for power in (_FIRST_POWER, 2 * _FIRST_POWER, _LAST_POWER):
            guides = self.steer(guides, power, 0, frozenset())[0]
        return guides

    def _simulate(self, simulator: Simulator) -> Iterator[None]:
        pending, room = {}, self.remaining
        for index, block in enumerate(self.round.blocks):
            if index not in self.outputs and room >= 1:
                rows = int(min(len(block), room))
                # A square block would cost one more row.
                rows -= rows < len(block) and rows == block.shape[1]
                pending[index], room = block[:rows], room - rows
        pending = {index: block for index, block in pending.items() if len(block)}
        blocks = tuple(pending.get(at, block) for at, block in enumerate(self.round.blocks))
        self.round, seed = (
            self.round._replace(blocks=blocks),
            derive_seed(self.seed, self.round.number, "x"),
        )
        if not pending:
            return
        with closing(simulator.stream(pending, seed)) as stream:
            started = time.monotonic()
            for index, output in stream:
                self.outputs[index] = output
                if self.round.number == index == 0:
                    self.first_block = pending[index], output
                self._pace = self._pace[0] + time.monotonic() - started, self._pace[1] + len(output)
                if not is_bare_failure(output):
                    self.inference.trials(output)  # data of the wrong shape are refused at once
                yield
                started = time.monotonic()

    def _lie_beyond(self, guides: Tensor, simulated: Tensor) -> bool:
        rows = self.inference.rows
        region = Region.of(rows.coordinates(simulated), 0.01)
        return bool(region.depth(rows.coordinates(rows.of(guides))).median() < 0)

    def _next_size(self) -> int:
        """The first round is a few rows, which show the simulator's shape and speed."""
        ledger, width = self.ledger, self.inference.rows.size
        left: float = self.remaining
        if self.round.number < 0:
            return int(min(left, 3 if width != 3 else 2))
        if self._pace[0] > 0:
            spare_seconds = ledger.seconds_left - 4 * self.fit_seconds
            left = min(left, 0.8 * spare_seconds * self._pace[1] / self._pace[0])
            self.is_hurried = left < self.remaining
        total = ledger.num_simulations + left
        most = 6 + 8 * math.log10(max(total, 600) / 600)
        size = max(total / most, 100, 12 * width) * self.round.stride
        size = left if left < 1.5 * size else size
        return int(size) if size >= 1 and int(size) != width else 0

    @one_thread()
    def _plan(self, simulator: Simulator, size: int) -> Round:
        inference, (number, _, guides, stride, skipped) = self.inference, self.round
        pairs, before = self.simulations, guides
        if pairs is not None and len(pairs[0]) >= fewest_rows(inference.rows.size):
            progress = (len(pairs[0]) + size) / (len(pairs[0]) + max(size, self.remaining))
            power = _FIRST_POWER * (_LAST_POWER / _FIRST_POWER) ** progress
            if guides is None and len(pairs[0]) > 3 * size:
                guides = self.close_in()
            # A family that was dropped gets another chance now and then, as the rounds close in.
            guides, skipped = self.steer(
                guides, power, size, skipped if number % 4 else frozenset()
            )
            if number <= 0 and guides is not None and self._lie_beyond(guides, pairs[0]):
                guides = None  # stored simulations that miss the posterior would only hold it back
        if guides is None:
            theta = inference.rows.prior.sample(size)
        else:
            theta = guides[torch.rand_like(guides[:, 0]).argsort()].repeat(
                size // len(guides) + 1, 1
            )[:size]
            if before is not None:
                old, new = (
                    inference.rows.coordinates(inference.rows.of(each)) for each in (before, guides)
                )
                overlap = min(
                    (Region.of(a, 0.05).depth(b) > 0).double().mean()
                    for a, b in ((old, new), (new, old))
                )
                stride = min(stride + 1, 4) if overlap > _SETTLED else 1
        return Round(
            number + 1, _split(inference.rows.of(theta), simulator), guides, stride, skipped
        )


def join_pairs(given: Sequence[tuple[Tensor, Tensor] | None]) -> tuple[Tensor, Tensor] | None:
    pairs = [pair for pair in given if pair is not None]
    if len(pairs) < 2:
        return pairs[0] if pairs else None
    return torch.cat([theta for theta, _ in pairs]), join([x for _, x in pairs])


def _split(rows: Tensor, simulator: Simulator) -> tuple[Tensor, ...]:
    """Into blocks of which none is square, since that would cost a row."""
    fewest = min(_FEWEST_BLOCKS, len(rows) // _SMALL_BLOCK)  # so that a checkpoint can keep some
    for count in range(max(fewest, simulator.num_blocks(len(rows))), 1, -1):
        if all(len(block) != rows.shape[1] for block in rows.tensor_split(count)):
            return rows.tensor_split(count)
    return (rows,)
