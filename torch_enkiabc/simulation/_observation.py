"""The data: validated at the door, and split into trials and summarised once."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .._runtime._checks import as_tensor, is_finite
from ._summaries import Summary, summarise_data

MOST_TRIALS = 1_000_000  # in one data set: every estimate of the likelihood scores them all

INFINITE = (
    "x_o holds an infinite value. Correct it, or mark it missing with NaN. If it is one of several "
    'trials and timed out, pass failed_trials="data" to infer.'
)
_FAILED: ContextVar[list[int] | None] = ContextVar("failed", default=None)


class Observation:
    """Valid data for each of n rows of θ. Estimators take one in place of `x_o`.

    Make it with `of`. Its trials show only beside a simulation's shape, so they and their
    summaries are worked out at first use, and shared with every selection of its rows.

    Example:
        >>> observation = Observation.of([[1, 2], [3, 4], [5, 6]]).repeat(10)
        >>> observation.trials(event=(2,)).shape
        torch.Size([10, 3, 2])
    """

    def __init__(
        self, sets: Tensor, rows: Tensor | None = None, cache: dict[Any, Any] | None = None
    ) -> None:
        self._sets, self._rows = sets, rows
        self._cache = {} if cache is None else cache

    @classmethod
    def of(
        cls, x_o: Any, *, batched: bool = False, device: torch.device | None = None
    ) -> "Observation":
        """Check one data set, or with `batched` one for each index of the first dimension."""
        values = as_observation(x_o, device)
        return cls(torch.atleast_1d(values) if batched else values[None])

    def __len__(self) -> int:
        return (self._sets if self._rows is None else self._rows).shape[0]

    @property
    def values(self) -> Tensor:
        """`(n, *event)` or `(n, trials, *event)`, in float64, with NaN where missing."""
        return self._select(self._sets)

    @property
    def data_size(self) -> int:
        """The number of values in one row's data."""
        return self._sets.shape[1:].numel()

    def trials(self, event: Sequence[int]) -> Tensor:
        """`(n, trials, *event)`, given the shape of one simulation."""
        return self._select(split_trials(self._sets, event))

    def single(self, event: Sequence[int]) -> Tensor | None:
        """`(n, *event)` if the data have just that shape, and otherwise None."""
        return self._select(self._sets) if self._sets.shape[1:] == event else None

    def summaries(self, summary: Summary, event: Sequence[int], dtype: torch.dtype) -> Tensor:
        """`(n, trials, ...)`, given the shape and dtype of one simulation."""
        key = id(summary), tuple(event), dtype
        if key not in self._cache:
            trials = split_trials(self._sets, event)
            flat = summarise_data(trials.flatten(0, 1), summary, dtype)
            # Holding the function keeps its id from being reused.
            self._cache[key] = flat.unflatten(0, trials.shape[:2]), summary
        return self._select(self._cache[key][0])

    def take(self, rows: Tensor) -> "Observation":
        """The data of some rows."""
        return self._with_rows(rows if self._rows is None else self._rows.to(rows.device)[rows])

    def repeat(self, times: int) -> "Observation":
        """Each row's data, for so many consecutive rows."""
        return self if times == 1 else self._with_rows(self._index().repeat_interleave(times))

    def split(self, size: int) -> list["Observation"]:
        """Consecutive parts of at most `size` rows."""
        if size >= len(self):
            return [self]
        return [self._with_rows(rows) for rows in self._index().split(size)]

    def to(self, device: torch.device) -> "Observation":
        """The same data on `device`."""
        return self if self._sets.device == device else Observation(self.values.to(device))

    def _index(self) -> Tensor:
        return torch.arange(len(self)) if self._rows is None else self._rows

    def _with_rows(self, rows: Tensor) -> "Observation":
        return Observation(self._sets, rows, self._cache)

    def _select(self, sets: Tensor) -> Tensor:
        if self._rows is None:
            return sets
        size = self._rows.shape[0]
        if sets.shape[0] > 1:
            return sets[self._rows]
        return sets if size == 1 else sets.expand(size, *sets.shape[1:])


def as_observation(
    x_o: Any, device: torch.device | None = None, known_finite: bool = False
) -> Tensor:
    """The data in float64. NaN marks a missing value."""
    observed = as_tensor(pad_series(x_o), "x_o", device)
    if observed.dtype != torch.float64:
        observed = (observed.cpu() if observed.is_mps else observed).double()
    if observed.numel() == 0:
        raise ValueError("x_o is empty. Pass the data in the shape of one simulation.")
    if not (known_finite or is_finite(observed)):
        if observed.isinf().any():
            if (sizes := _FAILED.get()) is None or not observed.ndim:
                raise ValueError(INFINITE)
            sizes.append(len(observed))
            observed = observed.clone()
            observed[observed.isinf().reshape(len(observed), -1).any(1)] = torch.nan
        if observed.isnan().all():
            raise ValueError("x_o is all NaN, which means missing. Pass at least one value.")
    return observed


def pad_series(x_o: Any) -> Any:
    """A list of series of unequal length, with NaN after the end of each. Others stay as given."""
    if not isinstance(x_o, list | tuple) or not all(map(_has_length, x_o)):
        return x_o
    trials = [as_tensor(each, "x_o") for each in x_o]
    shapes = {each.shape for each in trials}
    if len(shapes) < 2:
        return x_o
    axes = zip(*shapes, strict=False)
    if len({len(shape) for shape in shapes}) > 1 or sum(len(set(each)) > 1 for each in axes) > 1:
        raise ValueError(
            f"x_o is a list of trials with the shapes {sorted(map(tuple, shapes))[:5]}. They may "
            "differ in length along one axis only. Mark other missing values with NaN."
        )
    padded = trials[0].new_full((len(trials), *max(shapes)), math.nan, dtype=torch.float64)
    for row, trial in zip(padded, trials, strict=True):
        row[tuple(map(slice, trial.shape))] = trial
    return padded


def _has_length(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


@contextmanager
def infinite_as_failed(allowed: bool) -> Iterator[list[int]]:
    """Read a row with an infinite value as all NaN. It gives the lengths of data that had one."""
    sizes: list[int] = []
    token = _FAILED.set(sizes if allowed else None)
    try:
        yield sizes
    finally:
        _FAILED.reset(token)


def split_trials(observed: Tensor, event: Sequence[int]) -> Tensor:
    """Read `observed`, with one row for each θ, as `(n, trials, *event)`."""
    given, event = tuple(observed.shape[1:]), tuple(event)
    # A trailing 1 says nothing: a scalar and a one-column table hold what their arrays hold.
    given_core, core = _without_trailing_ones(given), _without_trailing_ones(event)
    if core not in (given_core, given_core[1:]):
        raise ValueError(
            f"x_o has shape {given}, but one simulation has shape {event}. Pass x_o in that "
            "shape, or with one more leading dimension for independent trials. Keep missing "
            "values in place, as NaN. With a summary, pass the raw data: it is applied to both."
        )
    if (size := math.prod(given) // max(1, math.prod(event))) > MOST_TRIALS:
        raise ValueError(
            f"x_o holds {size:,} trials of shape {event}, and the limit is {MOST_TRIALS:,}. Pass "
            "a random subset, or have the simulator return a whole data set, with a summary= such "
            "as its mean and quantiles."
        )
    return observed.reshape(len(observed), -1, *event)


def _without_trailing_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    while shape and shape[-1] == 1:
        shape = shape[:-1]
    return shape
