"""A study that runs its own simulator, within a budget of time as well as of simulations."""

import math
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from .._runtime._warn import warn
from ..emulation._conditions import as_row_simulator
from ..emulation._rounds import State
from ..emulation._run import EmulatedRun
from ..emulation._table import PROBE
from ..sampling._driver import Position, ProgressBars, attach_runs
from ..sampling._identity import agree, another_problem, library_versions
from ..simulation._errors import ErrorLog
from ..simulation._ledger import BudgetExhausted, Ledger
from ..simulation._simulator import Simulator
from ._format import describe_code, has_changed
from ._study import Batch, Study

FIRST_STAGE = 100_000  # simulations, if the budget is over twice this
_STAGE_GROWTH = 4
_MOST_BYTES = 2**31  # of outputs, beyond which no further stage begins
_FOR_PROBES = 600  # the probes take about 4% of what they are offered
_FIRST_BLOCK = 3  # rows, which soon show the simulator's shape and speed
_FEWEST_BLOCKS, _SMALL_BLOCK = 4, 25  # so that a checkpoint can keep part of a round
_MAY_DIFFER = (
    "The simulator's code or settings are not those that the checkpoint was made with, and its "
    "output could not be compared. If the model has changed, these draws rest on the old one: give "
    "checkpoint another path. If not, add ten to max_simulations, which pays for the comparison."
)


