"""The pseudo-marginal kernel: start-up, warm-up and sampling, one resumable tick at a time."""

import math
import multiprocessing
import os
import warnings
from collections import OrderedDict
from typing import Any, NamedTuple

from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from .._checks import as_observation, choice, count
from .._random import derive_seed, resolve_seed, seeded
from ..estimators._base import LikelihoodEstimator
from . import _climbers as climbing
from . import _tempering as tempering
from ._adaptation import Adaptation, initial_adaptation, warm_up
from ._advice import STUCK_ACCEPTANCE, ConvergenceWarning, remedy
from ._metropolis import Proposal, Stretch, jumps_per_walk, run_cycle
from ._prior import as_prior
from ._startup import as_start, start_at, start_from_population
from ._target import Points, Target

_NOISE_REPEATS = 32


class State(NamedTuple):
    """All that the next tick depends on. A field is None outside its phase."""

    ticks: int = 0
    steps: int = 0  # of the chains, warm-up included
    pool: Points | None = None
    populations: tempering.Populations | None = None
    climbers: climbing.Climbers | None = None
    points: Points | None = None
    proposal: Proposal | None = None
    adaptation: Adaptation | None = None
    ahead: Stretch | None = None  # the cycle of steps that is being handed out
    accepted: Tensor | None = None  # in the last step
    scouts: Tensor | None = None  # θ of the start-up population, to check the chains against
    noise: Tensor | None = None  # (groups,): SD of the log-likelihood estimate


def grow_populations(
    target: Target, state: State, shape: tuple[int, int], effort: tempering.Effort
) -> State:
    """One tick of tempered SMC."""
    if state.populations is not None:
        return state._replace(populations=tempering.advance(target, state.populations, effort))
    pool = tempering.draw_from_prior(target, state.pool, shape)
    if not tempering.pool_suffices(target, pool, shape[1], effort):
        return state._replace(pool=pool)
    return state._replace(pool=None, populations=tempering.populate(pool, shape[1], effort))


def populations_are_finished(state: State, effort: tempering.Effort) -> bool:
    if state.populations is None:
        return False
    return bool(tempering.is_finished(state.populations, effort).all())


def _search(target: Target, state: State) -> State:
    """One tick of start-up: draw from the prior, climb, temper, plant a find, or migrate to it."""
    shape = len(target.observations), max(128, 24 * target.prior.unconstrained_size)
    populations = state.populations
    if populations is None:
        return grow_populations(target, state, shape, tempering.FOR_START_UP)
    climbers = state.climbers or climbing.pick_climbers(populations)
    if climbers.rounds < climbing.NUM_ROUNDS:
        return state._replace(climbers=climbing.climb(target, climbers, populations.prior_sd))
    if climbers.rounds > climbing.NUM_ROUNDS:
        return grow_populations(target, state, shape, climbing.FOR_MIGRATION)
    if not populations_are_finished(state, tempering.FOR_START_UP):
        return grow_populations(target, state, shape, tempering.FOR_START_UP)
    return state._replace(
        populations=climbing.plant_best_find(target, populations, climbers),
        climbers=climbers._replace(rounds=climbers.rounds + 1),
    )


def _search_is_finished(state: State) -> bool:
    is_planted = state.climbers is not None and bool(state.climbers.rounds > climbing.NUM_ROUNDS)
    return is_planted and populations_are_finished(state, climbing.FOR_MIGRATION)


def measure_noise(target: Target, z: Tensor) -> Tensor:
    """The SD of the log-likelihood estimate, pooled over each group's points."""
    repeats = max(2, math.ceil(_NOISE_REPEATS / z.shape[1]))
    values = target.evaluate(z.repeat_interleave(repeats, 1)).log_likelihood
    variance = values.unflatten(1, (-1, repeats)).var(-1).mean(1)
    return variance.sqrt().nan_to_num(math.inf, math.inf)


