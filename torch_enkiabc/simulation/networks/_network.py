"""Stochastic reaction networks with mass-action kinetics."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime._checks import as_tensor, count
from .._state_space import StateSpaceModel, as_rows, intervals
from ._counts import round_at_random, to_valid_counts
from ._gillespie_torch import simulate_with_torch
from ._reactions import parse_reactions

_LARGEST_COUNT = 2**53  # beyond it, float64 skips whole numbers


class ReactionNetwork(StateSpaceModel):
    """Exact simulation of a mass-action network by Gillespie's direct method.

    A reaction that consumes kᵢ of species i fires with hazard rate × ∏ᵢ C(xᵢ, kᵢ), where xᵢ is
    the count. So "2 A -> B" has hazard rate × A (A − 1) / 2.

    The network is a simulator, from θ `(n, parameters)` to counts `(n, times, observed)` in θ's
    dtype, and a `StateSpaceModel` for the filters. On the CPU it runs compiled vector code on
    `torch.get_num_threads()` threads, and a seed gives the same paths at any thread count. On
    other devices it runs as batched torch operations.

    Args:
        reactions: Equations such as "prey + predator -> 2 predator". A side may be empty.
        initial_state: The count of every species at `start_time`, by name: a whole number, or
            a function from θ to `(n,)`. A function's fractions are rounded at random.
        times: The observation times.
        rates: A function from θ to rate constants `(n, reactions)`. By default θ holds them.
        observed: The species to return, in order. By default all, as in `initial_state`.
        start_time: The time of the initial state.
        max_population: A path freezes once any species reaches this count.
        max_events: A path that needs more events fails, and is NaN from then on. In a filter,
            the budget applies to each step.

    Example:
        >>> decay = ReactionNetwork(["A -> B"], {"A": 100, "B": 0}, times=[0, 1, 1000])
        >>> paths = decay(torch.tensor([[0.5], [2.0]]))
        >>> paths.shape
        torch.Size([2, 3, 2])
        >>> paths[0, -1]
        tensor([  0., 100.])
    """

    def __init__(
        self,
        reactions: Sequence[str],
        initial_state: Mapping[str, int | Callable[[Tensor], Any]],
        times: Any,
        *,
        rates: Callable[[Tensor], Any] | None = None,
        observed: Sequence[str] | None = None,
        start_time: float = 0.0,
        max_population: int | None = None,
        max_events: int = 10**7,
    ) -> None:
        super().__init__(times, start_time=start_time)
        if not isinstance(initial_state, Mapping) or not initial_state:
            raise TypeError("initial_state must map each species to its count, as in {'A': 100}.")
        if rates is not None and not callable(rates):
            raise TypeError("rates must be None, or a function from theta to (n, reactions).")
        self.species = tuple(initial_state)
        self.reactions = _as_tuple(reactions, "reactions")
        self.observed = self.species if observed is None else _as_tuple(observed, "observed")
        if not self.observed or not set(self.observed) <= set(self.species):
            raise ValueError(f"observed must name some of {self.species}, not {observed!r}.")
        self._tables = parse_reactions(self.reactions, self.species)
        self._rates = rates
        self._start = {
            name: value if callable(value) else count(value, f"initial_state[{name!r}]", 0)
            for name, value in initial_state.items()
        }
        cap = _LARGEST_COUNT if max_population is None else count(max_population, "max_population")
        self._cap = min(cap, _LARGEST_COUNT)
        self._max_events = min(count(max_events, "max_events"), _LARGEST_COUNT)
        for name, value in self._start.items():
            if not callable(value) and value >= self._cap:
                raise ValueError(
                    f"initial_state[{name!r}] is {value}, but it must be below max_population "
                    "and 2**53, or no path could move."
                )

    def __call__(self, theta: Any) -> Tensor:
        """Simulate counts `(n, times, observed)` for θ `(n, parameters)`."""
        theta = as_rows(theta)
        gaps = [end - start for start, end in intervals(self)]
        return self.observe(theta, self._advance(theta, self.initial(theta), gaps)).to(theta.dtype)

    def initial(self, theta: Tensor) -> Tensor:
        """The starting counts `(n, species)`, in float64."""
        state = theta.new_empty(len(theta), len(self.species), dtype=torch.float64)
        for index, (name, value) in enumerate(self._start.items()):
            if not callable(value):
                state[:, index] = value
                continue
            label = f"initial_state[{name!r}](theta)"
            counts = as_tensor(value(theta), label, theta.device).double()
            if counts.shape not in ((len(theta),), (len(theta), 1)):
                raise ValueError(f"{label} must have shape (n,), not {tuple(counts.shape)}.")
            if (counts < 0).any():
                raise ValueError(f"{label} is negative. Use a prior that keeps it at 0 or more.")
            state[:, index] = round_at_random(counts.reshape(-1, 1))[:, 0]
        return state

    def transition(self, theta: Tensor, state: Tensor, start: float, end: float) -> Tensor:
        """Continue from the counts `state` `(n, species)`, each row with its own θ and counts."""
        theta = as_rows(theta)
        state = as_tensor(state, "state", theta.device).double()
        if state.shape != (len(theta), len(self.species)):
            raise ValueError(
                f"state must have shape {(len(theta), len(self.species))}, a count of each "
                f"species for each row of theta, not {tuple(state.shape)}."
            )
        if ((state < 0) | (state.frac() > 0)).any():
            raise ValueError("state must hold whole numbers of 0 or more. Round it first.")
        if not 0 <= end - start < math.inf:
            raise ValueError(f"end must be finite and no earlier than start, not {start}, {end}.")
        return self._advance(theta, state, [float(end - start)])[:, 0]

    def observe(self, theta: Tensor, state: Tensor) -> Tensor:
        """The counts of the observed species."""
        if self.observed == self.species:
            return state
        return torch.stack([state[..., self.species.index(name)] for name in self.observed], -1)

    def constrain(self, shifted: Tensor, forecast: Tensor) -> Tensor:
        """Clip at zero and round at random, keeping the totals that the reactions conserve."""
        return to_valid_counts(shifted, forecast, self._tables)

    def __repr__(self) -> str:
        return f"ReactionNetwork({list(self.reactions)})"

    def _advance(self, theta: Tensor, state: Tensor, gaps: list[float]) -> Tensor:
        problem = (self._rate_constants(theta), state, gaps, self._cap, self._max_events)
        if theta.device.type != "cpu":
            return simulate_with_torch(self._tables, *problem)
        from ._gillespie_cpu import simulate_on_cpu  # loads numba

        return simulate_on_cpu(self._tables, *problem)

    def _rate_constants(self, theta: Tensor) -> Tensor:
        name = "theta" if self._rates is None else "rates(theta)"
        rates = theta if self._rates is None else as_tensor(self._rates(theta), name, theta.device)
        if rates.shape != (len(theta), len(self.reactions)):
            raise ValueError(
                f"{name} must have shape {(len(theta), len(self.reactions))}, with a rate for "
                f"each reaction, not {tuple(rates.shape)}. The option rates= maps theta to them."
            )
        if (rates < 0).any():
            raise ValueError(
                f"{name} holds a negative rate. Use a prior on positive values; or, if theta "
                "holds log rates, pass rates=torch.exp."
            )
        return rates.double()


def _as_tuple(values: Any, name: str) -> tuple[str, ...]:
    if isinstance(values, str):
        return (values,)
    if not isinstance(values, Sequence):
        raise TypeError(f"{name} must be a list of strings, not {type(values).__name__}.")
    return tuple(values)
