"""Send blocks of simulations to local processes or to a user's executor."""

import io
import math
import pickle
import threading
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

from .._random import restoring_generators
from ._call import Block, Call
from ._repetition import warn_if_repeated

_TASKS_PER_WORKER = 2
_EXECUTOR_TASKS = 64
_IDLE_SECONDS = 600

# Threads share the global generators, so a simulator that uses them runs one block at a time.
_GENERATOR_LOCK = threading.Lock()


def run_on_workers(
    call: Call, blocks: Sequence[Block], executor: Executor | None, num_workers: int
) -> list[Tensor]:
    """The output of each block, as `call.run` gives it."""
    payload = call if isinstance(executor, ThreadPoolExecutor) else _serialise(call)
    if executor is not None:
        return _gather(executor, payload, blocks, _EXECUTOR_TASKS)
    num_tasks = _TASKS_PER_WORKER * num_workers
    try:
        return _gather(_local_pool(num_workers), payload, blocks, num_tasks)
    except BrokenExecutor:  # a worker was killed; the seeds make a second attempt equivalent
        return _gather(_local_pool(num_workers), payload, blocks, num_tasks)


def _local_pool(num_workers: int) -> Executor:
    from loky import get_reusable_executor

    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    return get_reusable_executor(
        num_workers, timeout=_IDLE_SECONDS, env={**one_thread, "NUMBA_NUM_THREADS": "1"}
    )


def _gather(
    executor: Executor, payload: Call | bytes, blocks: Sequence[Block], num_tasks: int
) -> list[Tensor]:
    # Arrays pickle far faster than tensors, and a view does not drag its whole batch along.
    plain = [(block.theta.numpy(), block.seed) for block in blocks]
    size = math.ceil(len(plain) / num_tasks)
    with restoring_generators():
        futures = [
            executor.submit(_run_task, payload, plain[start : start + size])
            for start in range(0, len(plain), size)
        ]
        try:
            tasks = [[torch.from_numpy(out) for out in future.result()] for future in futures]
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    if len(tasks) > 1 and all(out.shape == tasks[0][0].shape for out in tasks[0] + tasks[1]):
        warn_if_repeated(torch.cat(tasks[0]), torch.cat(tasks[1]))
    return [output for task in tasks for output in task]


def _run_task(payload: Call | bytes, blocks: list[tuple[np.ndarray, int]]) -> list[np.ndarray]:
    # The bytes come from `_serialise` in the calling process, never from a file.
    call = pickle.loads(payload) if isinstance(payload, bytes) else payload
    with nullcontext() if call.takes_rng else _GENERATOR_LOCK:
        outputs = call.run([Block(torch.tensor(theta), seed) for theta, seed in blocks])
    return [output.cpu().numpy() for output in outputs]


def _global_random_state() -> Any:
    return np.random.mtrand._rand


def _fresh_torch_generator() -> torch.Generator:
    generator = torch.Generator()
    generator.seed()
    return generator


class _Pickler(cloudpickle.Pickler):
    """A copied generator would replay the same noise in every task, so none is copied."""

    def reducer_override(self, obj: Any) -> Any:
        if obj is _global_random_state():  # frozen SciPy distributions hold it
            return _global_random_state, ()
        for kind, make_fresh in (
            (np.random.Generator, np.random.default_rng),
            (np.random.RandomState, np.random.RandomState),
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
