"""Exponentials and normal draws as polynomials, so that the loops around them vectorise."""

import math

import numpy as np

from .._runtime._compile import compiled, helper, split_mix

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@helper
def exp_negative(x: float) -> float:
    """exp(−x) for x ≥ 0, as a polynomial that vectorises. The relative error is below 1e-9."""
    y = (x if x < 680.0 else 680.0) * (-1 / 2048)
    tail = 1 / 720 + y * (1 / 5040 + y * (1 / 40320 + y * (1 / 362880 + y * (1 / 3628800))))
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120 + y * tail)))))
    for _ in range(11):
        value *= value
    return value


@compiled
def fill_normal(out: np.ndarray, seed: int | np.uint64) -> None:
    """Fill a flat array of even length with Box–Muller draws, good to single precision."""
    half = len(out) // 2
    first, second = out[:half], out[half:]
    for index in range(half):
        word = split_mix(seed, index)
        uniform = (np.int64(word >> np.uint64(24)) + 0.5) * 2.0**-40
        # With uniform = 2^k m and m in [√½, √2), log m = 2 atanh s is a short series.
        bits = np.float64(uniform).view(np.int64)
        k = (bits - _SQRT_HALF_BITS) >> 52
        m = np.int64(bits - (k << 52)).view(np.float64)
        s = (m - 1) / (m + 1)
        q = s * s
        log = k * math.log(2) + 2 * s * (1 + q * (1 / 3 + q * (1 / 5 + q * (1 / 7 + q * (1 / 9)))))
        radius = np.sqrt(-2 * log)
        # The series are for a quarter of the angle, which is then doubled twice.
        x = ((np.int64(word & np.uint64(2**24 - 1)) + 0.5) * 2.0**-24 - 0.5) * (math.pi / 2)
        q = x * x
        sine = x * (1 - q * (1 / 6 - q * (1 / 120 - q * (1 / 5040 - q * (1 / 362880)))))
        cosine = 1 - q * (1 / 2 - q * (1 / 24 - q * (1 / 720 - q * (1 / 40320))))
        for _ in range(2):
            sine, cosine = 2 * sine * cosine, cosine * cosine - sine * sine
        first[index], second[index] = radius * cosine, radius * sine
