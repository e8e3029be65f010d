"""The inner loop of Gillespie's direct method, compiled for one network as vector code.

The loop works on a table with one column for each lane. Its rows are the five below, then the
count of each species, then the rate of each reaction. It fires one event in every lane at each
turn, until a busy lane reaches its next observation, the population cap or its event budget. It
returns those lanes as a bit mask.
"""

from functools import cache
from itertools import accumulate
from typing import Any

import numba.extending
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ._lanes import NUM_LANES, REALS, WORDS, Lanes, draw_uniform, negative_log
from ._reactions import Reactions

# EXPONENTIAL is the standard exponential draw for the next wait; the RANDOM rows hold raw bits.
TIME_LEFT, EVENTS_LEFT, EXPONENTIAL, RANDOM_LOW, RANDOM_HIGH, FIRST_COUNT = range(6)
# Numba's annotations miss that callers leave out an intrinsic's first argument.
intrinsic: Any = numba.extending.intrinsic
_SIGNATURE = types.int64(types.intp, types.int64)  # the table's address and the busy lanes


@cache  # never evicted, as another thread may be running the code
def compile_event_loop(reactions: Reactions, cap: int) -> Any:
    """A C function; its `address` goes to `call_event_loop`. This takes a fraction of a second."""

    @intrinsic
    def loop(typing_context: Any, table: Any, busy: Any) -> Any:
        return _SIGNATURE, lambda _, builder, __, args: _emit_loop(builder, reactions, cap, *args)

    return numba.cfunc(_SIGNATURE)(lambda table, busy: loop(table, busy))


@intrinsic
def call_event_loop(typing_context: Any, address: Any, table: Any, busy: Any) -> Any:
    """Call the loop by its address, which lets one cached caller serve every network."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        kind = ir.FunctionType(args[2].type, [args[1].type, args[2].type])
        return builder.call(builder.inttoptr(args[0], kind.as_pointer()), args[1:])

    return types.int64(types.intp, *_SIGNATURE.args), emit


def _emit_loop(
    builder: ir.IRBuilder, reactions: Reactions, cap: int, table: ir.Value, busy: ir.Value
) -> ir.Value:
    num_variables = FIRST_COUNT + len(reactions.changes[0])
    first_row = builder.inttoptr(table, REALS.as_pointer())
    rows = [
        builder.gep(first_row, [cgutils.int32_t(index)])
        for index in range(num_variables + len(reactions.changes))
    ]
    loaded = [Lanes(builder, builder.load(row, align=8)) for row in rows]
    rates = [rate * (1 / reactions.orderings(j)) for j, rate in enumerate(loaded[num_variables:])]

    entry = builder.block
    body, done = builder.append_basic_block("event"), builder.append_basic_block("done")
    builder.branch(body)
    builder.position_at_end(body)
    before = [Lanes(builder, builder.phi(REALS)) for _ in range(num_variables)]
    after, running = _fire_one_event(reactions, cap, before, rates)
    for variable, first, later in zip(before, loaded, after, strict=False):
        variable.value.add_incoming(first.value, entry)
        variable.value.add_incoming(later.value, body)
    running_mask = builder.zext(running.view(ir.IntType(NUM_LANES)).value, busy.type)
    stopped = builder.and_(busy, builder.not_(running_mask))
    builder.cbranch(cgutils.is_null(builder, stopped), body, done)

    builder.position_at_end(done)
    for variable, row in zip(after, rows, strict=False):
        builder.store(variable.value, row, align=8)
    return stopped


def _fire_one_event(
    reactions: Reactions, cap: int, variables: list[Lanes], rates: list[Lanes]
) -> tuple[list[Lanes], Lanes]:
    """The variables after one event, and the lanes that can go on."""
    time_left, events_left, exponential, low, high, *counts = variables
    hazards = []
    for index, hazard in enumerate(rates):
        for species, taken in reactions.factors(index):
            hazard = hazard * (counts[species] - taken)
        hazards.append(hazard)
    *edges, total = accumulate(hazards)

    # A wait that passes the observation is dropped, and the next is drawn afresh: it is memoryless.
    fires = exponential < total * time_left
    time_left = time_left - exponential / total
    uniform, low, high = draw_uniform(low.view(WORDS), high.view(WORDS))
    target = uniform * total
    passed = [target >= edge for edge in edges]

    # Adding zero times the total turns a hazard that overflowed into a NaN budget: a failure.
    events_left = total.multiply_add(0.0, (events_left - 1.0).where(fires, events_left))
    running = fires & (events_left >= 0.0)
    for species, changes in enumerate(zip(*reactions.changes, strict=True)):
        change = total.full(changes[0])
        for flags, previous, current in zip(passed, changes, changes[1:], strict=False):
            if current != previous:
                change = total.full(current).where(flags, change)
        counts[species] = (counts[species] + change).where(fires, counts[species])
        if max(changes) > 0:
            running = running & (counts[species] < cap)

    # The slow logarithm is taken a turn ahead, so that nothing waits for it.
    uniform, low, high = draw_uniform(low, high)
    random = [negative_log(uniform.full(1.0) - uniform), low.view(REALS), high.view(REALS)]
    return [time_left, events_left, *random, *counts], running
