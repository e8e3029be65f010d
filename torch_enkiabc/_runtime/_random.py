"""Seeds. All randomness comes from the global generators, inside a `seeded` block."""

import hashlib
import numbers
import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch

_CPU = torch.device("cpu")


def draw_seed() -> int:
    """Draw a seed from torch's CPU generator, so that `torch.manual_seed` governs it."""
    return int(torch.randint(2**62, (), device="cpu"))


def resolve_seed(seed: int | None) -> int:
    """Check a user's seed, or draw one."""
    if seed is None:
        return draw_seed()
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an integer or None, not {seed!r}.")
    return int(seed)


def derive_seed(*labels: int | str) -> int:
    """Hash a seed and some labels into the seed of an unrelated stream."""
    digest = hashlib.blake2b(repr(labels).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 2


def _torch_generators(device: torch.device) -> list[torch.Generator]:
    """Every GPU's too, once CUDA is in use: users' code may draw there, wherever θ is."""
    if device.type == "cuda" and torch.cuda.is_available():
        torch.cuda.init()
    on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [torch.default_generator, *on_gpus]


@cache
def _has_cuda() -> bool:
    return torch.cuda.device_count() > 0  # unlike is_available, this leaves a fork safe


def _is_cuda_dormant() -> bool:
    return _has_cuda() and not torch.cuda.is_initialized()


@contextmanager
def _restoring_torch(device: torch.device) -> Iterator[None]:
    generators = _torch_generators(device)
    states = [generator.get_state() for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)


def _reseed_torch(seed: int, device: torch.device) -> None:
    for index, generator in enumerate(_torch_generators(device)):
        generator.manual_seed(derive_seed(seed, "cuda") if index else derive_seed(seed))


@contextmanager
def restoring_generators(device: torch.device = _CPU) -> Iterator[None]:
    """Put the global generators of torch, NumPy and `random` back after a block."""
    numpy_state, python_state = np.random.get_state(legacy=False), random.getstate()
    was_dormant = device.type != "cuda" and _is_cuda_dormant()
    try:
        with _restoring_torch(device):
            yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        if was_dormant:  # it had no state yet, only the seed that torch.manual_seed gives it
            torch.cuda.manual_seed_all(torch.initial_seed())


def reseed(seed: int, device: torch.device = _CPU) -> None:
    """Seed all three. They share an algorithm, so equal seeds would give equal streams."""
    _reseed_torch(seed, device)
    if _is_cuda_dormant():  # takes effect if the block is the first to use CUDA
        torch.cuda.manual_seed_all(derive_seed(seed, "cuda"))
    np.random.seed(derive_seed(seed, "numpy") % 2**32)
    random.seed(derive_seed(seed, "python"))


@contextmanager
def seeded(seed: int | None, device: torch.device = _CPU) -> Iterator[None]:
    """Seed torch on the CPU and on `device` for a block, and restore it afterwards."""
    seed = resolve_seed(seed)
    with _restoring_torch(device):
        _reseed_torch(seed, device)
        yield


@contextmanager
def seeded_everywhere(seed: int | None, device: torch.device = _CPU) -> Iterator[None]:
    """As `seeded`, around users' code, which may also draw from NumPy or `random`."""
    seed = resolve_seed(seed)
    with restoring_generators(device):
        reseed(seed, device)
        yield
