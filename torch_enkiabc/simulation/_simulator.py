"""Call users' simulators: NumPy or torch, batched or not, here or on workers."""

import copy
import math
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

from torch import Tensor, nn

from .._runtime._checks import as_tensor, count
from .._runtime._random import derive_seed, resolve_seed
from ._call import Block, Call, is_bare_failure, join
from ._ledger import require
from ._repetition import warn_if_repeated
from ._workers import run_on_workers

# A block is the unit of parallel work, but each costs a reseeding, and a batched `fn` a call.
_MAX_BATCHED_BLOCKS = 8
_MIN_BATCHED_ROWS = 8
_MAX_UNBATCHED_BLOCKS = 64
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
        block_size: The most rows in one block. By default a batch is cut into at most 8 blocks,
            or 64 if `fn` is not batched. Raise it for a vectorised `fn` on one core; lower it
            for more workers than that.

    Example:
        >>> import torch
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
        self.executor = executor
        self._block_size = None if block_size is None else count(block_size, "block_size")
        self._call = Call.describe(fn, numpy=bool(numpy), batched=bool(batched))
        self._event: tuple[int, ...] = ()

    @property
    def fn(self) -> Callable[..., Any]:
        """The wrapped function."""
        return self._call.fn

    @property
    def event_shape(self) -> tuple[int, ...] | None:
        """The shape of one simulation; None until one with several values has succeeded."""
        return tuple(self._event) or None

    def __call__(self, theta: Any, *, seed: int | None = None) -> Tensor:
        """Simulate once for each row of θ `(n, parameters)`, on θ's device."""
        theta = as_tensor(theta, "theta")
        if theta.ndim != 2 or len(theta) == 0:
            raise ValueError(f"theta must have shape (n, parameters), not {tuple(theta.shape)}.")
        parts = theta.tensor_split(self.num_blocks(len(theta)))
        blocks = self._blocks(dict(enumerate(parts)), resolve_seed(seed))
        if self._is_in_process:
            outputs = self._call.run(blocks)
        else:
            done = dict(run_on_workers(self._call, blocks, self.executor, self.num_workers, False))
            outputs = [done[index] for index in range(len(blocks))]
        if len(outputs) > 1:
            warn_if_repeated(outputs[0], outputs[1])
        output = join(outputs).to(theta.device)
        if self._event and is_bare_failure(output):
            return output.new_full((len(output), *self._event), math.nan)
        self._event = output.shape[1:]
        return output

    def stream(
        self, parts: Mapping[int, Tensor], seed: int
    ) -> Generator[tuple[int, Tensor], None, None]:
        """Simulate numbered blocks of θ, and give each number with its output as it finishes."""
        blocks, numbers = self._blocks(parts, seed), list(parts)
        finished = (
            ((index, self._call.run([block])[0]) for index, block in enumerate(blocks))
            if self._is_in_process
            else run_on_workers(self._call, blocks, self.executor, self.num_workers, True)
        )
        with closing(finished):
            for index, output in finished:
                yield numbers[index], output.to(parts[numbers[index]].device)

    @property
    def _is_in_process(self) -> bool:
        return self.executor is None and self.num_workers == 1

    def _blocks(self, parts: Mapping[int, Tensor], seed: int) -> list[Block]:
        stays = self._is_in_process and not self._call.numpy
        blocks = [Block(p if stays else p.cpu(), derive_seed(seed, n)) for n, p in parts.items()]
        require(self._call.num_rows(blocks))
        return blocks

    def num_blocks(self, num_rows: int) -> int:
        """How many blocks a batch is cut into."""
        if self._block_size is not None:
            return math.ceil(num_rows / self._block_size)
        if self._call.batched:
            return min(_MAX_BATCHED_BLOCKS, max(1, num_rows // _MIN_BATCHED_ROWS))
        return min(_MAX_UNBATCHED_BLOCKS, num_rows)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "executor": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Simulator":
        # sbi deep-copies estimators. The copy keeps the executor, and shares a plain `fn`, whose
        # own generator would otherwise replay its noise. A module is copied: `.to` may move it.
        if not isinstance(self.fn, nn.Module):
            return self
        twin = copy.copy(self)
        call = self._call._replace(fn=copy.deepcopy(self.fn, memo))
        vars(twin).update(executor=self.executor, _call=call)
        return twin

    def __repr__(self) -> str:
        return f"Simulator({getattr(self.fn, '__name__', self.fn)})"


def as_simulator(simulator: Callable[..., Any]) -> Simulator:
    """A plain function follows sbi's convention, and gets each batch in one call."""
    if isinstance(simulator, Simulator):
        return simulator
    return Simulator(simulator, block_size=_WHOLE_BATCH)
