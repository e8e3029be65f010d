"""The seed that a program gets, and whether the program heeds it."""

import torch
from torch import Tensor

from .._runtime._warn import warn
from ..simulation._call import Block

_LIMIT = 2**31  # R and Fortran take a signed 32-bit integer
_REMEMBERED = 256  # values of θ
_TELLING_VALUES, _TELLING_DIGITS = 6, 5  # fewer of both may agree by chance

_SAME_FOR_ALL_SEEDS = (
    "The program ignores its seed: runs with different seeds gave the same output. If it is "
    "random, seed its generator with {seed}, or the posterior will be wrong. If it is "
    "deterministic, leave {seed} out and declare the noise."
)
_ERRATIC = (
    "The program ignores its seed, or gets none: its output differs where its input does not. Pass "
    "{seed} and seed its generator with that. Otherwise no result can be repeated, and runs that "
    "take their seed from the clock may share their noise."
)


def program_seed(seed: int) -> int:
    return seed if 0 <= seed < _LIMIT else seed % (_LIMIT - 1) + 1


class SeedWatch:
    """Compares the runs that happen to share their θ, so it costs none of its own."""

    def __init__(self, gets_seed: bool) -> None:
        self._gets_seed = gets_seed
        self._first: dict[tuple[float, ...], tuple[int, Tensor]] = {}
        self._agreeing: set[float] = set()
        self._heeds_seed = self._is_erratic = self._has_warned = False

    def see(self, block: Block, output: Tensor) -> None:
        key = tuple(block.theta[0].tolist())
        if key not in self._first:
            if len(self._first) < _REMEMBERED and output.isfinite().all():
                self._first[key] = block.seed, output
        elif output.isfinite().all():
            seed, first = self._first[key]
            is_same = torch.equal(first, output)
            if seed == block.seed or not self._gets_seed:
                self._is_erratic |= not is_same
            elif is_same:
                self._agreeing.update(output.flatten()[-_REMEMBERED:].tolist())
            else:
                self._heeds_seed = True

    def judge(self) -> None:
        """Warn, once, if what has been seen is telling."""
        is_deaf = not self._heeds_seed and (
            len(self._agreeing) >= _TELLING_VALUES
            or any(float(f"{value:.{_TELLING_DIGITS - 1}g}") != value for value in self._agreeing)
        )
        if (is_deaf or self._is_erratic) and not self._has_warned:
            self._has_warned = True
            warn(_SAME_FOR_ALL_SEEDS if is_deaf else _ERRATIC)
