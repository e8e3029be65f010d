import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from torch_enkiabc.simulation.networks._lanes import (
    NUM_LANES,
    REALS,
    WORDS,
    Lanes,
    draw_uniform,
    negative_log,
)


def in_place(function, kind):
    """Compile a function from rows of lanes to rows of lanes, which overwrite a table."""

    def emit(context, builder, signature, args):
        table = builder.inttoptr(args[0], kind.as_pointer())
        rows = [builder.gep(table, [context.get_constant(types.intp, i)]) for i in range(3)]
        results = function(*(Lanes(builder, builder.load(row, align=8)) for row in rows))
        for result, row in zip(results, rows, strict=True):
            builder.store(result.view(kind).value, row, align=8)

    apply = intrinsic(lambda _, address: (types.void(types.intp), emit))
    compiled = numba.njit(lambda address: apply(address))
    return lambda table: compiled(table.ctypes.data)


def test_the_logarithm_is_accurate_over_all_uniform_draws():
    take_log = in_place(lambda *rows: map(negative_log, rows), REALS)
    small = 2.0 ** -np.linspace(0, 52, 50 * 3 * NUM_LANES)
    values = np.concatenate([small, 1 - small / 2]).reshape(-1, 3, NUM_LANES)
    expected = -np.log(values)
    for table in values:
        take_log(table)
    np.testing.assert_allclose(values, expected, rtol=2e-12)


def test_the_generator_is_xoroshiro128_plus_plus():
    step = in_place(lambda _, low, high: draw_uniform(low, high), WORDS)
    table = np.arange(3, dtype=np.uint64).repeat(NUM_LANES).reshape(3, NUM_LANES)
    # The generator's first words from the state (1, 2).
    for word in [393217, 669327710093319, 1732421326133921491, 11394790081659126983]:
        step(table)
        assert (table[0].view(np.float64) == (word >> 12) / 2**52).all()
