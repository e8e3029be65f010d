"""Run a user's function on seeded blocks of θ. This is the code that workers run."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime._checks import as_tensor
from .._runtime._random import reseed, restoring_generators
from ._ledger import BudgetExhausted, require, simulating

_UNBATCHED_HINT = "If it takes one theta at a time, wrap it: Simulator(fn, batched=False)."
_UNBATCHED_TRIALS = 4


class Block(NamedTuple):
    theta: Tensor  # (rows, parameters)
    seed: int


class Call(NamedTuple):
    fn: Callable[..., Any]
    numpy: bool
    batched: bool
    takes_rng: bool

    @classmethod
    def describe(cls, fn: Callable[..., Any], *, numpy: bool, batched: bool) -> "Call":
        try:
            takes_rng = numpy and "rng" in inspect.signature(fn).parameters
        except (TypeError, ValueError):  # compiled functions may have no signature
            takes_rng = False
        return cls(fn, numpy, batched, takes_rng)

    def num_rows(self, blocks: Sequence[Block]) -> int:
        """How many the function receives, if it does not raise."""
        return sum(len(block.theta) + self._is_square(block.theta) for block in blocks)

    def _is_square(self, theta: Tensor) -> bool:
        """In a square batch, a function of one θ could return the right shape by accident."""
        return self.batched and theta.shape[0] == theta.shape[1]

    def run(self, blocks: Sequence[Block]) -> list[Tensor]:
        """The output `(rows, *event)` of each block, under its own seed."""
        device = blocks[0].theta.device
        with restoring_generators(device):
            outputs = []
            for block in blocks:
                reseed(block.seed, device)
                outputs.append(self.run_block(block))
            return outputs

    def run_block(self, block: Block) -> Tensor:
        """Simulate a block, with the global generators as they stand."""
        options = {"rng": np.random.default_rng(block.seed)} if self.takes_rng else {}
        fn = partial(self.fn, **options)
        theta = block.theta
        with torch.no_grad():
            if not self.batched:
                return self._run_rows(fn, theta)
            if self._is_square(theta):
                return self._run_batch(fn, torch.cat([theta, theta[-1:]]))[:-1]
            return self._run_batch(fn, theta)

    def _argument(self, theta: Tensor) -> Any:
        return theta.numpy().copy() if self.numpy else theta.clone()

    def _run_rows(self, fn: Callable[[Any], Any], theta: Tensor) -> Tensor:
        outputs = []
        for index, row in enumerate(self._argument(theta)):
            with simulating(1):
                try:
                    raw = fn(row)
                except Exception as error:
                    self._add_notes(error, theta[index][None])
                    raise
            outputs.append(_own_copy(raw))
        if all(output.shape == outputs[0].shape for output in outputs):
            return torch.stack(outputs)
        return join([output[None] for output in outputs])

    def _run_batch(self, fn: Callable[[Any], Any], theta: Tensor) -> Tensor:
        require(len(theta))
        try:
            with simulating(len(theta)):
                raw = fn(self._argument(theta))
        except Exception as error:
            try:
                self._explain(error, fn, theta)
            except BudgetExhausted:  # the search for the cause keeps to the budget too
                self._add_notes(error, theta.unique(dim=0))
            raise
        output = _own_copy(raw)
        if output.shape[:1] != theta.shape[:1]:
            is_transposed = len(theta) in output.shape[1:]
            hint = "Put the batch first: stack columns along dimension 1. " if is_transposed else ""
            raise ValueError(
                f"The simulator got theta of shape {tuple(theta.shape)} and returned shape "
                f"{tuple(output.shape)}, not one simulation for each row. {hint}{_UNBATCHED_HINT}"
            )
        return output

    def _explain(self, error: Exception, fn: Callable[[Any], Any], theta: Tensor) -> None:
        """Add the θ at fault to `error`, or raise a clearer error if `fn` is not batched."""

        def fails(part: Tensor) -> bool:
            with simulating(len(part) if part.ndim == 2 else 1):
                try:
                    output = _own_copy(fn(self._argument(part)))
                except Exception:
                    return True
            return part.ndim == 2 and output.shape[:1] != part.shape[:1]

        suspects = _narrow_down(theta.unique(dim=0), fails)
        single = suspects[0]
        batch = single.repeat(len(single) + 1, 1)
        # Asking again and again keeps one that fails at random from being called unbatched.
        if all(fails(batch) and not fails(single) for _ in range(_UNBATCHED_TRIALS)):
            raise TypeError(
                f"The simulator fails on a batch of shape {tuple(theta.shape)} but accepts "
                f"a single theta, {single.tolist()}. {_UNBATCHED_HINT}"
            ) from error
        self._add_notes(error, suspects)

    def _add_notes(self, error: Exception, suspects: Tensor) -> None:
        if len(suspects) == 1:
            error.add_note(f"The simulator raised this at theta = {suspects[0].tolist()}.")
        else:
            error.add_note(
                f"The simulator raised this for a batch with {len(suspects)} distinct values of "
                f"theta, which begin {suspects[:8].tolist()}."
            )
        if not self.numpy and any(word in str(error) for word in ("Tensor", "'rng'")):
            error.add_note("If it expects NumPy arrays or rng, wrap it: Simulator(fn, numpy=True).")
        if self.numpy and "ndarray" in str(error):
            error.add_note("It gets NumPy arrays. If it expects tensors, leave out numpy=True.")


def _narrow_down(theta: Tensor, fails: Callable[[Tensor], bool]) -> Tensor:
    """Halve a batch for as long as one half still fails."""
    while len(theta) > 1:
        half = next(filter(fails, theta.chunk(2)), None)
        if half is None:
            break
        theta = half
    return theta


def _own_copy(raw: Any) -> Tensor:
    """A simulator may write every result into one buffer."""
    output = as_tensor(raw, "The simulator's output")
    return output.clone() if isinstance(raw, Tensor) else output  # anything else was copied


def is_bare_failure(output: Tensor) -> bool:
    """Whether each row is a single NaN or infinity, which says nothing of the event's shape."""
    return output.ndim == 1 and not output.isfinite().any()


def join(outputs: Sequence[Tensor]) -> Tensor:
    """Concatenate outputs `(rows, *event)`. A bare NaN stands for a whole failed simulation."""
    if len(outputs) == 1:
        return outputs[0]
    model = max(outputs, key=Tensor.dim)
    event = model.shape[1:]

    def conform(output: Tensor) -> Tensor:
        if output.shape[1:] == event:
            return output
        if not is_bare_failure(output):
            raise ValueError(
                f"The simulator returned shapes {tuple(event)} and {tuple(output.shape[1:])}. "
                "Every simulation must have the same shape; return NaN for one that fails."
            )
        return model.new_full((len(output), *event), math.nan)

    return torch.cat([conform(output) for output in outputs])
