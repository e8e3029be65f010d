"""Hand small problems on the CPU to the compiled kernels. Numba loads on first use."""

import math
from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np
import torch
from torch import Tensor

from .._runtime._random import derive_seed, draw_seed
from .._runtime._threads import share_rows
from ._problems import Problems

# Beyond this many summaries, torch's BLAS is as fast.
_MAX_SUMMARIES = 128
# Multiply-adds for which waking a thread pays, and after which Ctrl-C is heard.
_WORK_PER_BLOCK = 2**22


@cache
def _kernels() -> ModuleType:
    from .compiled import _kernels

    return _kernels


def applies(members: Tensor) -> bool:
    return members.is_cpu and members.shape[2] <= _MAX_SUMMARIES


def complete_log_density(
    members: Tensor, observed: Tensor, noise_sd: Tensor | float
) -> Tensor | None:
    """As in `_complete.py`, for members in single or double precision."""
    n, num_members, d = members.shape
    values, data = members.contiguous().numpy(), observed.numpy().astype(np.float64)
    sd, results, kernel = np.empty(d), np.empty(n), _kernels().score_complete
    sd[:] = noise_sd.numpy() if isinstance(noise_sd, Tensor) else noise_sd
    if n == 1:
        return torch.from_numpy(results) if kernel(values, data, sd, results) else None
    doubtful: list[slice] = []

    def run(rows: slice) -> None:
        if not doubtful and not kernel(values[rows], data[rows], sd, results[rows]):
            doubtful.append(rows)

    share_rows(run, n, _block_size(num_members, d, 1))
    return None if doubtful else torch.from_numpy(results)


def fit_gaussians(problems: Problems, variance: float) -> np.ndarray:
    """½ log det S and μ̂ᵀS⁻¹μ̂ as `(n, 2)`, with NaN where Cholesky is not accurate enough."""
    results = np.empty((len(problems.members), 2))
    _run(lambda _, arrays: _kernels().fit_gaussians(*arrays, variance), problems, results, 1)
    return results


def stochastic_evidence(
    problems: Problems,
    ratio: Tensor | None,
    schedule: tuple[float, ...],
    num_targets: int,
    significance: float | None,
) -> np.ndarray:
    """The log evidence and the targets visited as `(n, 2)`, with NaN as in `fit_gaussians`."""
    results = np.full((len(problems.members), 2), math.nan)
    if ratio is not None:
        results[:, 0] = ratio.numpy()
    seed, options = draw_seed(), (np.array(schedule, np.float64), num_targets, significance or 1.0)

    def run(start: int, arrays: list[np.ndarray]) -> None:
        _kernels().shift_and_score(*arrays, *options, derive_seed(seed, start))

    _run(run, problems, results, 20 if significance else 2 * (len(schedule) or num_targets))
    return results


def _block_size(num_members: int, d: int, num_products: int) -> int:
    return max(1, _WORK_PER_BLOCK // (num_products * num_members * max(d, 16) ** 2))


def _run(
    kernel: Callable[[int, list[np.ndarray]], None],
    problems: Problems,
    results: np.ndarray,
    num_products: int,
) -> None:
    """Share blocks of rows among threads. The blocks, and so the draws, ignore the thread count."""
    n, num_members, d = problems.members.shape
    noise_sd, valid = np.empty((n, d)), np.empty((n, num_members), bool)
    noise_sd[:] = problems.noise_sd.numpy()
    valid[:] = True if problems.valid is None else problems.valid.numpy()
    members, observed = problems.members.contiguous().numpy(), problems.observed.numpy().copy()
    size = _block_size(num_members, d, num_products)
    arrays = members, observed, noise_sd, valid, results
    share_rows(lambda rows: kernel(rows.start, [array[rows] for array in arrays]), n, size)
