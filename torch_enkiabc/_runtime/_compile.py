"""What compiled kernels share. Import it only from modules that are themselves loaded lazily."""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.codegen import get_host_cpu_features

_IMPORT = re.compile(r"^\s*from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_VECTORISED: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_NO_WRAPPERS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# For functions that only compiled code calls.
helper: Any = numba.njit(**_NO_WRAPPERS, **_VECTORISED)


def has_wide_vectors() -> bool:
    """Whether Numba compiles for AVX-512. Its cache is kept apart for each set of features."""
    features = getattr(numba.config, "CPU_FEATURES", None)
    return "+avx512f" in (get_host_cpu_features() if features is None else features)


def stamp(function: Callable[..., Any]) -> None:
    """Numba's cache watches only the function's own file, so name it after all that it imports."""
    function.__qualname__ += "_" + source_digest(Path(function.__code__.co_filename))


@cache
def source_digest(path: Path) -> str:
    """A hash of a file, and of those that it reaches by relative imports."""
    sources: dict[Path, bytes] = {}
    pending = [path]
    while pending:
        if (file := pending.pop()) in sources or not file.is_file():
            continue
        sources[file] = file.read_bytes()
        for dots, module, names in _IMPORT.findall(sources[file].decode()):
            target = file.parents[len(dots) - 1].joinpath(*module.split("."))
            pending += [target.with_suffix(".py"), target / "__init__.py"]
            pending += [target / f"{name}.py" for name in re.findall(r"\w+", names)]
    return hashlib.blake2b(b"".join(sorted(sources.values())), digest_size=6).hexdigest()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and keep the result on disk where that is possible."""
    stamp(function)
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
