"""Compiled algebra on small matrices, whose sides are padded with zeros to a multiple of `TILE`.

At these sizes a torch call costs more than its arithmetic, and Numba has no BLAS without SciPy.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._runtime._compile import has_wide_vectors, helper

TILE = 8
_VECTOR = ir.VectorType(ir.DoubleType(), TILE)


def _tile_product(height: int) -> Any:
    """`f(out, a, b, i, j, depth)` adds (aᵀb)[i : i + height, j : j + TILE] to `out`.

    It uses the first `depth` rows of `a` and `b`. `a` may have any strides. The tile stays in
    vector registers, which Numba's own vectoriser does not manage.
    """

    @intrinsic
    def add_product(typing: Any, out: Any, a: Any, b: Any, i: Any, j: Any, depth: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            def address(which: int, row: Any, column: Any) -> Any:
                kind = signature.args[which]
                array = context.make_array(kind)(context, builder, args[which])
                return cgutils.get_item_pointer(context, builder, kind, array, [row, column])

            def vector_at(which: int, row: Any) -> Any:
                return builder.bitcast(address(which, row, args[4]), _VECTOR.as_pointer())

            fused = cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{TILE}f64"
            )
            rows = [builder.add(args[3], args[3].type(offset)) for offset in range(height)]
            sums = [
                cgutils.alloca_once_value(builder, builder.load(vector_at(0, row), align=8))
                for row in rows
            ]
            with cgutils.for_range(builder, args[5]) as loop:
                right = builder.load(vector_at(2, loop.index), align=8)
                for row, total in zip(rows, sums, strict=True):
                    left = _broadcast(builder, builder.load(address(1, loop.index, row)))
                    builder.store(builder.call(fused, [left, right, builder.load(total)]), total)
            for row, total in zip(rows, sums, strict=True):
                builder.store(builder.load(total), vector_at(0, row), align=8)
            return context.get_dummy_value()

        if out.layout != "C" or b.layout != "C":
            return None
        return types.void(out, a, b, types.intp, types.intp, types.intp), emit

    return add_product


def _broadcast(builder: Any, value: Any) -> Any:
    index = ir.IntType(32)
    first = builder.insert_element(_VECTOR(ir.Undefined), value, index(0))
    return builder.shuffle_vector(first, first, ir.VectorType(index, TILE)(None))


# A whole tile would fill all 16 registers of AVX2, and leave none for the factors.
_HEIGHT = TILE if has_wide_vectors() else TILE // 2
_add_tile, _add_row = _tile_product(_HEIGHT), _tile_product(1)


@helper
def padded(size: int) -> int:
    return -(-size // TILE) * TILE


@helper
def new_matrix(rows: int, columns: int) -> np.ndarray:
    """Padded zeros. They start on a cache line, so that no vector load straddles two."""
    rows, columns = padded(rows), padded(columns)
    store = np.zeros(rows * columns + TILE)
    start = -(np.int64(store.ctypes.data) // 8) % TILE
    return store[start : start + rows * columns].reshape(rows, columns)


@helper
def clear(matrix: np.ndarray) -> None:
    flat = matrix.reshape(matrix.size)
    for index in range(len(flat)):
        flat[index] = 0.0


@helper
def add_product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """out += left @ right."""
    transposed = left.T
    for i in range(0, out.shape[0], _HEIGHT):
        for j in range(0, out.shape[1], TILE):
            _add_tile(out, transposed, right, i, j, len(right))


@helper
def add_gram(out: np.ndarray, matrix: np.ndarray, depth: int) -> None:
    """out += matrixᵀ matrix over its first `depth` rows, in the tiles on and above the diagonal."""
    for i in range(0, len(out), _HEIGHT):
        for j in range(i // TILE * TILE, len(out), TILE):
            _add_tile(out, matrix, matrix, i, j, depth)


@helper
def factorise(
    matrix: np.ndarray,
    size: int,
    ridge: float,
    floors: np.ndarray,
    upper: np.ndarray,
    inverse: np.ndarray,
) -> int:
    """Fill `upper` with Lᵀ and `inverse` with L⁻¹, for L Lᵀ = matrix + ridge · I.

    Only the upper triangle of `matrix` is read. A column whose squared pivot is not above its
    floor is left out, and has a zero row in both results. Returns the number of columns kept.
    """
    width, rank = matrix.shape[1], 0
    clear(upper)
    clear(inverse)
    for i in range(size):
        for j in range(i // TILE * TILE, width, TILE):
            _add_row(upper, upper, upper, i, j, i)
        for j in range(0, i, TILE):
            _add_row(inverse, upper, inverse, i, j, i)
        square = matrix[i, i] + ridge - upper[i, i]
        kept = square > floors[i]
        reciprocal = 1 / np.sqrt(square) if kept else 0.0
        for j in range(width):
            upper[i, j] = (matrix[i, j] - upper[i, j]) * reciprocal if j > i else 0.0
        for j in range(width):
            inverse[i, j] *= -reciprocal
        upper[i, i], inverse[i, i] = square * reciprocal, reciprocal
        rank += kept
    return rank
