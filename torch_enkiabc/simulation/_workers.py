"""Send blocks of simulations to local processes or to a user's executor."""

import io
import math
import multiprocessing
import os
import pickle
import random
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed, wait
from functools import partial
from typing import Any, TypeVar

import cloudpickle
import numpy as np
import torch

from .._runtime._random import derive_seed, reseed, restoring_generators
from ._call import Block, Call
from ._ledger import Ledger, affordable, charge, record
from ._output import Output
from ._pool import discard_pool, local_pool

_TASKS_PER_WORKER = 2

# The threads of one process share the global generators, so they take turns.
_GENERATOR_LOCK = threading.Lock()

_Result = TypeVar("_Result")


def run_on_workers(
    call: Call, blocks: Sequence[Block], executor: Executor | None, num_workers: int, eager: bool
) -> Generator[tuple[int, Output], None, None]:
    """Each block's index and output, as `call.run` gives it, in the order that they finish.

    With `eager`, each block is a task of its own, which balances slow blocks best.
    """
    with restoring_generators():  # executors draw from them too
        if isinstance(executor, ThreadPoolExecutor):
            yield from _run_on_threads(call, blocks, executor)
        elif executor is not None:
            yield from _run_on_processes(call, dict(enumerate(blocks)), executor, len(blocks))
        elif multiprocessing.current_process().daemon:  # it may have no children
            yield from ((index, call.run([block])[0]) for index, block in enumerate(blocks))
        else:
            num_tasks = len(blocks) if eager else _TASKS_PER_WORKER * num_workers
            yield from _run_on_local_pool(call, dict(enumerate(blocks)), num_workers, num_tasks)


def _run_on_threads(
    call: Call, blocks: Sequence[Block], executor: Executor
) -> Iterator[tuple[int, Output]]:
    def run(block: Block) -> Output:
        if call.takes_rng:  # it has its own stream, so it need not wait
            return call.run_block(block)
        with _GENERATOR_LOCK:
            return call.run([block])[0]

    reseed(derive_seed(blocks[0].seed, "threads"))  # for one that uses `rng` and the global ones
    return _gather(executor, [(partial(run, block), call.num_rows([block])) for block in blocks])


def _renew_lock() -> None:
    """A forked child does not inherit the thread that may have held it."""
    global _GENERATOR_LOCK
    _GENERATOR_LOCK = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def _run_on_local_pool(
    call: Call, pending: dict[int, Block], num_workers: int, num_tasks: int
) -> Iterator[tuple[int, Output]]:
    def attempt() -> Iterator[tuple[int, Output]]:
        pool = local_pool(num_workers)
        for index, output in _run_on_processes(call, dict(pending), pool, num_tasks):
            del pending[index]
            yield index, output

    try:
        yield from attempt()
        return
    except BrokenExecutor:  # a worker died; the seeds make a second attempt equivalent
        discard_pool()
    try:
        yield from attempt()
    except BrokenExecutor as error:
        discard_pool()
        theta = torch.cat([block.theta for block in pending.values()])
        error.add_note(
            "Workers died twice on one batch, so the simulator probably crashes or runs out of "
            f"memory. Its values of theta begin {theta.unique(dim=0)[:8].tolist()}."
        )
        raise


def _run_on_processes(
    call: Call, blocks: dict[int, Block], executor: Executor, num_tasks: int
) -> Iterator[tuple[int, Output]]:
    payload, size, indices = _serialise(call), math.ceil(len(blocks) / num_tasks), list(blocks)
    groups, tasks = [indices[start : start + size] for start in range(0, len(blocks), size)], []
    for some in ([blocks[index] for index in group] for group in groups):
        # Arrays pickle far faster than tensors, and a view does not drag its whole batch along.
        plain = [(block.theta.numpy(), block.seed) for block in some]
        work = partial(_run_task, payload, plain, torch.get_default_dtype())
        tasks.append((work, call.num_rows(some)))
    for task, outputs in _gather(executor, tasks):
        yield from zip(groups[task], (_convert(o, torch.tensor) for o in outputs), strict=True)


