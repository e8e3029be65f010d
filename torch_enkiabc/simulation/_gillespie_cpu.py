"""Exact paths on the CPU: threads take rows from one queue and keep their SIMD lanes filled.

Each row has its own random stream, so a path does not depend on the lane or thread that ran it.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from .._random import draw_seed
from ._event_loop import (
    EVENTS_LEFT,
    FIRST_COUNT,
    RANDOM_HIGH,
    RANDOM_LOW,
    TIME_LEFT,
    call_event_loop,
    compile_event_loop,
)
from ._lanes import NUM_LANES
from ._reactions import Reactions
from ._threads import run_in_threads

# A thread returns to Python after about this many events, so that Ctrl-C is heard.
_EVENTS_PER_CALL = 2.0**28


def simulate_on_cpu(
    reactions: Reactions, rates: Tensor, start: Tensor, gaps: list[float], cap: float, budget: int
) -> Tensor:
    """Counts `(n, gaps, species)` after each gap in time. All tensors are float64."""
    paths = np.empty((len(rates), len(gaps), start.shape[1]))
    queue = np.zeros(1, np.int64)
    address = compile_event_loop(reactions, cap).address
    inputs = (rates.contiguous().numpy(), start.contiguous().numpy(), np.array(gaps))
    seed = draw_seed()

    def work() -> None:
        try:
            while queue[0] < len(paths):
                _fill_lanes(address, *inputs, cap, float(budget), seed, queue, paths)
        finally:
            queue[0] = len(paths)  # after an interrupt, the other threads stop too

    run_in_threads(work, min(torch.get_num_threads(), len(paths) // NUM_LANES))
    return torch.from_numpy(paths)


def _compile(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(nogil=True, cache=True)(function)
    except RuntimeError:  # neither the package nor the user's cache directory is writable
        return numba.njit(nogil=True)(function)


@intrinsic
def _take_next(typing_context: Any, queue: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = context.make_array(queue)(context, builder, args[0]).data
        return builder.atomic_rmw("add", counter, counter.type.pointee(1), "monotonic")

    return types.int64(queue), emit


@numba.njit
def _split_mix(seed: int, index: int) -> np.uint64:
    """The word at `index` in the SplitMix64 stream of `seed`."""
    word = np.uint64(seed) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@_compile
def _fill_lanes(
    event_loop: int,
    rates: np.ndarray,
    start: np.ndarray,
    gaps: np.ndarray,
    cap: float,
    budget: float,
    seed: int,
    queue: np.ndarray,
    paths: np.ndarray,
) -> None:
    """Give each free lane a row, run the event loop, and record the lanes that it stops for."""
    num_rows, num_times, num_species = paths.shape
    first_rate = FIRST_COUNT + num_species
    table = np.zeros((first_rate + rates.shape[1], NUM_LANES))
    words = table.view(np.uint64)
    row_of, time_of = np.zeros(NUM_LANES, np.int64), np.zeros(NUM_LANES, np.int64)
    busy, stopped, num_events = 0, (1 << NUM_LANES) - 1, 0.0
    while True:
        for lane in range(NUM_LANES):
            bit = 1 << lane
            if not stopped & bit:
                continue
            if busy & bit:
                failed, frozen = not table[EVENTS_LEFT, lane] >= 0, False
                for s in range(num_species):
                    frozen |= table[FIRST_COUNT + s, lane] >= cap
                end = num_times if failed or frozen else time_of[lane] + 1
                for time in range(time_of[lane], end):
                    for s in range(num_species):
                        count = np.nan if failed else table[FIRST_COUNT + s, lane]
                        paths[row_of[lane], time, s] = count
                if end < num_times:
                    time_of[lane], table[TIME_LEFT, lane] = end, gaps[end]
                    continue
                num_events += budget if failed else budget - table[EVENTS_LEFT, lane]
                busy ^= bit

            row = _take_next(queue) if num_events < _EVENTS_PER_CALL else num_rows
            if row >= num_rows:
                continue
            busy |= bit
            row_of[lane], time_of[lane] = row, 0
            table[TIME_LEFT, lane], table[EVENTS_LEFT, lane] = gaps[0], budget
            words[RANDOM_LOW, lane] = _split_mix(seed, 2 * row)
            words[RANDOM_HIGH, lane] = _split_mix(seed, 2 * row + 1)
            for j in range(rates.shape[1]):
                table[first_rate + j, lane] = rates[row, j]
            for s in range(num_species):
                table[FIRST_COUNT + s, lane] = start[row, s]
                if start[row, s] >= cap:
                    table[TIME_LEFT, lane] = 0.0
                if not np.isfinite(start[row, s]):
                    table[EVENTS_LEFT, lane] = -1.0
        if not busy:
            return
        stopped = call_event_loop(event_loop, table.ctypes.data, busy)
