"""What compiled kernels share. Import it only from modules that are themselves loaded lazily."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_VECTORISED: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# For functions that only compiled code calls.
helper: Any = numba.njit(**_NO_WRAPPERS, **_VECTORISED)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and keep the result on disk where that is possible."""
    try:
        return numba.njit(nogil=True, cache=True, **_VECTORISED)(function)
    except RuntimeError:  # neither the package nor the user's cache directory is writable
        return numba.njit(nogil=True, **_VECTORISED)(function)


@numba.njit
def split_mix(seed: int | np.uint64, index: int) -> np.uint64:
    """The word at `index` in the SplitMix64 stream of `seed`."""
    word = np.uint64(seed) + np.uint64(index + 1) * np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))
