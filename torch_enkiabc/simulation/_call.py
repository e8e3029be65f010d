"""Run a user's function on seeded blocks of θ. This is the code that workers run."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import as_tensor
from .._random import reseed, restoring_generators

_UNBATCHED_HINT = "If it takes one theta at a time, wrap it: Simulator(fn, batched=False)."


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

    def run(self, blocks: Sequence[Block]) -> list[Tensor]:
        """The output `(rows, *event)` of each block."""
        device = blocks[0].theta.device
        with restoring_generators(device), torch.no_grad():
            outputs = []
            for block in blocks:
                reseed(block.seed, device)
                outputs.append(self._run_block(block))
            return outputs

    def _invoke(self, theta: Tensor, seed: int) -> Any:
        argument = theta.numpy().copy() if self.numpy else theta.clone()
        if self.takes_rng:
            return self.fn(argument, rng=np.random.default_rng(seed))
        return self.fn(argument)

    def _run_block(self, block: Block) -> Tensor:
        theta = block.theta
        # In a square batch, a function of one θ could return the right shape by accident.
        is_square = self.batched and theta.shape[0] == theta.shape[1]
        if is_square:
            theta = torch.cat([theta, theta[-1:]])
        try:
            raw = self._invoke(theta if self.batched else theta[0], block.seed)
        except Exception as error:
            self._explain(error, theta, block.seed)
            raise
        output = as_tensor(raw, "The simulator's output")
        if not self.batched:
            return output[None].clone()
        if output.shape[:1] != theta.shape[:1]:
            raise ValueError(
                f"The simulator got theta of shape {tuple(theta.shape)} and returned shape "
                f"{tuple(output.shape)}, not one simulation for each row. {_UNBATCHED_HINT}"
            )
        # The copy protects against a simulator that writes every result into one buffer.
        return (output[:-1] if is_square else output).clone()

    def _explain(self, error: Exception, theta: Tensor, seed: int) -> None:
        """Add the θ at fault to `error`, or raise a clearer error if `fn` is not batched."""
        distinct = theta.unique(dim=0)
        if self.batched:
            failing = self._narrow_down(distinct, seed)
            if self._takes_single_theta(failing[0], seed):
                raise TypeError(
                    f"The simulator fails on a batch of shape {tuple(theta.shape)} but accepts "
                    f"a single theta, {failing[0].tolist()}. {_UNBATCHED_HINT}"
                ) from error
            distinct = failing
        if len(distinct) == 1:
            error.add_note(f"The simulator raised this at theta = {distinct[0].tolist()}.")
        else:
            error.add_note(
                f"The simulator raised this for a batch with {len(distinct)} distinct values of "
                f"theta, which begin {distinct[:8].tolist()}."
            )
        if not self.numpy and "Tensor" in str(error):
            error.add_note("If it expects NumPy arrays, wrap it: Simulator(fn, numpy=True).")

    def _fails(self, theta: Tensor, seed: int) -> bool:
        try:
            self._invoke(theta, seed)
        except Exception:
            return True
        return False

    def _narrow_down(self, distinct: Tensor, seed: int) -> Tensor:
        """Halve the batch for as long as one half still fails."""
        while len(distinct) > 1:
            half = next((half for half in distinct.chunk(2) if self._fails(half, seed)), None)
            if half is None:
                break
            distinct = half
        return distinct

    def _takes_single_theta(self, theta: Tensor, seed: int) -> bool:
        batch = theta.repeat(len(theta) + 1, 1)
        # Asking twice keeps a simulator that fails at random from being called unbatched.
        return all(self._fails(batch, seed) and not self._fails(theta, seed) for _ in range(2))
