"""Exact paths on the CPU: threads take rows from one queue and keep their SIMD lanes filled.

Each row has its own random stream, so a path does not depend on the lane or thread that ran it.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
import torch
from numba import carray, types
from numba.core import cgutils
from torch import Tensor

from ..._runtime._compile import split_mix, stamp
from ..._runtime._random import draw_seed
from ..._runtime._threads import run_in_threads
from ._event_loop import (
    EVENTS_LEFT,
    EXPONENTIAL,
    FIRST_COUNT,
    RANDOM_HIGH,
    RANDOM_LOW,
    TIME_LEFT,
    call_event_loop,
    compile_event_loop,
    intrinsic,
)
from ._lanes import NUM_LANES
from ._reactions import Reactions

# A thread takes no more rows after this many hazards, so that Python soon hears a Ctrl-C.
_HAZARDS_PER_CALL = 2.0**29


def simulate_on_cpu(
    reactions: Reactions, rates: Tensor, start: Tensor, gaps: list[float], cap: int, budget: int
) -> Tensor:
    """Counts `(n, gaps, species)` after each gap in time. All tensors are float64."""
    paths = np.empty((len(rates), len(gaps), start.shape[1]))
    next_row = np.zeros(1, np.int64)
    event_loop = compile_event_loop(reactions, cap).address
    settings = np.array([*paths.shape, rates.shape[1], cap, budget, draw_seed(), event_loop])
    inputs = (rates.contiguous().numpy(), start.contiguous().numpy(), np.array(gaps))
    arrays = (settings, next_row, *inputs, paths)
    job: Any = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
    job.keep_alive = arrays
    num_threads = torch.get_num_threads() if len(paths) > NUM_LANES else 1
    while next_row[0] < len(paths):
        run_in_threads(_fill_lanes.address, job, num_threads)
    return torch.from_numpy(paths)


def _as_c_function(function: Callable[..., None]) -> Any:
    stamp(function)
    signature = types.void(types.CPointer(types.voidptr))
    try:
        return numba.cfunc(signature, cache=True)(function)
    except (RuntimeError, OSError):  # neither the package nor the user's cache is writable
        return numba.cfunc(signature)(function)


@intrinsic
def _take_next(typing_context: Any, next_row: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counter = context.make_array(next_row)(context, builder, args[0]).data
        return builder.atomic_rmw("add", counter, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(next_row), emit


@intrinsic
def _lowest_bit(typing_context: Any, mask: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.false_bit)

    return types.int64(types.int64), emit


@_as_c_function
def _fill_lanes(job: Any) -> None:
    """Give each free lane a row, run the event loop, and record the lanes that it stops for."""
    settings: Any = carray(job[0], 8, np.int64)
    next_row = carray(job[1], 1, np.int64)
    num_rows, num_times, num_species, num_reactions, cap, budget, seed, event_loop = settings
    rates = carray(job[2], (num_rows, num_reactions), np.float64)
    start = carray(job[3], (num_rows, num_species), np.float64)
    gaps = carray(job[4], num_times, np.float64)
    paths = carray(job[5], (num_rows, num_times, num_species), np.float64)

    first_rate = FIRST_COUNT + num_species
    table = np.zeros((first_rate + num_reactions, NUM_LANES))
    words = table.view(np.uint64)
    row_of, time_of = np.empty(NUM_LANES, np.int64), np.empty(NUM_LANES, np.int64)
    busy, stopped, num_events = 0, (1 << NUM_LANES) - 1, 0.0
    while True:
        while stopped:
            lane = _lowest_bit(stopped)
            bit = 1 << lane
            stopped ^= bit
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

            has_time = num_events * num_reactions < _HAZARDS_PER_CALL
            row = _take_next(next_row) if has_time else num_rows
            if row >= num_rows:
                continue
            busy |= bit
            row_of[lane], time_of[lane] = row, 0
            table[TIME_LEFT, lane], table[EVENTS_LEFT, lane] = gaps[0], budget
            uniform = 2.0**-53 * (split_mix(seed, 3 * row) >> np.uint64(11))
            table[EXPONENTIAL, lane] = -np.log(1 - uniform)
            words[RANDOM_LOW, lane] = split_mix(seed, 3 * row + 1)
            words[RANDOM_HIGH, lane] = split_mix(seed, 3 * row + 2)
            for j in range(num_reactions):
                table[first_rate + j, lane] = rates[row, j]
            for s in range(num_species):
                table[FIRST_COUNT + s, lane] = start[row, s]
                # The event loop stops at once for a start that is frozen or has failed.
                if start[row, s] >= cap:
                    table[TIME_LEFT, lane] = 0.0
                if not np.isfinite(start[row, s]):
                    table[EVENTS_LEFT, lane] = -1.0
        if not busy:
            return
        stopped = call_event_loop(event_loop, table.ctypes.data, busy)
