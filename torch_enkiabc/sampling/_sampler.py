"""Drive a sampler tick by tick: collect its draws, show progress, and stop at a budget."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import as_tensor, count, require_memory
from .._random import derive_seed, resolve_seed, seeded
from ..estimators._base import LikelihoodEstimator
from ._kernel import BatchedKernel, State, grow_populations, measure_noise, populations_are_finished
from ._prior import as_prior
from ._progress import ProgressBars
from ._run import PosteriorRun, pool_evidence
from ._startup import share_unvisited
from ._target import Target
from ._tempering import FOR_POSTERIOR


class Snapshot(NamedTuple):
    """A sampler between two ticks."""

    state: State = State()
    num_simulations: int = 0
    seconds: float = 0.0


class Draws(NamedTuple):
    """Leading shape `(groups, chains, capacity)`; the state says how many are filled."""

    theta: Tensor
    log_likelihood: Tensor
    accepted: Tensor


class BaseSampler(ABC):
    def __init__(self, target: Target, seed: int | None, progress: bool) -> None:
        self.target, self.seed, self.progress = target, resolve_seed(seed), progress
        self.names: Sequence[str] = target.prior.names
        self.snapshot = Snapshot()
        self.draws: Draws | None = None

    def advance(self, num_samples: int, after_tick: Callable[[], None] | None = None) -> None:
        """Work until there are `num_samples` draws. After any exception, it can be called again."""
        self.target.num_simulations = self.snapshot.num_simulations
        started = time.perf_counter() - self.snapshot.seconds
        self._reserve(num_samples)
        with ProgressBars() as bar:
            while not self._is_finished(num_samples):
                state = self._tick(self.snapshot.state)
                seconds = time.perf_counter() - started
                self.snapshot = Snapshot(state, self.target.num_simulations, seconds)
                if self.progress:
                    bar.show(state, *self._position(num_samples))
                if after_tick is not None and not self._is_finished(num_samples):
                    after_tick()

    def run(self, num_samples: int) -> list[PosteriorRun]:
        """One run for each observation. Asking again for more draws extends them."""
        self.advance(num_samples)
        return self.results(num_samples)

    @abstractmethod
    def results(self, num_samples: int | None = None) -> list[PosteriorRun]:
        """Up to `num_samples` of the draws so far; an empty list if there are none."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The sampler's options that shape the draws, as JSON values."""

    @abstractmethod
    def _reserve(self, num_samples: int) -> None: ...

    @abstractmethod
    def _is_finished(self, num_samples: int) -> bool: ...

    @abstractmethod
    def _tick(self, state: State) -> State: ...

    def _position(self, num_samples: int) -> tuple[str, int, int | None]:
        """The phase, the work done in it, and its total if known."""
        return "Tempering", self.snapshot.state.ticks, None

    def _result(self, group: int, **fields: Any) -> PosteriorRun:
        noise = self.snapshot.state.noise
        return PosteriorRun(
            names=tuple(self.names),
            x_o=self.target.observations[group].clone(),
            log_likelihood_sd=math.nan if noise is None else float(noise[group]),
            num_simulations=self.snapshot.num_simulations // len(self.target.observations),
            seconds=self.snapshot.seconds,
            **fields,
        )

    def _require_room(self, num_points: int, copies: int) -> None:
        prior = self.target.prior
        require_memory(
            num_points * copies * (8 * prior.size + 9),
            f"Holding {num_points:,} draws of {prior.size:,} parameters",
            "Lower num_samples, warmup_steps or num_chains.",
        )


