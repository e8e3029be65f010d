"""`Study`: inference by ask and tell, for simulations that run anywhere, at any time."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import count
from .._runtime._journal import Journal, Record
from .._runtime._random import resolve_seed
from .._runtime._storage import as_path, damaged
from ..checking._repeats_check import warn_if_deterministic
from ..emulation._rounds import State, absorb, plan
from ..emulation._run import EmulatedRun
from ..emulation._split import fewest_rows
from ..emulation._table import STORED, Table
from ..emulation.families._protocol import Family
from ..sampling._advice import warn_of
from ..sampling._identity import another_problem
from ..sampling._run import unpack_run
from ..simulation._labels import align_rows
from ..simulation._ledger import BudgetTooSmall, Ledger
from ..simulation._output import is_bare_failure
from ..simulation._problem import Problem
from ..simulation._simulator import Simulator
from . import _format
from ._inbox import Inbox, as_ids
from ._opening import Replay, count_rows, open_inference, read_request
from ._result import Cost, conclude

_SPARE_ROWS = 30  # beyond the fewest for a fit, for probes and failures


@dataclass(frozen=True, eq=False)
class Batch:
    """The simulations that a `Study` asks for, one in each row.

    Attributes:
        ids: `(n,)`. Give them back to `tell`, with the outputs.
        theta: `(n, parameters)`. With groups: one group's parameters, and then the shared ones.
        seeds: `(n,)`: a different positive 32-bit integer for each simulation's random numbers.
        conditions: `(n, k)`, or None if the study has none.
        names: Those of the columns of `theta`, and then of `conditions`.

    Example:
        >>> batch = Study({"mu": torch.distributions.Normal(0.0, 1.0)}, [2.0], num_rounds=4).ask()
        >>> batch.theta.shape, batch.names
        (torch.Size([2500, 1]), ('mu',))
    """

    ids: Tensor
    theta: Tensor
    seeds: Tensor
    conditions: Tensor | None
    names: tuple[str, ...]


class Study:
    """`infer` for simulations that you run yourself: `ask` what to simulate, and `tell` the output.

    Rows may come back in any order, in parts, twice or never, and from several processes that
    open the same `checkpoint`. The draws depend only on which rows were told before each round.

    The arguments are those of `infer`, less the simulator and `max_seconds`.

    Example:
        >>> prior = {"mu": torch.distributions.Normal(0.0, 1.0)}
        >>> study = Study(prior, [2.0], max_simulations=600, num_rounds=3, seed=0, progress=False)
        >>> _ = torch.manual_seed(0)
        >>> while len((batch := study.ask()).ids):
        ...     study.tell(batch.ids, batch.theta + torch.randn_like(batch.theta))
        >>> round(study.result().summary()["mu"]["mean"])
        1
    """

    @insulated
    def __init__(
        self,
        prior: Any,
        x_o: Any,
        *,
        max_simulations: int = 10_000,
        num_rounds: int | None = None,
        num_samples: int = 4000,
        summary: Callable[[Tensor], Any] | None = None,
        simulations: tuple[Any, Any] | None = None,
        conditions: Any = None,
        groups: Any = None,
        group_prior: Any = None,
        inputs: Sequence[str] | None = None,
        noise: Any = None,
        failed_trials: str | None = None,
        robust: bool | float = False,
        names: Sequence[str] | None = None,
        families: Sequence[Family] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        progress: bool = True,
    ) -> None:
        self._request = read_request(
            prior,
            x_o,
            num_samples=num_samples,
            summary=summary,
            simulations=simulations,
            conditions=conditions,
            groups=groups,
            group_prior=group_prior,
            inputs=inputs,
            noise=noise,
            failed_trials=failed_trials,
            robust=robust,
            names=names,
            families=families,
        )
        columns, path = self._request.inputs, None
        if checkpoint is not None:
            path = as_path(checkpoint, "checkpoint")
        has_rows = simulations is not None or (path is not None and path.exists())
        budget = count(max_simulations, "max_simulations", minimum=int(not has_rows))
        rounds = None if num_rounds is None else count(num_rounds, "num_rounds")
        if not has_rows and budget < (
            fewest := fewest_rows(columns.rows.num_emulated) + _SPARE_ROWS
        ):
            raise BudgetTooSmall.needing(fewest, "for any fit", "pass simulations= that you have")
        none = torch.empty(0, columns.size, dtype=columns.dtype, device=columns.device)
        self._state = State(columns.rows, None, Table.of(none), resolve_seed(seed), budget, rounds)
        self._has_own_seed, self._progress = seed is not None, progress
        self._problem: Problem | None = None
        self._by_chains: Any = None  # the run that a file of format 2 ended with, if chains drew it
        self._has_warned = False  # of a simulator that seems deterministic
        self._notes: dict[str, Any] = {}  # what else the file keeps, as JSON values
        self._inbox, self._replay, self._clock = Inbox(), Replay(), Ledger()
        self._journal, self._mutex = None if path is None else Journal(path), threading.RLock()
        with self._up_to_date():
            self._begin()

    @insulated
    def ask(self) -> Batch:
        """This round's rows that have no output yet. If there are none, it plans the next round.

        It is empty once the budget is spent.
        """
        with self._up_to_date():
            if self._absorbed().table.num_rounds == 1 and not len(self._state.awaited):
                self._compare_twins()
            if (planned := plan(state := self._absorbed(), self._allowance())) is not state:
                self._commit(planned)
            ids, table, size = planned.awaited, planned.table, planned.rows.prior.size
        rows = table.inputs[ids]
        conditions = None if planned.rows.conditions is None else rows[:, size:]
        return Batch(ids, rows[:, :size], table.seeds[ids], conditions, self._request.inputs.names)

    @insulated
    def tell(self, ids: Any, x: Any) -> None:
        """Keep the outputs `x` `(n, *event)` of any rows that were asked for.

        NaN is a failed simulation, so tell a timeout as NaN. Telling the same output twice is
        harmless. An unknown id or a different output is refused, and then nothing is kept.
        """
        if hasattr(ids, "iloc"):
            x = align_rows(x, ids, "x", "ids")
        if (ids := as_ids(ids)).ndim == 0:
            ids, x = ids[None], [x]
        if not len(ids):
            return
        if (size := count_rows(x, "x")) != len(ids):
            raise ValueError(f"x must have one row for each of the {len(ids)} ids, not {size}.")
        with self._up_to_date():
            before = self._problem, self._state, self._notes
            try:
                self._keep(ids, self._read(x), rewrites=before[0] is not self._problem)
            except Exception:
                self._problem, self._state, self._notes = before
                raise

    @insulated
    def move_on(self) -> None:
        """Stop waiting for this round. Its rows count against the budget, and may be told later."""
        with self._up_to_date():
            state = self._absorbed()
            self._commit(state._replace(num_closed=state.table.num_rounds))

    @insulated
    def result(self) -> EmulatedRun:
        """The checked posterior, from the rows so far. It may be called at any time."""
        with self._up_to_date():
            self._absorbed()
        return self._publish(self._conclude())

    def __repr__(self) -> str:
        with self._up_to_date():
            state = self._absorbed()
        return (
            f"Study(round {state.table.num_rounds}, {state.num_spent:,} of {state.budget:,} "
            f"simulations spent, {len(state.awaited):,} awaited)"
        )

    def _begin(self) -> None:
        """Read any stored simulations into a new table."""
        stored = self._request.simulations
        if self._problem is None and stored is not None:
            self._open(self._shown(stored[1], "simulations' x"))
        if stored is not None and not len(self._state.table.rounds):
            assert self._problem is not None and self._problem.simulations is not None
            theta, x = self._problem.simulations
            table = self._state.table.add(theta, STORED, self._state.seed, x)
            self._state = self._state._replace(table=table)

    def _compare_twins(self) -> None:
        """The simulator must be deterministic if noise is declared, and should be random if not."""
        inference, pairs = self._absorbed().inference, self._state.table.pairs(with_probes=True)
        if inference is None or not pairs[1].isfinite().any():
            return
        if inference.noise_for(*pairs) is None and not self._has_warned:
            self._has_warned = warn_if_deterministic(*pairs)

    def _allowance(self) -> float:
        return math.inf

    def _open(self, simulator: Simulator, probes: int = 1, seconds: float = 0.0) -> None:
        self._problem, inference = open_inference(self._request, simulator, probes, seconds)
        self._state = self._state._replace(inference=inference)
        self._notes = self._notes | {"form": self._problem.simulator.form}

    def _reopen(self, form: dict[str, Any]) -> None:
        self._open(self._replay.simulator().with_form(form | {"in_single_rows": False}))
        self._notes["form"] = form

    def _shown(self, x: Any, label: str) -> Simulator:
        self._replay.show(simulator := self._replay.simulator(), x, label)
        if not simulator.has_run and label != "x":
            raise ValueError(
                "No simulation succeeded: simulations' x holds only NaN. Leave it out."
            )
        return simulator

    def _read(self, x: Any) -> Tensor:
        """As a tensor in the table's form. The first success shows how to read the data."""
        if self._problem is None:
            if not (simulator := self._shown(x, "x")).has_run:
                return self._replay.read(simulator, x, "x")
            self._open(simulator)
        assert self._problem is not None
        return self._replay.read(self._problem.simulator, x, "x")

    def _keep(self, ids: Tensor, outputs: Tensor, rewrites: bool = False) -> None:
        state = self._state
        if not is_bare_failure(outputs):
            outputs = self._in_shape(outputs)
        if not (new := self._inbox.find_new(state.table, ids, outputs)):
            return
        if len(new) < len(ids):
            ids, outputs = ids[new], outputs[new]
        if rewrites or (self._journal and not self._journal.can_append):
            return self._commit(absorb(self._absorbed(), [(ids, outputs)]))
        self._append(ids, outputs)
        self._inbox.add(ids, outputs)

    def _in_shape(self, outputs: Tensor) -> Tensor:
        assert self._state.inference is not None
        if (event := self._notes.get("event")) is None:
            event = self._state.table.outputs.shape[1:] or outputs.shape[1:]
            self._state.inference.trials(outputs)  # data of the wrong shape are refused at once
            self._notes = self._notes | {"event": event}
        if [n for n in event if n != 1] != [n for n in outputs.shape[1:] if n != 1]:
            raise ValueError(
                f"x has rows of shape {tuple(outputs.shape[1:])}, but earlier simulations have "
                f"shape {tuple(event)}, so nothing was kept. Tell a failed one as NaN."
            )
        return outputs.reshape(len(outputs), *event)

    def _absorbed(self) -> State:
        lost = self._notes.get("num_lost", 0)
        self._state = absorb(self._state, self._inbox.parts)._replace(num_lost=lost)
        self._inbox = Inbox()
        return self._state

    def _conclude(self, thorough: bool = True) -> EmulatedRun:
        if self._by_chains is not None:
            return self._by_chains
        cost = Cost(
            self._clock, tuple(self._notes.get("problems", ())), self._remark(), self._remedy
        )
        progress = self._progress and thorough
        return conclude(self._state, self._request, self._problem, cost, thorough, progress)

    def _remark(self) -> str:
        return ""

    @property
    def _remedy(self) -> str:
        """How to get more simulations."""
        if len(self._state.awaited) or self._state.num_spent < self._state.budget:
            return "Go on with ask and tell."
        return "Simulate more: open the study again with a larger max_simulations."

    def _publish(self, run: EmulatedRun) -> EmulatedRun:
        with self._up_to_date():
            self._commit(self._absorbed(), run)
        if run.problems:
            warn_of("\n".join(run.problems), [run])
        return run

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        """Lock the file, and take in what other processes have written to it."""
        journal = self._journal
        with self._mutex, journal.locked() if journal else nullcontext(), torch.no_grad():
            if journal is not None:
                try:
                    archive, records = journal.read()
                    self._take_in(archive, records, journal)
                except BaseException:
                    journal.forget()
                    raise
            yield

    def _take_in(self, archive: Record | None, records: list[Record], journal: Journal) -> None:
        try:
            if archive is not None:
                archive = _format.upgrade(archive, journal.path)
                saved = archive.values["checkpoint"]
                notes, seed = dict(saved["notes"]), saved["problem"]["seed"]
                state = _format.unpack(archive, self._state)
                if archive.values.get("run", {}).get("method", "emulation") != "emulation":
                    self._by_chains = unpack_run(archive.values["run"], archive.tensors)
                    state = state._replace(budget=0)
        except (KeyError, TypeError) as error:
            raise damaged(journal.path, error) from error
        if archive is not None:
            self._notes = notes
            if self._problem is None and notes.get("form"):
                self._reopen(notes["form"])
            seed = self._state.seed if self._has_own_seed else seed
            state = state._replace(inference=self._state.inference, seed=seed)
            if difference := _format.find_difference(archive, state, self._problem):
                raise another_problem(journal.path, difference)
            self._state, self._inbox = state, Inbox()
        for values, tensors in records:
            self._notes = {**self._notes, **values}
            self._inbox.add(tensors["ids"], tensors["outputs"])
        if archive is not None or records:
            self._clock.resume(0, max(0.0, self._notes.get("seconds", 0.0) - self._clock.seconds))

    def _commit(self, state: State, run: EmulatedRun | None = None) -> None:
        """Write the whole file again. The state must hold all that the inbox does."""
        if self._journal is not None:
            notes = self._notes | {"seconds": self._clock.seconds}
            self._journal.rewrite(_format.pack(state, self._problem, notes, run or self._by_chains))
        self._state = state

    def _append(self, ids: Tensor, outputs: Tensor) -> None:
        if self._journal is not None:
            notes = {name: self._notes[name] for name in self._notes.keys() - {"form", "libraries"}}
            notes["seconds"] = self._clock.seconds
            self._journal.append(Record(notes, {"ids": ids, "outputs": outputs}))
