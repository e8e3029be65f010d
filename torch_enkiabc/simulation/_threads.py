"""Run compiled code on several cores.

Numba's threading layers are avoided: one resets torch's thread count and aborts after a fork, and
another aborts when two threads call at once. Plain threads have neither fault.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One pool for each process, because a forked child does not inherit the threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torch-enkiabc")


def run_in_threads(work: Callable[[], None], num_threads: int) -> None:
    """Call `work` here and in helper threads. Any one call must be able to finish the job."""
    helpers = [_pool(os.getpid()).submit(work) for _ in range(num_threads - 1)]
    work()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
