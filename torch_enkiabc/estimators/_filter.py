"""What the filters share: the pass over time, trials, missing values and failed members."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._numerics._weights import resample
from .._runtime._checks import positive_number
from .._runtime._memory import join_chunks
from .._runtime._random import seeded_everywhere
from ..simulation._ledger import simulating
from ..simulation._observation import Observation
from ..simulation._repetition import warn_if_repeated
from ..simulation._state_space import (
    StateSpaceModel,
    checked_initial,
    checked_observe,
    checked_transition,
    intervals,
)
from ._base import Estimate, LikelihoodEstimator, chunk_size
from ._tolerance import as_scale, bandwidth


class Step(NamedTuple):
    """The forecast for one observation time, in n problems with M members each."""

    states: Tensor  # (n, M, *state), as the model returned them
    residuals: Tensor  # (n, M, d): (predicted − observed) / (ε scale); 0 if missing or failed
    seen: Tensor  # (n, d), False for a missing value
    valid: Tensor | None  # (n, M), False for a failed member; None when none failed


class Filter(LikelihoodEstimator):
    """A likelihood as a product of one-step forecasts. A subclass implements `_update`."""

    scale: Tensor

    def __init__(
        self, state_space: StateSpaceModel, epsilon: float, scale: Any, num_simulations: int
    ) -> None:
        super().__init__(num_simulations=num_simulations)
        if not isinstance(state_space, StateSpaceModel):
            raise TypeError(
                f"state_space must be a StateSpaceModel, such as a ReactionNetwork or a task's "
                f"state_space, not {type(state_space).__name__}. For a simulator that cannot be "
                "restarted from a given state, use LocalKalmanABC or IEnKIABC."
            )
        self.state_space = state_space
        self.epsilon = positive_number(epsilon, "epsilon")
        self.register_buffer("scale", as_scale(scale))

    @abstractmethod
    def _update(self, step: Step) -> tuple[Tensor, Tensor]:
        """The filtered states, with no failed member, and the log density `(n,)` of residual 0."""

    def estimate_rows(self, theta: Tensor, observation: Observation) -> Estimate:
        model = self.state_space
        with seeded_everywhere(None, theta.device):
            probe = theta[:1].expand(2, -1)
            state = checked_initial(model, probe)
            event = (len(model.times), *checked_observe(model, probe, state).shape[1:])
            trials = observation.trials(event)
            widths = bandwidth(self.epsilon, self.scale, event, theta.device).reshape(event[0], -1)
            # Only now is the state's size known, and it may be far larger than the data's.
            data_size = widths.numel() + event[0] * state[0].numel()
            size = chunk_size(self, self.num_simulations, data_size, theta.device)
            rows = theta.repeat_interleave(trials.shape[1], 0).split(size)
            series = trials.reshape(-1, *widths.shape).split(size)
            parts = (self._filter(*chunk, widths) for chunk in zip(rows, series, strict=True))
            with simulating(self.num_simulations * trials.shape[:2].numel()):
                by_trial = join_chunks(parts, trials.shape[:2])
        log_likelihood, num_failures, num_steps = (field.sum(1) for field in by_trial)
        used = torch.full_like(num_steps, self.num_simulations * trials.shape[1])
        return Estimate(log_likelihood, used, num_failures.minimum(used), num_steps)

    def _filter(self, theta: Tensor, data: Tensor, widths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Log-likelihoods, failures and steps for θ `(n, parameters)` and data `(n, times, d)`."""
        model, size = self.state_space, self.num_simulations
        seen = ~data.isnan()
        log_widths = (widths.log() * seen).sum(2)
        data_ahead = seen.any(2).flip(1).cumsum(1).flip(1) > 0
        log_likelihood = data.new_zeros(len(data))
        num_failures, num_steps = log_likelihood.long(), log_likelihood.long()

        problems = torch.ones_like(num_steps).cumsum(0) - 1
        live: Tensor | slice = slice(None)
        members = theta.repeat_interleave(size, 0)
        states = checked_initial(model, members)
        for time, (start, end) in enumerate(intervals(model)):
            # A problem leaves the batch once its likelihood is zero, or its data have ended.
            stays = (data_ahead[:, time] & (log_likelihood > -math.inf))[live]
            if not stays.all():
                live, kept = problems[live][stays], stays.repeat_interleave(size)
                members, states = members[kept], states[kept]
                if len(members) == 0:
                    break
            states = checked_transition(model, members, states, start, end)
            predicted = checked_observe(model, members, states).reshape(-1, size, data.shape[2])
            residuals = (predicted - data[live, time, None]) / widths[time]
            step = _make_step(states.unflatten(0, (-1, size)), residuals, seen[live, time])
            states, log_density = self._update(step)
            states = states.flatten(0, 1)
            log_likelihood[live] += log_density - log_widths[live, time]
            num_steps[live] += 1
            if step.valid is not None:
                num_failures[live] += (~step.valid).sum(1)
        return log_likelihood, num_failures, num_steps

    def working_floats(self, num_members: int, data_size: int) -> int:
        return 16 * num_members * math.ceil(data_size / len(self.state_space.times)) + 4 * data_size

    def describe_options(self) -> dict[str, Any]:
        return {"epsilon": self.epsilon, "scale": self.scale.tolist()} | super().describe_options()

    def check_randomness(self, theta: Tensor) -> None:
        rows = theta.repeat(self.num_simulations, 1)
        with seeded_everywhere(None, theta.device), simulating(2 * len(rows)):
            warn_if_repeated(self.state_space(rows), self.state_space(rows))


def _make_step(states: Tensor, residuals: Tensor, seen: Tensor) -> Step:
    residuals = residuals.where(seen[:, None], 0.0)
    if (residuals.sum() + states.sum()).isfinite():  # one quick pass settles the usual case
        return Step(states, residuals, seen, None)
    valid = residuals.isfinite().all(2) & states.isfinite().reshape(*states.shape[:2], -1).all(2)
    return Step(states, residuals.where(valid[..., None], 0.0), seen, valid)


def draw_members(weights: Tensor) -> tuple[Tensor, Tensor]:
    """A resampling, as an index into `(n, M, ...)`."""
    chosen = resample(weights)
    return torch.ones_like(chosen[:, :1]).cumsum(0) - 1, chosen


def log_gaussian_constant(seen: Tensor) -> Tensor:
    """The standard normal's log density at zero, over the values that are seen."""
    return -0.5 * math.log(2 * math.pi) * seen.sum(1).double()
