"""Cut large batches to a memory budget, and refuse what cannot fit."""

import os
from collections.abc import Iterable

import torch
from torch import Tensor

# Working memory for one chunk of a batch. On a CPU, chunks near the cache's size are fastest.
_CPU_BUDGET = 16 * 2**20
_DEVICE_BUDGET = 1024 * 2**20


def require_memory(num_bytes: float, what: str, remedy: str) -> None:
    """Refuse an allocation larger than the machine, before the system kills the process."""
    try:
        installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):  # Windows, where allocation fails cleanly
        return
    if num_bytes > installed:
        raise ValueError(
            f"{what} needs about {num_bytes / 1e9:,.0f} GB of memory, and this machine has "
            f"{installed / 1e9:,.0f} GB. {remedy}"
        )


def rows_per_chunk(bytes_per_row: int, device: torch.device) -> int:
    return max(1, (_CPU_BUDGET if device.type == "cpu" else _DEVICE_BUDGET) // bytes_per_row)


def join_chunks(chunks: Iterable[Iterable[Tensor]], batch: torch.Size) -> list[Tensor]:
    """Concatenate each of the chunks' vectors, as they come, into a tensor of shape `batch`.

    Small results that are kept between large temporaries fragment the heap: a list of them can pin
    gigabytes.
    """
    joined: list[Tensor] = []
    start = 0
    for chunk in chunks:
        vectors = list(chunk)
        joined = joined or [vector.new_empty(batch.numel()) for vector in vectors]
        stop = start + len(vectors[0])
        for whole, vector in zip(joined, vectors, strict=True):
            whole[start:stop] = vector
        start = stop
    return [whole.reshape(batch) for whole in joined]