class BatchedKernel(MCMCKernel):
    """Chains for each of a target's observations, all in one batch."""

    def __init__(
        self, target: Target, num_chains: int, initial_theta: Any, proposal: str, seed: int | None
    ) -> None:
        super().__init__()
        self._target = target
        self._num_chains = count(num_chains, "num_chains")
        self._jumps = choice(proposal, "proposal", ("mixture", "random_walk")) == "mixture"
        self._seed = resolve_seed(seed)
        self._set_start(initial_theta)
        self._warmup_steps = 0
        self._state = State()

    def _set_start(self, initial_theta: Any) -> None:
        shape = len(self._target.observations), self._num_chains
        has_start = initial_theta is not None
        self._start = as_start(initial_theta, self._target.prior, *shape) if has_start else None

    def _tick(self) -> None:
        """Do one unit of work. The state changes at once or not at all."""
        state = self._state
        if state.ahead is None:
            with seeded(derive_seed(self._seed, state.ticks), self._target.prior.device):
                state = self._transition(state)
        if state.ahead is not None:
            state = self._next_step(state, state.ahead)
        self._state = state._replace(ticks=state.ticks + 1)

    def _transition(self, state: State) -> State:
        target, points, proposal = self._target, state.points, state.proposal
        if points is None or proposal is None:
            return self._start_up(state)
        if state.adaptation is not None and state.steps < self._warmup_steps:
            points, proposal, adaptation, accepted = warm_up(
                target, points, proposal, state.adaptation, state.steps, self._jumps
            )
            return state._replace(
                steps=state.steps + 1,
                points=points,
                proposal=proposal,
                adaptation=adaptation,
                accepted=accepted,
            )
        if state.noise is None:
            state = state._replace(noise=measure_noise(target, points.z), adaptation=None)
        return state._replace(ahead=run_cycle(target, points, proposal, jumps_per_walk(proposal)))

    def _next_step(self, state: State, ahead: Stretch) -> State:
        length = ahead.accepted.shape[2]
        index = (state.steps - self._warmup_steps) % length
        return state._replace(
            steps=state.steps + 1,
            points=Points(*(field.select(2, index) for field in ahead.points)),
            accepted=ahead.accepted.select(2, index),
            ahead=ahead if index + 1 < length else None,
        )

    def _start_up(self, state: State) -> State:
        scouts = None
        if self._start is not None:
            points, proposal = start_at(self._target, self._start)
        elif state.populations and _search_is_finished(state):
            points, proposal = start_from_population(state.populations.points, self._num_chains)
            scouts = state.populations.points.theta
        else:
            return _search(self._target, state)
        self._target.check_randomness(points.theta[0, 0])
        adaptation = initial_adaptation(points, self._warmup_steps)
        return State(points=points, proposal=proposal, adaptation=adaptation, scouts=scouts)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Take one step. `params` is ignored: the kernel holds the point and its estimate."""
        self._tick()
        return self._params()

    def _params(self) -> dict[str, Tensor]:
        assert self._state.points is not None
        return {"theta": self._state.points.theta}


class PseudoMarginalKernel(BatchedKernel):
    """Pseudo-marginal Metropolis–Hastings, as a kernel for `pyro.infer.MCMC`.

    A point keeps the likelihood estimate L̂ with which it was accepted, so the chain's target is
    prior × E[L̂], however noisy L̂ is. The kernel moves in unconstrained space and adapts during
    warm-up only. Its one site, `"theta"`, is on the prior's own scale.

    Args:
        estimator: The likelihood estimator.
        prior: As in `sample_posterior`.
        x_o: The data, `(*event)` or `(trials, *event)`.
        num_chains: Chains that share each simulator call, which is faster than Pyro's own
            `num_chains`. With more than one, the site has shape `(chains, parameters)`.
        initial_theta: `(parameters,)` or `(chains, parameters)`. With None, a tempered
            population finds the posterior first.
        proposal: As in `sample_posterior`.
        seed: Fixes the draws of this kernel's successive runs. With None, each run draws a seed
            from torch's global generator.

    Example:
        >>> import torch
        >>> from pyro.infer import MCMC
        >>> from torch_enkiabc import IEnKIABC
        >>> estimator = IEnKIABC(lambda theta: theta + torch.randn_like(theta), epsilon=0.1)
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> kernel = PseudoMarginalKernel(estimator, prior, [1.0], initial_theta=[0.0], seed=0)
        >>> mcmc = MCMC(kernel, num_samples=50, warmup_steps=50, disable_progbar=True)
        >>> mcmc.run()
        >>> mcmc.get_samples()["theta"].shape
        torch.Size([50, 1])
    """

    def __init__(
        self,
        estimator: LikelihoodEstimator,
        prior: Any,
        x_o: Any,
        *,
        num_chains: int = 1,
        initial_theta: Any = None,
        proposal: str = "mixture",
        seed: int | None = None,
    ) -> None:
        target = Target(estimator, as_prior(prior), as_observation(x_o)[None])
        super().__init__(target, num_chains, initial_theta, proposal, seed)
        self.transforms: dict[str, Any] = {}
        self._is_seeded, self._first_seed, self._process = seed is not None, self._seed, os.getpid()
        self._num_runs = self._num_accepted = 0

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """The chains' position once `setup` has run. Setting it sets the start."""
        return None if self._state.points is None else self._params()

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        if set(params) != {"theta"}:
            raise ValueError(f"initial_params must have the one key 'theta', not {list(params)}.")
        self._set_start(params["theta"])

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Begin a run: find the start, and the first proposal."""
        self._warmup_steps = count(warmup_steps, "warmup_steps", minimum=0)
        self._seed = self._seed_for_run()
        self._state, self._num_accepted = State(), 0
        self._target.num_simulations = self._target.num_failures = 0
        while self._state.points is None:
            self._tick()

    def _seed_for_run(self) -> int:
        self._num_runs += 1
        if os.getpid() != self._process:  # Pyro's workers hold equal copies of this kernel
            return derive_seed(self._first_seed, multiprocessing.current_process().name)
        if self._is_seeded:
            return derive_seed(self._first_seed, "run", self._num_runs)
        return resolve_seed(None)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Take one step. `params` is ignored: the kernel holds the point and its estimate."""
        if self._state.points is None:
            raise RuntimeError("Call setup(warmup_steps) first, or run the kernel under MCMC.")
        params = super().sample(params)
        if self._state.steps == self._warmup_steps + 1:
            self._num_accepted = 0
        assert self._state.accepted is not None
        self._num_accepted += int(self._state.accepted.sum())
        return params

    def _params(self) -> dict[str, Tensor]:
        theta = super()._params()["theta"][0]
        return {"theta": theta if self._num_chains > 1 else theta[0]}

    def _acceptance_rate(self) -> float:
        steps = self._state.steps
        counted = steps - self._warmup_steps if steps > self._warmup_steps else steps
        return self._num_accepted / max(1, counted * self._num_chains)

    def logging(self) -> OrderedDict[str, str]:
        """What Pyro's progress bar shows."""
        return OrderedDict(acceptance=f"{self._acceptance_rate():.3f}")

    def diagnostics(self) -> dict[str, float]:
        """Acceptance, noise and cost. Pyro asks when a chain ends; a stuck one gets a warning."""
        rate = self._acceptance_rate()
        noise = math.nan if self._state.noise is None else float(self._state.noise)
        if rate < STUCK_ACCEPTANCE and self._state.steps > self._warmup_steps:
            message = f"The chain is stuck: it accepted {rate:.1%} of its steps. {remedy(noise)}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return {
            "acceptance rate": rate,
            "log-likelihood SD": noise,
            "simulations": self._target.num_simulations,
        }
