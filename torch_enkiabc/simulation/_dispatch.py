"""Hand tasks to an executor a few at a time, and charge for each as it is handed over.

A charge is taken back only when the task is known not to have run. So whenever a run stops, even
by a kill, its ledger has counted all that may have run, and little else.
"""

import os
import socket
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext, suppress
from math import inf
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from .._runtime._random import restoring_generators
from .._runtime._turns import TURNS
from ._ledger import Ledger, affordable, charge, record, require

_TASKS_PER_WORKER = 2  # one that runs, and one that waits
_FEWEST_GUESSED_WORKERS = 4  # of an executor that does not say
_GROWTH_SECONDS = 1.0  # that guess doubles this often until the first result
_GRACE = 3  # a closed stream waits this many times as long as its slowest task took
_POLL_SECONDS = 0.1  # Ctrl-C may reach another thread, and then wakes no one who waits


class Outdated(ValueError):
    """A worker's copy of the simulator's modules is not the caller's, so it ran nothing."""


class Task(NamedTuple):
    work: Callable[[], Any]
    num_rows: int
    renew: Callable[[], Callable[[], Any]] | None = None  # other work, after `Outdated`


class GarbageWatch:
    """Held by a generator, it tells whether the garbage collector is the one closing it.

    That befalls a stream that was dropped in a reference cycle: on any thread, amid any work.
    """

    def __init__(self) -> None:
        self._finaliser = weakref.finalize(self, bool)  # called before generators are closed

    @property
    def is_collected(self) -> bool:
        return not self._finaliser.alive


class _Handed(NamedTuple):
    number: int
    started: float
    is_renewed: bool


def dispatch(
    executor: Executor,
    tasks: Sequence[Task],
    keep: Callable[[int, Any], None] | None = None,
    stop: Callable[[], None] = lambda: None,
) -> Generator[tuple[int, Any], None, None]:
    """Each task's index and result as it finishes. `keep` gets those that follow an early end.

    `stop` ends the work that is under way then, if it can be ended.
    """
    queue, watch = _Queue(executor, tasks), GarbageWatch()
    try:
        queue.fill()
        while queue.in_flight:
            for future in queue.wait():
                if (finished := queue.collect(future)) is not None:
                    try:
                        queue.fill()  # before the caller saves its ledger, or keeps workers idle
                    except Exception:
                        yield finished
                        raise
                    yield finished
    except BaseException as error:
        if watch.is_collected:  # a worker that waited here would wait for itself
            queue.abandon()
            stop()
            raise
        queue.withdraw(stop, is_patient=keep is not None and isinstance(error, GeneratorExit))
        for index, result in queue.salvage():
            if keep is not None:
                keep(index, result)
        raise


