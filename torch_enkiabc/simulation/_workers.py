"""Send blocks of simulations to local processes or to a user's executor."""

import io
import math
import multiprocessing
import pickle
import random
import sys
import traceback
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import closing
from functools import cache, partial
from typing import Any

import cloudpickle
import numpy as np
import torch

from .._runtime._checks import shortlist
from .._runtime._random import derive_seed, restoring_generators, seeded_everywhere
from .._runtime._storage import to_numpy
from .._runtime._warn import warn
from ._call import Block, Call
from ._dispatch import GarbageWatch, Outdated, Task, dispatch
from ._fingerprint import Snapshot, is_assigned_at_run_time, is_users
from ._output import Output
from ._pool import discard_pool, local_pool

_TASKS_PER_WORKER = 2
_OUTDATED = (
    "The workers hold another version of the simulator's code than this process ({}). Reload its "
    "modules here and restart the workers, and pass any setting as an argument or in a closure."
)

Finished = Generator[tuple[int, Output], None, None]
Keep = Callable[[int, Output], None] | None
_Packed = tuple[np.ndarray, torch.dtype]


def run_on_workers(
    call: Call,
    blocks: Sequence[Block],
    executor: Executor | None,
    num_workers: int,
    eager: bool,
    keep: Keep = None,
) -> Finished:
    """Each block's index and output, as `call.run` gives it, in the order that they finish.

    With `eager`, each block is a task of its own, which balances slow blocks best. `keep` gets the
    blocks that were under way when the generator was closed or failed, and that did finish.
    """
    numbered = dict(enumerate(blocks))
    if isinstance(executor, ThreadPoolExecutor):
        yield from _run_on_threads(call, blocks, executor, keep)
    elif executor is not None:
        yield from _run_on_processes(call, numbered, executor, len(blocks), keep, is_local=False)
    elif multiprocessing.current_process().daemon:  # it may have no children
        yield from ((index, call.run([block])[0]) for index, block in enumerate(blocks))
    else:
        num_tasks = len(blocks) if eager else _TASKS_PER_WORKER * num_workers
        yield from _run_on_local_pool(call, numbered, num_workers, num_tasks, keep)


def _run_on_threads(
    call: Call, blocks: Sequence[Block], executor: Executor, keep: Keep
) -> Iterator[tuple[int, Output]]:
    def run(block: Block) -> Output:
        # With a stream of its own, it need not wait for its turn at the global generators.
        return call.run_block(block) if call.takes_rng else call.run([block])[0]

    tasks = [Task(partial(run, block), call.num_rows([block])) for block in blocks]
    if not call.takes_rng:
        yield from dispatch(executor, tasks, keep)
        return
    watch, generators = GarbageWatch(), seeded_everywhere(derive_seed(blocks[0].seed, "threads"))
    with generators:  # it may use those too
        try:
            yield from dispatch(executor, tasks, keep)
        finally:
            if watch.is_collected:  # other work is drawing from them by now
                generators.forget_states()


def _run_on_local_pool(
    call: Call, pending: dict[int, Block], num_workers: int, num_tasks: int, keep: Keep
) -> Iterator[tuple[int, Output]]:
    late: dict[int, Output] = {}

    def attempt() -> Iterator[tuple[int, Output]]:
        with restoring_generators():  # starting processes draws from them
            pool = local_pool(num_workers)
        note = None if keep is None else late.__setitem__
        with closing(_run_on_processes(call, dict(pending), pool, num_tasks, note, True)) as run:
            for index, output in run:
                del pending[index]
                yield index, output

    try:
        try:
            yield from attempt()
        except (BrokenExecutor, Outdated):  # the seeds make a second attempt equivalent
            discard_pool()
            while late:
                del pending[index := min(late)]
                yield index, late.pop(index)
            yield from attempt() if pending else ()
    except BrokenExecutor as error:
        discard_pool()
        theta = torch.cat([block.theta for block in pending.values()])
        error.add_note(
            "Workers died twice on one batch, so the simulator probably crashes or runs out of "
            f"memory. Its values of theta begin {theta.unique(dim=0)[:8].tolist()}."
        )
        raise
    finally:
        while late and keep is not None:
            keep(*late.popitem())