class Sampler(BaseSampler):
    """Pseudo-marginal chains for each of `observations`, all in one simulator batch."""

    def __init__(
        self,
        estimator: LikelihoodEstimator,
        prior: Any,
        observations: Tensor,
        *,
        num_chains: int = 4,
        warmup_steps: int | None = None,
        initial_theta: Any = None,
        proposal: str = "mixture",
        seed: int | None = None,
        progress: bool = False,
    ) -> None:
        super().__init__(Target(estimator, as_prior(prior), observations.double()), seed, progress)
        if warmup_steps is None:
            warmup_steps = max(500, 100 * self.target.prior.unconstrained_size)
        self.warmup_steps = count(warmup_steps, "warmup_steps", minimum=0)
        self._proposal, self._initial_theta = proposal, initial_theta
        self._kernel = BatchedKernel(self.target, num_chains, initial_theta, proposal, self.seed)
        self._kernel._warmup_steps = self.warmup_steps

    def settings(self) -> dict[str, Any]:
        prior, start = self.target.prior, self._initial_theta
        if start is not None:
            start = (
                as_tensor(start, "initial_theta").to(prior.dtype).reshape(-1, prior.size).tolist()
            )
        return {
            "method": "mcmc",
            "num_chains": self._kernel._num_chains,
            "warmup_steps": self.warmup_steps,
            "proposal": self._proposal,
            "initial_theta": start,
        }

    @property
    def _num_draws(self) -> int:
        return max(0, self.snapshot.state.steps - self.warmup_steps)

    def _reserve(self, num_samples: int) -> None:
        prior, filled = self.target.prior, self._num_draws
        shape = len(self.target.observations), self._kernel._num_chains, max(num_samples, filled)
        self._require_room(shape[0] * shape[1] * (shape[2] + self.warmup_steps), copies=2)
        draws = Draws(
            torch.empty(*shape, prior.size, dtype=prior.dtype, device=prior.device),
            torch.empty(shape, dtype=torch.float64, device=prior.device),
            torch.empty(shape, dtype=torch.bool, device=prior.device),
        )
        for new, old in zip(draws, self.draws or (), strict=False):
            new[:, :, :filled] = old[:, :, :filled]
        self.draws = draws

    def _is_finished(self, num_samples: int) -> bool:
        return self._num_draws >= num_samples

    def _tick(self, state: State) -> State:
        self._kernel._state, self._kernel._seed = state, self.seed
        self._kernel._tick()
        state = self._kernel._state
        if (index := state.steps - self.warmup_steps - 1) >= 0:
            assert self.draws and state.points and state.accepted is not None
            draw = state.points.theta, state.points.log_likelihood, state.accepted
            for column, value in zip(self.draws, draw, strict=True):
                column[:, :, index] = value
        return state

    def _position(self, num_samples: int) -> tuple[str, int, int | None]:
        state = self.snapshot.state
        if state.points is None:
            return "Start-up", state.ticks, None
        if state.steps <= self.warmup_steps:
            return "Warm-up", state.steps, self.warmup_steps
        return "Sampling", self._num_draws, num_samples

    def results(self, num_samples: int | None = None) -> list[PosteriorRun]:
        length = min(self._num_draws, num_samples or self._num_draws)
        if length == 0 or self.draws is None:
            return []
        scouts = self.snapshot.state.scouts
        theta, log_likelihood, accepted = (column[:, :, :length] for column in self.draws)
        return [
            self._result(
                group,
                method="mcmc",
                samples=theta[group].clone(),
                log_likelihood=log_likelihood[group].clone(),
                acceptance_rate=accepted[group].double().mean(1),
                _unvisited=(
                    0.0
                    if scouts is None
                    else share_unvisited(scouts[group], theta[group].flatten(0, 1))
                ),
            )
            for group in range(len(theta))
        ]


class PopulationSampler(BaseSampler):
    """Independent tempered populations for one observation."""

    def __init__(
        self, target: Target, shape: tuple[int, int], seed: int | None, progress: bool
    ) -> None:
        super().__init__(target, seed, progress)
        self._shape = shape
        smallest = 4 * target.prior.unconstrained_size + 4
        if shape[1] < smallest:
            raise ValueError(
                f'With method="smc", num_samples is the number of particles, and must be at least '
                f"{smallest} for this prior."
            )

    def settings(self) -> dict[str, Any]:
        return {"method": "smc", "num_chains": self._shape[0], "num_samples": self._shape[1]}

    def _reserve(self, num_samples: int) -> None:
        self._require_room(math.prod(self._shape), copies=16)

    def _is_finished(self, num_samples: int) -> bool:
        return self.snapshot.state.noise is not None

    def _tick(self, state: State) -> State:
        with seeded(derive_seed(self.seed, state.ticks), self.target.prior.device):
            if state.populations and populations_are_finished(state, FOR_POSTERIOR):
                self.target.check_randomness(state.populations.points.theta[0, 0])
                z = state.populations.points.z.flatten(0, 1)
                state = state._replace(noise=measure_noise(self.target, z[None, :: len(z) // 4]))
            else:
                state = grow_populations(self.target, state, self._shape, FOR_POSTERIOR)
        return state._replace(ticks=state.ticks + 1)

    def results(self, num_samples: int | None = None) -> list[PosteriorRun]:
        populations = self.snapshot.state.populations
        if populations is None or self.snapshot.state.noise is None:
            return []
        log_evidence, standard_error = pool_evidence(populations.log_evidence)
        run = self._result(
            0,
            method="smc",
            samples=populations.points.theta,
            log_likelihood=populations.points.log_likelihood,
            acceptance_rate=populations.acceptance_rate,
            log_evidence=log_evidence,
            log_evidence_se=standard_error,
        )
        return [run]