class RunningStudy(Study):
    def __init__(self, simulator: Any, ledger: Ledger, *problem: Any, **options: Any) -> None:
        """Use it inside `ledger`, which counts the rows that leave no output too."""
        self._given, self._ledger, self._errors = simulator, ledger, ErrorLog()
        self._budget, self._bars = options["max_simulations"], ProgressBars()
        self._num_kept = 0  # of the ledger's rows
        self._is_hurried = self._is_unsaved = self._may_differ = False
        self._fit_seconds = 0.0
        super().__init__(*problem, **options)

    def ask(self) -> Batch:
        started = time.monotonic()
        batch = super().ask()
        self._fit_seconds = time.monotonic() - started
        return batch

    def simulate(self, batch: Batch) -> bool:
        """Tell each block as it finishes. False if a budget cut the batch short."""
        blocks, state = self._cut(batch.ids), self._state

        def keep(at: int, output: Tensor) -> None:  # a block that finishes after an early end
            self._tell_block(blocks[at], output, 0.0)

        try:
            with self._errors, closing(self._stream(blocks, keep)) as stream:
                started = time.monotonic()
                for at, output in stream:
                    self._tell_block(blocks[at], output, time.monotonic() - started)
                    if self._progress:
                        done = min(self._ledger.num_simulations, state.budget)
                        remark = f"round {state.table.num_rounds}"
                        self._bars.show(Position("Simulating", done, state.budget, remark))
                    if self._ledger.seconds_left <= 0:
                        self._is_hurried = True
                        return False
                    started = time.monotonic()
        except BudgetExhausted:
            return False
        finally:
            self._count_lost()
        return True

    def conclude(self) -> EmulatedRun:
        self._bars.close()
        with self._up_to_date():
            self._absorbed()
        return self._conclude()

    def goes_on(self, run: EmulatedRun) -> bool:
        """Begin another stage of a large budget, if more simulations may mend the run."""
        state = self._state
        room = _MOST_BYTES // state.table.outputs[0].nbytes
        budget = min(self._budget, _STAGE_GROWTH * state.budget, room)
        if self._is_hurried or budget <= state.budget or self._remedy not in " ".join(run.problems):
            return False
        self._state = state._replace(budget=budget)
        return True

    def publish(self, run: EmulatedRun) -> EmulatedRun:
        return self._publish(run)

    @contextmanager
    def rescuing(self) -> Iterator[None]:
        """An exception gets every simulation, and draws from a quick fit."""
        try:
            yield
        except BaseException as error:
            self._bars.close()
            runs, table = [], self._absorbed().table
            with suppress(Exception), self._up_to_date():  # the first is the one to report
                if "first_block" in self._notes:
                    self._commit(self._absorbed())
            with suppress(Exception):
                runs.append(self._conclude(thorough=False))
            remedy = (
                "Repeat the call" if self._journal else "Another time, pass checkpoint= to be able"
            )
            attach_runs(error, list(runs), f" {remedy} to resume." if table.is_told.any() else "")
            vars(error)["simulations"] = table.pairs(True) if table.is_told.any() else None
            if table.is_told.any():
                error.add_note("error.simulations holds every simulation, for simulations=.")
            raise

    def _begin(self) -> None:
        ledger, state = self._ledger, self._absorbed()
        ledger.resume(state.num_spent, 0.0)
        self._num_kept = state.num_spent - state.num_lost
        vars(self._errors).update(self._notes.get("errors", {}))
        if state.budget > 2 * FIRST_STAGE:
            self._state = state._replace(
                budget=max(FIRST_STAGE, min(state.num_spent, state.budget))
            )
        simulator, form = self._own_simulator(), self._notes.get("form", {})
        with self._errors:
            if "first_block" in self._notes:
                self._open(simulator.with_form(form))
                self._compare_simulator()
            else:
                self._try(simulator, form)
                code = describe_code(self._simulator.fn)
                self._notes |= {"code": code, "libraries": library_versions()}
        self._count_lost()

    def _own_simulator(self) -> Simulator:
        inputs, spare = (
            self._request.inputs,
            self._request.noise.named if self._request.noise else (),
        )
        return as_row_simulator(self._given, inputs.rows.prior.size, inputs.names, spare).keeping(
            False
        )

    @property
    def _simulator(self) -> Simulator:
        assert self._problem is not None
        return self._problem.simulator

    def _try(self, simulator: Simulator, form: dict[str, Any]) -> None:
        """Look for habits that would give a wrong posterior, and keep the rows that it takes."""
        own = simulator.form | form | {"in_single_rows": simulator.form["in_single_rows"]}
        offer = math.ceil(max(_FOR_PROBES, min(self._ledger.remaining, 20_000) / 3))
        self._open(simulator.with_form(own).keeping(), offer, self._ledger.seconds_left / 10)
        super()._begin()
        state = self._state
        for theta, x in self._simulator.take_kept():
            state = state._replace(table=state.table.add(theta, PROBE, state.seed, x))
            self._num_kept += len(theta)
        self._state = state

    def _compare_simulator(self) -> None:
        """Run the first few rows again. Where that cannot settle it, the code must be the same."""
        assert self._journal is not None
        ids = torch.tensor(self._notes["first_block"], device="cpu")
        # Another release may draw other noise from the same seed.
        if self._notes["libraries"] == library_versions() and self._ledger.remaining >= 2 * len(
            ids
        ):
            ((_, output),) = self._stream([ids])
            if not agree(output, self._state.table.outputs[ids]):
                if agree(output, next(self._stream([ids]))[1]):  # some ignore seeds
                    reason = "the simulator gives other output for the same seed"
                    raise another_problem(self._journal.path, reason)
            elif output.isfinite().any():
                self._notes["code"] = describe_code(self._simulator.fn)
        self._may_differ = has_changed(self._simulator.fn, self._notes["code"])

    def _stream(self, blocks: list[Tensor], keep: Any = None) -> Any:
        """A block takes the seed of its first row."""
        table = self._state.table
        parts = {at: table.inputs[ids] for at, ids in enumerate(blocks)}
        seeds = {at: int(table.seeds[ids[0]]) for at, ids in enumerate(blocks)}
        return self._simulator.stream(parts, seeds, keep)

    def _cut(self, awaited: Tensor) -> list[Tensor]:
        """Into the blocks that the whole round would have, so that a resumed run is the same."""
        table, simulator = self._state.table, self._simulator
        number, width = table.rounds[awaited[0]], table.inputs.shape[1]
        ids = (table.rounds == number).nonzero()[:, 0]
        fewest = min(_FEWEST_BLOCKS, len(ids) // _SMALL_BLOCK)
        first, *blocks = ids.tensor_split(max(fewest, simulator.num_blocks(len(ids))))
        blocks = [
            *first.tensor_split([_FIRST_BLOCK - (width == _FIRST_BLOCK)] * int(number == 0)),
            *blocks,
        ]
        is_awaited = torch.zeros_like(table.is_told).index_fill(0, awaited, True)
        blocks = [block[is_awaited[block]] for block in blocks]
        # A square block would cost one more row.
        cuts = [block.split(width - 1) if len(block) == width > 1 else [block] for block in blocks]
        return [block for cut in cuts for block in cut if len(block)]

    def _tell_block(self, ids: Tensor, output: Tensor, seconds: float) -> None:
        with self._up_to_date():
            is_first, (time_before, rows_before) = "first_block" not in self._notes, self._pace
            self._num_kept += len(ids)
            self._count_lost()
            self._notes |= {"pace": (time_before + seconds, rows_before + len(ids))}
            form = self._simulator.form
            rewrites, self._notes["form"] = (
                self._is_unsaved or form != self._notes.get("form"),
                form,
            )
            notes = self._notes
            self._notes = notes | ({"first_block": ids.tolist()} if is_first else {})
            try:
                self._keep(ids, output, rewrites or is_first)
            except ValueError:
                self._notes = notes
                raise
            if is_first and output.isfinite().any():
                self._compare_twins()

    def _count_lost(self) -> None:
        """Rows in flight count as lost until they are told, in case the process is killed."""
        self._notes["num_lost"] = self._ledger.num_simulations - self._num_kept
        problems = *self._errors.problems, *[_MAY_DIFFER] * self._may_differ
        self._notes |= {"errors": dict(vars(self._errors)), "problems": problems}

    @property
    def _pace(self) -> tuple[float, int]:
        """The seconds in the simulator, and its rows."""
        return self._notes.get("pace", (0.0, 0))

    def _allowance(self) -> float:
        seconds, rows = self._pace
        if self._ledger.seconds_left == math.inf:
            return math.inf
        if not seconds:
            return math.inf if rows else _FIRST_BLOCK
        allowance = 0.8 * (self._ledger.seconds_left - 4 * self._fit_seconds) * rows / seconds
        self._is_hurried = allowance < self._state.budget - self._state.num_spent
        return allowance

    def _remark(self) -> str:
        if self._is_hurried:
            return "max_seconds allowed no more."
        return "The rest of the budget was not spent." * (self._state.budget < self._budget)

    @property
    def _remedy(self) -> str:
        return "Simulate more: pass simulations=run.simulations, and a larger max_simulations."

    def _commit(self, state: State, run: EmulatedRun | None = None) -> None:
        """A run that fails at once leaves no file, which would refuse the repaired simulator."""
        if "first_block" in self._notes or (self._journal and self._journal.can_append):
            with self._saving():
                super()._commit(state, run)
                self._is_unsaved = False
        self._state = state

    def _append(self, ids: Tensor, outputs: Tensor) -> None:
        with self._saving():
            super()._append(ids, outputs)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """A full disk may clear, so it gets a warning and does not end the run."""
        try:
            yield
        except OSError as error:
            self._is_unsaved = True
            warn(f"The checkpoint could not be saved: {error}")
