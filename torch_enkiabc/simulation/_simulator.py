"""Call users' simulators: NumPy or torch, batched or not, here or on workers."""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

from .._checks import as_tensor, count
from .._random import derive_seed, resolve_seed
from ._call import Block, Call
from ._workers import run_on_workers

_DEFAULT_NUM_BLOCKS = 8
_MIN_BLOCK_SIZE = 16
_WHOLE_BATCH = 2**62


class Simulator:
    """Wrap a function so that it maps a tensor `(n, parameters)` to `(n, *event)`.

    A batch is cut into blocks, and each block has its own seed for the global generators of
    torch, NumPy and `random`. The blocks do not depend on the workers, so neither do the draws.

    Args:
        fn: The simulator. With `numpy=True`, one that has an `rng` argument also gets a seeded
            `numpy.random.Generator` there.
        numpy: Whether `fn` takes NumPy arrays instead of tensors.
        batched: Whether `fn` takes `(n, parameters)` instead of one θ `(parameters,)`.
        num_workers: Local processes. They stay alive between calls, and accept lambdas.
        executor: Any `concurrent.futures.Executor`, in place of local processes. It is yours to
            shut down, and a pickled `Simulator` leaves it behind.
        block_size: Rows in each call of a batched `fn`. By default a batch is cut into at most
            eight blocks. Raise it for a vectorised `fn` on one core; lower it for many workers.

    Example:
        >>> def walk(theta, rng):
        ...     return rng.normal(theta[0], 1.0, size=5).cumsum()
        >>> Simulator(walk, numpy=True, batched=False)(torch.zeros(3, 1), seed=0).shape
        torch.Size([3, 5])
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        *,
        numpy: bool = False,
        batched: bool = True,
        num_workers: int = 1,
        executor: Executor | None = None,
        block_size: int | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"The simulator must be a function of theta, not {type(fn).__name__}.")
        self.num_workers = count(num_workers, "num_workers")
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(
                "executor must be a concurrent.futures.Executor. For Dask, pass "
                "client.get_executor()."
            )
        if executor is not None and self.num_workers > 1:
            raise ValueError("Pass num_workers or executor, not both: an executor has its workers.")
        if block_size is not None and not batched:
            raise ValueError("block_size is for batched simulators. Leave it out.")
        self.fn = fn
        self.executor = executor
        self._block_size = None if block_size is None else count(block_size, "block_size")
        self._call = Call.describe(fn, numpy=bool(numpy), batched=bool(batched))

    def __call__(self, theta: Any, *, seed: int | None = None) -> Tensor:
        """Simulate once for each row of θ `(n, parameters)`, on θ's device."""
        theta = as_tensor(theta, "theta")
        if theta.ndim != 2 or len(theta) == 0:
            raise ValueError(f"theta must have shape (n, parameters), not {tuple(theta.shape)}.")
        seed = resolve_seed(seed)
        in_process = self.executor is None and self.num_workers == 1
        rows = theta if in_process and not self._call.numpy else theta.cpu()
        blocks = [
            Block(part, derive_seed(seed, index))
            for index, part in enumerate(rows.split(self._rows_per_block(len(rows))))
        ]
        if in_process:
            outputs = self._call.run(blocks)
        else:
            outputs = run_on_workers(self._call, blocks, self.executor, self.num_workers)
        return _join(outputs).to(theta.device)

    def _rows_per_block(self, num_rows: int) -> int:
        if not self._call.batched:
            return 1
        return self._block_size or max(_MIN_BLOCK_SIZE, math.ceil(num_rows / _DEFAULT_NUM_BLOCKS))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Simulator":
        return self  # sbi deep-copies estimators, and the copy must keep the executor

    def __repr__(self) -> str:
        return f"Simulator({getattr(self.fn, '__name__', self.fn)})"


def as_simulator(simulator: Callable[..., Any]) -> Simulator:
    """A plain function follows sbi's convention, and gets each batch in one call."""
    if isinstance(simulator, Simulator):
        return simulator
    return Simulator(simulator, block_size=_WHOLE_BATCH)


def _join(outputs: list[Tensor]) -> Tensor:
    if len(outputs) == 1:
        return outputs[0]
    event = max((output.shape[1:] for output in outputs), key=len)
    for index, output in enumerate(outputs):
        if output.shape[1:] == event:
            continue
        if output.ndim > 1 or output.isfinite().any():
            raise ValueError(
                f"The simulator returned shapes {tuple(event)} and {tuple(output.shape[1:])}. "
                "Every simulation must have the same shape; return NaN for one that fails."
            )
        outputs[index] = output.new_full((len(output), *event), math.nan)
    return torch.cat(outputs)
