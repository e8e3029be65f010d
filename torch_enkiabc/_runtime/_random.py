"""Seeds. All randomness comes from the global generators, inside a `seeded` block.

One thread at a time is inside such a block, so a seed fixes the draws whatever other threads do.
"""

import copy
import hashlib
import numbers
import random
import secrets
from contextlib import ContextDecorator
from functools import cache
from typing import Self

import numpy as np
import torch

from ._generator_states import save_numpy_state, save_python_state
from ._turns import TURNS

_CPU = torch.device("cpu")


def draw_seed() -> int:
    """Draw a seed from torch's CPU generator, so that `torch.manual_seed` governs it."""
    return int(torch.randint(2**62, (), device=_CPU).item())


def resolve_seed(seed: int | None) -> int:
    """Check a user's seed, or draw one.

    Example:
        >>> resolve_seed(7), type(resolve_seed(None))
        (7, <class 'int'>)
    """
    if seed is None:
        turn = TURNS.take()
        try:  # a borrower must leave the generators as they are
            return secrets.randbits(62) if turn.is_borrowed and turn.depth == 1 else draw_seed()
        finally:
            TURNS.give_back(turn)
    if type(seed) is int:
        return seed
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer or None, not {seed!r}.")
    return int(seed)


def derive_seed(*labels: int | str) -> int:
    """Hash a seed and some labels into the seed of an unrelated stream.

    Example:
        >>> derive_seed(0, "chain", 1) == derive_seed(0, "chain", 1) != derive_seed(0, "chain", 2)
        True
    """
    digest = hashlib.blake2b(repr(labels).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 2


def _torch_generators(device: torch.device) -> list[torch.Generator]:
    """Every GPU's too, once CUDA is in use: users' code may draw there, wherever θ is."""
    if not _has_cuda():
        return [torch.default_generator]
    if device.type == "cuda" and torch.cuda.is_available():
        torch.cuda.init()
    on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [torch.default_generator, *on_gpus]


@cache
def _has_cuda() -> bool:
    return torch.cuda.device_count() > 0  # unlike is_available, this leaves a fork safe


def _is_cuda_dormant() -> bool:
    return _has_cuda() and not torch.cuda.is_initialized()


def _reseed_torch(seed: int, device: torch.device) -> None:
    for index, generator in enumerate(_torch_generators(device)):
        generator.manual_seed(derive_seed(seed, "cuda") if index else derive_seed(seed))


def reseed(seed: int, device: torch.device = _CPU) -> None:
    """Seed all three. They share an algorithm, so equal seeds would give equal streams."""
    _reseed_torch(seed, device)
    if _is_cuda_dormant():  # takes effect if the block is the first to use CUDA
        torch.cuda.manual_seed_all(derive_seed(seed, "cuda"))
    np.random.seed(derive_seed(seed, "numpy") % 2**32)
    random.seed(derive_seed(seed, "python"))


class _Block(ContextDecorator):
    """Each simulator call enters such blocks, and a class costs less than a generator."""

    _device: torch.device

    def _recreate_cm(self) -> Self:
        return copy.copy(self)  # each call of a decorated function saves its own states

    def _save(self) -> None:
        generators = _torch_generators(self._device)
        self._turn = TURNS.take()
        self._states = [(each, each.get_state()) for each in generators]

    def _restore(self) -> None:
        try:
            for generator, state in self._states:
                generator.set_state(state)
        finally:
            TURNS.give_back(self._turn)


class seeded(_Block):
    """Seed torch on the CPU and on `device` for a block, and restore it afterwards."""

    def __init__(self, seed: int | None, device: torch.device = _CPU) -> None:
        self._seed, self._device = seed, device

    def __enter__(self) -> None:
        seed = resolve_seed(self._seed)
        self._save()
        _reseed_torch(seed, self._device)

    def __exit__(self, *exception: object) -> None:
        self._restore()


class restoring_generators(_Block):
    """Put the global generators of torch, NumPy and `random` back after a block."""

    def __init__(self, device: torch.device = _CPU) -> None:
        self._device = device

    def __enter__(self) -> None:
        self._was_dormant = _is_cuda_dormant() and self._device.type != "cuda"
        self._save()
        self._restorers = [save_numpy_state(), save_python_state()]

    def forget_states(self) -> None:
        """The block's end will then leave the generators as they are."""
        self._states, self._restorers, self._was_dormant = [], [], False

    def __exit__(self, *exception: object) -> None:
        try:
            for restore in self._restorers:
                restore()
        finally:
            self._restore()
        if self._was_dormant:  # it had no state yet, only the seed that torch.manual_seed gives it
            torch.cuda.manual_seed_all(torch.initial_seed())


class seeded_everywhere(restoring_generators):
    """As `seeded`, around users' code, which may also draw from NumPy or `random`.

    Example:
        >>> import random
        >>> with seeded_everywhere(0):
        ...     first = random.random()
        >>> with seeded_everywhere(0):
        ...     random.random() == first
        True
    """

    def __init__(self, seed: int | None, device: torch.device = _CPU) -> None:
        self._seed, self._device = seed, device

    def __enter__(self) -> None:
        seed = resolve_seed(self._seed)
        super().__enter__()
        reseed(seed, self._device)