class _Queue:
    def __init__(self, executor: Executor, tasks: Sequence[Task]) -> None:
        require(total := sum(task.num_rows for task in tasks))
        self._executor, self._tasks = executor, tasks
        self._spare = (affordable() - total) / len(tasks)  # for the search after an exception
        self._waiting = deque(range(len(tasks)))
        self.in_flight: dict[Future[Any], _Handed] = {}
        declared = _count_workers(executor) if len(tasks) > _TASKS_PER_WORKER else 1
        self._is_guessing, self._num_workers = not declared, declared or _FEWEST_GUESSED_WORKERS
        self._workers_seen: set[tuple[str, int, int]] = set()
        self._slowest = 0.0
        # Unlike futures.wait, this holds no lock that an interrupt could leave taken.
        self._finished: SimpleQueue[Future[Any]] = SimpleQueue()

    def fill(self) -> None:
        window = _TASKS_PER_WORKER * max(self._num_workers, len(self._workers_seen))
        if self._waiting and len(self.in_flight) < window:
            # Some executors draw from the global generators.
            is_threads = isinstance(self._executor, ThreadPoolExecutor)
            with nullcontext() if is_threads else restoring_generators():
                while self._waiting and len(self.in_flight) < window:
                    index = self._waiting.popleft()
                    self._hand_over(index, self._tasks[index].work, False)

    def _hand_over(self, index: int, work: Callable[[], Any], is_renewed: bool) -> None:
        charge(num_rows := self._tasks[index].num_rows)
        try:
            future = self._executor.submit(_metered, work, num_rows, self._spare)
        except Exception:
            record(-num_rows)
            raise
        self.in_flight[future] = _Handed(index, time.monotonic(), is_renewed)
        future.add_done_callback(self._finished.put)

    def wait(self) -> list[Future[Any]]:
        """Those that have finished, the earliest task first."""
        seconds = _GROWTH_SECONDS if self._is_guessing and self._waiting else inf
        done = self._listen(lambda done: bool(done) and self._finished.empty(), seconds)
        if self._is_guessing:
            self._num_workers = _FEWEST_GUESSED_WORKERS if done else 2 * self._num_workers
            self._is_guessing = not done
            self.fill()
        return sorted(done, key=self.in_flight.__getitem__)

    def _listen(self, is_enough: Callable[[list[Any]], bool], seconds: float) -> list[Future[Any]]:
        """The futures that finish until they are enough, or time is up."""
        done: list[Future[Any]] = []
        deadline = time.monotonic() + seconds
        with TURNS.lending():
            while not is_enough(done) and time.monotonic() < deadline:
                with suppress(Empty):
                    done.append(self._finished.get(timeout=_POLL_SECONDS))
        return done

    def collect(self, future: Future[Any], may_renew: bool = True) -> tuple[int, Any] | None:
        index, started, is_renewed = self.in_flight.pop(future)
        try:
            worker, result = future.result()
        except Exception as error:
            record(vars(error).pop("surplus_rows", 0))
            renew = self._tasks[index].renew
            if not isinstance(error, Outdated) or renew is None or is_renewed or not may_renew:
                raise
            with restoring_generators():
                self._hand_over(index, renew(), True)
            return None
        self._workers_seen.add(worker)
        self._slowest = max(self._slowest, time.monotonic() - started)
        return index, result

    def withdraw(self, stop: Callable[[], None], is_patient: bool) -> None:
        """Cancel what has not started. Dask also "cancels" a task that goes on running."""
        is_exact = isinstance(self._executor, ThreadPoolExecutor | ProcessPoolExecutor) or (
            type(self._executor).__module__.startswith("loky")
        )
        if is_exact:
            for future in [future for future in self.in_flight if future.cancel()]:
                record(-self._tasks[self.in_flight.pop(future).number].num_rows)
        try:
            stop()
            seconds = (_GRACE * self._slowest + _GROWTH_SECONDS) * is_patient
            if isinstance(self._executor, ThreadPoolExecutor):
                seconds = inf  # a thread left running would go on changing the global generators
            self._listen(lambda _: all(each.done() for each in self.in_flight), seconds)
        finally:
            self.abandon()

    def abandon(self) -> None:
        for future in self.in_flight:
            future.cancel()

    def salvage(self) -> list[tuple[int, Any]]:
        results = []
        for future in [each for each in self.in_flight if each.done() and not each.cancelled()]:
            with suppress(Exception):  # the first exception is the one to report
                results.append(self.collect(future, may_renew=False))
        return [result for result in results if result is not None]


def _count_workers(executor: Any) -> int:
    """Zero if it does not say."""
    with suppress(Exception):
        if hasattr(executor, "_client"):  # Dask
            return sum(executor._client.nthreads().values())  # noqa: SLF001
        return int(getattr(executor, "_max_workers", None) or executor.num_workers)
    return 0


def _metered(work: Callable[[], Any], num_rows: int, spare: float) -> tuple[Any, Any]:
    """The caller's ledger is out of reach here, so an exception carries the difference back."""
    limit = None if spare == inf else num_rows + int(spare)
    with Ledger(max_simulations=limit) as ledger:
        try:
            return (socket.gethostname(), os.getpid(), threading.get_ident()), work()
        except Exception as error:
            vars(error)["surplus_rows"] = ledger.num_simulations - num_rows
            raise