def _run_on_processes(
    call: Call,
    blocks: dict[int, Block],
    executor: Executor,
    num_tasks: int,
    keep: Keep,
    is_local: bool,
) -> Finished:
    """Modules are sent by name. A worker whose copies differ then gets this process's own."""
    payload, snapshot = _serialise(call), Snapshot.of(call.fn)
    modules = {module for module, _ in snapshot.globals}
    if not is_local:  # the executor may have an initialiser
        shared = {k: d for k, d in snapshot.globals.items() if not is_assigned_at_run_time(*k)}
        snapshot = snapshot._replace(globals=shared)
    whole = cache(partial(_serialise_with_modules, call, modules))
    size, indices = math.ceil(len(blocks) / num_tasks), list(blocks)
    groups = [indices[start : start + size] for start in range(0, len(blocks), size)]

    def make_task(group: list[int]) -> Task:
        some = [blocks[index] for index in group]
        # Arrays pickle far faster than tensors, and a view does not drag its whole batch along.
        plain = [(_pack(block.theta), block.seed) for block in some]
        work = partial(_run_task, plain, torch.get_default_dtype())
        return Task(
            partial(work, payload, snapshot),
            call.num_rows(some),
            lambda: partial(work, whole(), snapshot._replace(globals={})),
        )

    def unpack(task: int, outputs: list[Output]) -> Iterator[tuple[int, Output]]:
        return zip(groups[task], (_convert(output, _unpack) for output in outputs), strict=True)

    def keep_task(task: int, outputs: list[Output]) -> None:
        for index, output in unpack(task, outputs):
            if keep is not None:
                keep(index, output)

    tasks = [make_task(group) for group in groups]
    with closing(dispatch(executor, tasks, None if keep is None else keep_task)) as finished:
        for task, outputs in finished:
            yield from unpack(task, outputs)


def _run_task(
    blocks: list[tuple[_Packed, int]], default_dtype: torch.dtype, payload: bytes, wanted: Snapshot
) -> list[Output]:
    with restoring_generators():  # the threads of one worker take turns
        own_dtype = torch.get_default_dtype()
        torch.set_default_dtype(default_dtype)  # torch's draws depend on it
        try:
            call = _load(payload, wanted)
            outputs = call.run([Block(_unpack(theta), seed) for theta, seed in blocks])
        except Exception as error:
            _require_picklable(error)
            raise
        finally:
            torch.set_default_dtype(own_dtype)
    return [_convert(output, _pack) for output in outputs]


def _load(payload: bytes, wanted: Snapshot) -> Call:
    try:
        # The bytes come from `_serialise` in the calling process, never from a file.
        call: Call = pickle.loads(payload)
        differences = wanted.differences(call.fn)
    except (ImportError, AttributeError) as error:
        raise Outdated(_OUTDATED.format(error)) from error
    if differences:
        raise Outdated(_OUTDATED.format(shortlist(differences)))
    return call


def _pack(values: torch.Tensor) -> _Packed:
    return to_numpy(values.cpu()), values.dtype


def _unpack(packed: _Packed) -> torch.Tensor:
    return torch.tensor(packed[0], device="cpu").to(packed[1])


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
                warn(
                    "The simulator holds its own random generator. Workers get fresh ones, so "
                    "seed= cannot fix the draws. Use the global generators, or take an rng "
                    "argument with Simulator(fn, numpy=True)."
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


def _serialise_with_modules(call: Call, names: set[str]) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[n] for n in names - registered if n in sys.modules and is_users(n)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return _serialise(call)
    except TypeError as error:
        raise Outdated(_OUTDATED.format(shortlist(sorted(names)))) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
