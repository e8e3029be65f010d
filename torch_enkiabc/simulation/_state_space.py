"""The interface between a Markov model and the filters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._runtime._checks import as_tensor, number


class StateSpaceModel(ABC):
    """A Markov process that can be restarted from any state, seen at given times.

    A subclass implements `initial` and `transition`, and may override `observe` and `constrain`.
    Every method is batched: θ is `(n, parameters)` and a state is `(n, *state)`. Draw noise from
    the global generators, and mark a failed row with NaN.

    Calling the model simulates it, so it also serves as the simulator of any other estimator.

    Args:
        times: The observation times, increasing and not necessarily evenly spaced.
        start_time: The time of the initial state, no later than the first observation.

    Example:
        >>> class RandomWalk(StateSpaceModel):
        ...     def initial(self, theta):
        ...         return theta.new_zeros(len(theta), 1)
        ...
        ...     def transition(self, theta, state, start, end):
        ...         return state + theta * (end - start) ** 0.5 * torch.randn_like(state)
        >>> RandomWalk(times=[1, 2, 4.5])(torch.ones(10, 1)).shape
        torch.Size([10, 3, 1])
    """

    def __init__(self, times: Any, *, start_time: float = 0.0) -> None:
        values = as_tensor(times, "times").double()
        if values.ndim != 1 or len(values) == 0 or not values.isfinite().all():
            raise ValueError("times must be a sequence of at least one finite number.")
        if (values.diff() <= 0).any():
            raise ValueError("times must increase. Sort them, and remove repeats.")
        self.times: tuple[float, ...] = tuple(values.tolist())
        self.start_time = number(start_time, "start_time")
        if not -math.inf < self.start_time <= self.times[0]:
            raise ValueError(
                f"start_time must be finite and no later than the first of times, "
                f"{self.times[0]}, but it is {self.start_time}."
            )

    @abstractmethod
    def initial(self, theta: Tensor) -> Tensor:
        """Draw a state at `start_time` for each row of θ."""

    @abstractmethod
    def transition(self, theta: Tensor, state: Tensor, start: float, end: float) -> Tensor:
        """Draw the state at time `end`, given the state at the earlier time `start`."""

    def observe(self, theta: Tensor, state: Tensor) -> Tensor:
        """What is measured, `(n, *observation)`; by default the whole state.

        It may be random. The filters add Gaussian noise of their own, with SD ε × scale.
        """
        return state

    def constrain(self, shifted: Tensor, forecast: Tensor) -> Tensor:
        """Make states valid again after a Kalman update moved them from `forecast` to `shifted`."""
        return shifted

    def __call__(self, theta: Any) -> Tensor:
        """Simulate `(n, times, *observation)` for θ `(n, parameters)`."""
        theta = as_rows(theta)
        state, rows = checked_initial(self, theta), []
        for start, end in intervals(self):
            state = checked_transition(self, theta, state, start, end)
            rows.append(checked_observe(self, theta, state))
        return torch.stack(rows, 1)


def checked_initial(model: StateSpaceModel, theta: Tensor) -> Tensor:
    # The copy makes an expanded or shared tensor safe for a transition that works in place.
    return _call(model, "initial", theta).clone()


def checked_transition(
    model: StateSpaceModel, theta: Tensor, state: Tensor, start: float, end: float
) -> Tensor:
    if end == start:
        return state
    result = _call(model, "transition", theta, state, start, end)
    if result.shape != state.shape:
        raise ValueError(
            f"{type(model).__name__}.transition must keep the state's shape "
            f"{tuple(state.shape)}, but it returned {tuple(result.shape)}. Check how theta's "
            "columns broadcast: theta[:, 0] is (n,), and theta[:, :1] is (n, 1)."
        )
    return result


def checked_observe(model: StateSpaceModel, theta: Tensor, state: Tensor) -> Tensor:
    return _call(model, "observe", theta, state.clone())


def _call(model: StateSpaceModel, method: str, theta: Tensor, *arguments: Any) -> Tensor:
    """Call a method on a copy of θ, and check that it returns a row for each row of θ."""
    name = f"{type(model).__name__}.{method}"
    try:
        result = getattr(model, method)(theta.clone(), *arguments)
    except Exception as error:
        distinct = theta.unique(dim=0)
        error.add_note(
            f"{name} raised this for a batch with {len(distinct)} distinct values of theta, "
            f"which begin {distinct[:8].tolist()}."
        )
        raise
    if not isinstance(result, Tensor):
        result = as_tensor(result, f"The result of {name}", theta.device)
    if result.shape[:1] != theta.shape[:1]:
        raise ValueError(
            f"{name} got theta of shape {tuple(theta.shape)} and returned shape "
            f"{tuple(result.shape)}. It must return one row for each row of theta."
        )
    return result


def intervals(model: StateSpaceModel) -> Iterator[tuple[float, float]]:
    return zip((model.start_time, *model.times), model.times, strict=False)


def as_rows(theta: Any) -> Tensor:
    theta = as_tensor(theta, "theta")
    if theta.ndim != 2:
        raise ValueError(
            f"theta must have shape (n, parameters), not {tuple(theta.shape)}. For one "
            "simulation, pass theta[None]."
        )
    return theta
