"""Vector arithmetic that emits LLVM instructions, so that a SIMD loop reads like array code.

Numba's own vectoriser keeps the lanes in memory and gives up on small changes to a loop. Explicit
vector types stay in registers, and LLVM splits them to fit whatever CPU it runs on.
"""

import math
import struct
from collections.abc import Callable
from typing import TypeAlias

from llvmlite import ir
from numba.core import cgutils

from ..._runtime._compile import has_wide_vectors

# Two registers for each variable. More would spill, and stand idle at the end of a batch.
NUM_LANES = 16 if has_wide_vectors() else 8
REALS = ir.VectorType(ir.DoubleType(), NUM_LANES)
WORDS = ir.VectorType(ir.IntType(64), NUM_LANES)

Operand: TypeAlias = "Lanes | float"


def _operator(instruction: str) -> Callable[["Lanes", Operand], "Lanes"]:
    def apply(self: "Lanes", other: Operand) -> "Lanes":
        name = f"f{instruction}" if self.value.type == REALS else instruction
        return self._wrap(getattr(self.builder, name)(self.value, self._operand(other)))

    return apply


def _comparison(symbol: str) -> Callable[["Lanes", Operand], "Lanes"]:
    def apply(self: "Lanes", other: Operand) -> "Lanes":
        return self._wrap(self.builder.fcmp_ordered(symbol, self.value, self._operand(other)))

    return apply


class Lanes:
    """One float64, 64-bit word or flag in each lane. A comparison with NaN is false."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    __add__, __sub__ = _operator("add"), _operator("sub")
    __mul__, __truediv__ = _operator("mul"), _operator("div")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __ge__ = _comparison("<"), _comparison(">=")

    def full(self, number: float) -> "Lanes":
        """A constant of the same type."""
        return self._wrap(self._operand(number))

    def where(self, flags: "Lanes", other: Operand) -> "Lanes":
        """These values where `flags` is set, and `other` elsewhere."""
        return self._wrap(self.builder.select(flags.value, self.value, self._operand(other)))

    def view(self, kind: ir.Type) -> "Lanes":
        """The same bits as another type."""
        return self._wrap(self.builder.bitcast(self.value, kind))

    def multiply_add(self, factor: Operand, term: Operand) -> "Lanes":
        signature = ir.FunctionType(REALS, [REALS] * 3)
        name = f"llvm.fmuladd.v{NUM_LANES}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        operands = [self.value, self._operand(factor), self._operand(term)]
        return self._wrap(self.builder.call(function, operands))

    def rotate(self, places: int) -> "Lanes":
        return (self << places) | (self >> (64 - places))

    def _wrap(self, value: ir.Value) -> "Lanes":
        return Lanes(self.builder, value)

    def _operand(self, other: Operand) -> ir.Value:
        if isinstance(other, Lanes):
            return other.value
        number = float(other) if self.value.type == REALS else other
        return ir.Constant(self.value.type, [number] * NUM_LANES)


def _bits(number: float) -> int:
    return int.from_bytes(struct.pack("<d", number), "little")


def draw_uniform(low: Lanes, high: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """A 52-bit draw from [0, 1), and the next state, of Blackman and Vigna's xoroshiro128++."""
    word = (low + high).rotate(17) + low
    mixed = low ^ high
    uniform = ((word >> 12) | _bits(1.0)).view(REALS) - 1.0
    return uniform, low.rotate(49) ^ mixed ^ (mixed << 21), mixed.rotate(28)


def negative_log(x: Lanes) -> Lanes:
    """−log x for normal, positive x, with a relative error below 2e-12."""
    # Write x = 2^k m with m in [√½, √2). Then log m = 2 atanh((m − 1) / (m + 1)), a short series.
    shifted = x.view(WORDS) + (_bits(1.0) - _bits(math.sqrt(0.5)))
    k = ((shifted >> 52) | _bits(2.0**52)).view(REALS) - (2.0**52 + 1023)
    m = ((shifted & (2**52 - 1)) + _bits(math.sqrt(0.5))).view(REALS)
    s = (m - 1.0) / (m + 1.0)
    square, series = s * s, s.full(-2 / 13)
    for power in (11, 9, 7, 5, 3, 1):
        series = series.multiply_add(square, -2 / power)
    return s.multiply_add(series, k * -math.log(2))
