"""Run compiled code on as many threads as torch uses.

After each parallel operation, torch's OpenMP threads spin for milliseconds, and threads of our own
would have to fight them for the cores. So they do the work themselves where that is safe. Numba's
threading layers are avoided: one resets torch's thread count and aborts after a fork, and another
aborts when two threads call at once.
"""

import ctypes
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeAlias

import torch

# A launcher takes the function's address, its argument and the number of threads.
Launcher: TypeAlias = Callable[[int, Any, int], None]

_Function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)  # a call releases the GIL
_FORKED_WITHOUT_EXEC = 0x40  # Linux's process flag PF_FORKNOEXEC


@contextmanager
def one_thread() -> Iterator[None]:
    """For many small operations. On a busy machine, torch's threads would wait for each other."""
    if (before := torch.get_num_threads()) > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if before > 1:
            torch.set_num_threads(before)


def run_in_threads(function: int, argument: Any, num_threads: int) -> None:
    """Call `void function(void *argument)` on up to `num_threads` threads, this one included.

    `argument` is a ctypes object. An interrupt can leave threads running, so it must keep alive
    whatever it points to.
    """
    if num_threads == 1:
        _Function(function)(argument)
    else:
        _launcher(os.getpid())(function, argument, num_threads)


def share_rows(work: Callable[[slice], None], num_rows: int, block_size: int) -> None:
    """Call `work` on each block of rows. The calls overlap as far as they release the GIL."""
    if 0 < num_rows <= block_size:
        return work(slice(0, block_size))
    starts = range(0, num_rows, block_size)
    pending = iter(starts)
    errors: list[BaseException] = []

    def take_blocks(_: Any = None) -> None:
        try:
            while not errors and (start := next(pending, None)) is not None:
                work(slice(start, start + block_size))
        except BaseException as error:  # ctypes would print it and carry on, even for Ctrl-C
            errors.append(error)

    if (num_threads := min(len(starts), torch.get_num_threads())) > 1:
        callback = _Function(take_blocks)
        run_in_threads(ctypes.cast(callback, ctypes.c_void_p).value or 0, callback, num_threads)
    take_blocks()
    if errors:
        raise errors[0]


@cache
def _launcher(process_id: int) -> Launcher:
    """One for each process, because a forked child does not inherit the threads."""
    return _torch_openmp() or partial(_run_in_pool, ThreadPoolExecutor(os.cpu_count()))


def _torch_openmp() -> Launcher | None:
    """None off Linux, without OpenMP, and after a fork, where OpenMP would hang."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel  # noqa: SLF001
    except (OSError, AttributeError):
        return None
    if flags & _FORKED_WITHOUT_EXEC:
        return None
    parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    parallel.restype = None
    return lambda function, argument, num_threads: parallel(function, argument, num_threads, 0)


def _run_in_pool(pool: ThreadPoolExecutor, function: int, argument: Any, num_threads: int) -> None:
    call = partial(_Function(function), argument)
    helpers = [pool.submit(call) for _ in range(num_threads - 1)]
    try:
        call()
    finally:
        for helper in helpers:
            if not helper.cancel():
                helper.result()