def _gather(
    executor: Executor, tasks: Sequence[tuple[Callable[[], _Result], int]]
) -> Iterator[tuple[int, _Result]]:
    """Run tasks, each given with its number of rows, and charge for those that were started."""
    charge(sum(rows for _, rows in tasks))
    spare = affordable() / len(tasks)  # for the search after an exception
    futures = {
        executor.submit(_metered, work, rows, spare): at for at, (work, rows) in enumerate(tasks)
    }
    try:
        for future in as_completed(futures):
            yield futures[future], future.result()
    except BaseException as error:
        unstarted = [tasks[index][1] for future, index in futures.items() if future.cancel()]
        record(vars(error).pop("surplus_rows", 0) - sum(unstarted))
        if isinstance(executor, ThreadPoolExecutor):
            # A thread left running would go on changing the global generators.
            wait([future for future in futures if not future.cancelled()])
        raise


def _metered(work: Callable[[], _Result], num_rows: int, spare: float) -> _Result:
    """The caller's ledger is out of reach here, so an exception carries the difference back."""
    limit = None if spare == math.inf else num_rows + int(spare)
    with Ledger(max_simulations=limit) as ledger:
        try:
            return work()
        except Exception as error:
            vars(error)["surplus_rows"] = ledger.num_simulations - num_rows
            raise


def _run_task(
    payload: bytes, blocks: list[tuple[np.ndarray, int]], default_dtype: torch.dtype
) -> list[Output]:
    with _GENERATOR_LOCK:
        own_dtype = torch.get_default_dtype()
        torch.set_default_dtype(default_dtype)  # torch's draws depend on it
        try:
            # The bytes come from `_serialise` in the calling process, never from a file.
            call = pickle.loads(payload)
            outputs = call.run([Block(torch.tensor(theta), seed) for theta, seed in blocks])
        except Exception as error:
            _require_picklable(error)
            raise
        finally:
            torch.set_default_dtype(own_dtype)
    return [_convert(output, lambda values: values.cpu().numpy()) for output in outputs]


def _convert(output: Output, convert: Callable[[Any], Any]) -> Output:
    return output._replace(pieces=[p._replace(values=convert(p.values)) for p in output.pieces])


def _require_picklable(error: Exception) -> None:
    """An exception that cannot be rebuilt in the caller would break the pool and be lost."""
    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        raise RuntimeError("".join(traceback.format_exception_only(error)).strip()) from error


def _global_random_state() -> Any:
    return np.random.mtrand._rand  # noqa: SLF001


def _global_torch_generator() -> torch.Generator:
    return torch.default_generator


def _global_python_generator() -> Any:
    return random.random.__self__  # type: ignore[attr-defined]


def _fresh_torch_generator() -> torch.Generator:
    generator = torch.Generator()
    generator.seed()
    return generator


class _Pickler(cloudpickle.Pickler):
    """A copied generator would replay the same noise in every task, so none is copied."""

    def reducer_override(self, obj: Any) -> Any:
        # Frozen SciPy distributions hold a global generator, as does `from random import gauss`.
        for find in (_global_random_state, _global_torch_generator, _global_python_generator):
            if obj is find():
                return find, ()
        for kind, make_fresh in (
            (np.random.Generator, np.random.default_rng),
            (np.random.RandomState, np.random.RandomState),
            (random.Random, random.Random),
            (torch.Generator, _fresh_torch_generator),
        ):
            if isinstance(obj, kind):
                warnings.warn(
                    "The simulator holds its own random generator. Workers get fresh ones, so "
                    "seed= cannot fix the draws. Use the global generators, or take an rng "
                    "argument with Simulator(fn, numpy=True).",
                    stacklevel=2,
                )
                return make_fresh, ()
        return super().reducer_override(obj)


def _serialise(call: Call) -> bytes:
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(call)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The simulator cannot be sent to workers: {error}. Open files and connections "
            "inside the simulator, or use num_workers=1."
        ) from error
    return buffer.getvalue()
