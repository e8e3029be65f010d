"""Ensemble Kalman inversion on θ itself (Duffield and Singh, 2022): a quick, rough posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._numerics._noise import normal_like
from .._runtime._ambient import insulated
from .._runtime._checks import count, fraction, positive_number
from .._runtime._random import seeded
from .._runtime._warn import warn
from ..estimators._tolerance import as_scale, bandwidth
from ..kalman._moments import moments
from ..kalman._schedules import adaptive_temperature
from ..kalman._step import assimilate
from ..simulation._errors import ErrorLog
from ..simulation._ledger import Ledger
from ..simulation._observation import Observation
from ..simulation._prior import Prior, as_prior
from ..simulation._problem import open_problem
from ..simulation._simulator import as_simulator
from ..simulation._summaries import summarise

_RETRIES = 5
_MEMBERS_PER_SUMMARY = 5
# Below this share of the largest singular value, a direction is rounding.
_RANK_TOLERANCE = 1e-6
_MIN_NOISE_SD = 1e-6
_LOST = (
    "The ensemble left the prior's support: the data are far from anything that the simulator "
    "gives under this prior. Check x_o's units, or widen the prior."
)


@dataclass(frozen=True)
class ParameterInversion:
    """What `invert_parameters` returns.

    Attributes:
        samples: The final ensemble `(M, parameters)`, on the prior's own scale.
        temperatures: The targets visited, rising to 1.
        num_simulations: Simulations run, over all targets and trials.
        num_failures: Those that gave NaN or infinite output.

    Example:
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> result = invert_parameters(simulator, prior, [2.0], num_simulations=200, seed=0)
        >>> result.samples.shape, float(result.temperatures[-1])
        (torch.Size([200, 1]), 1.0)
    """

    samples: Tensor
    temperatures: Tensor
    num_simulations: int
    num_failures: int


@insulated
@torch.no_grad()
def invert_parameters(
    simulator: Callable[..., Any],
    prior: Any,
    x_o: Any,
    *,
    num_simulations: int = 1000,
    summary: Callable[[Tensor], Any] | None = None,
    epsilon: float | None = None,
    scale: Any = None,
    ess_fraction: float = 0.5,
    max_targets: int = 100,
    seed: int | None = None,
) -> ParameterInversion:
    """Move draws from the prior towards the posterior, by Kalman steps in unconstrained space.

    Each target simulates once for each member θ_j, estimates the noise covariance C = Cov(s | θ)
    by linear regression, and assimilates the data with the share h of their weight:

        θ_j += Cov(θ, s) (Cov(s) + (1/h − 1) C)⁻¹ (s_obs − s_j − η_j),  η_j ~ N(0, (1/h − 1) C).

    The result is the posterior, as M grows, only if unconstrained θ and the summaries are jointly
    Gaussian. Otherwise it is an approximation with one mode and no diagnostic, which learns only
    from the summaries' means. Use it as a first look, or to start `sample_posterior`.

    Args:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`.
        prior: As for `sample_posterior`.
        x_o: Shape `(*event)`, or `(trials, *event)` for iid trials, whose summaries are averaged.
            NaN marks a missing value.
        num_simulations: The ensemble's size M. Make it at least ten times the number of summaries.
        summary: A batched function, applied to simulations and data alike.
        epsilon: Adds noise N(0, ε² diag(scale²)) to the simulated summaries, as a Gaussian ABC
            kernel does. A deterministic simulator needs it.
        scale: The unit of each summary, for `epsilon`. None is 1.
        ess_fraction: The share of effective members that each step keeps. Higher takes more steps.
        max_targets: The last target allowed takes all the remaining weight.
        seed: Fixes the result, and leaves the global generators as they were.

    Example:
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> result = invert_parameters(simulator, prior, [2.0], num_simulations=10_000, seed=0)
        >>> round(result.samples.mean().item(), 1), round(result.samples.var().item(), 1)
        (1.0, 0.5)
    """
    prior = as_prior(prior)
    num_members = count(num_simulations, "num_simulations", minimum=2)
    ess_fraction = fraction(ess_fraction, "ess_fraction")
    max_targets = count(max_targets, "max_targets")

    with seeded(seed, prior.device), Ledger() as ledger, ErrorLog() as errors:
        model = _Model(simulator, prior, x_o, summary, epsilon, scale)
        states = prior.unconstrain(prior.sample(num_members))
        temperatures = [states.new_zeros(1)]
        while (reached := temperatures[-1]) < 1:
            # The chance of failure is a factor of the likelihood, and must count only once.
            is_first = len(temperatures) == 1
            states, residuals, valid = _forecast(model, states, 0 if is_first else _RETRIES)
            _check_size(valid, states.shape[1], residuals.shape[1], is_first)
            residuals = _whiten_by_noise(states[valid], residuals[valid])[None]
            following = torch.ones_like(reached)
            if len(temperatures) < max_targets:
                following = adaptive_temperature(residuals, None, reached, ess_fraction)
            temperatures.append(following)
            # The simulations bring one unit of noise with them.
            noise_sd = (1 / (following - reached) - 1).sqrt().clamp(min=_MIN_NOISE_SD)
            origin = torch.zeros_like(residuals[:, 0])
            moved = assimilate(states[valid][None], residuals, origin, origin + noise_sd)[0][0]
            states = _refill(moved, num_members)
        theta, log_density = prior.locate(states)
        samples = _refill(theta[log_density.isfinite()], num_members)
    for problem in errors.problems:
        warn(problem)
    return ParameterInversion(
        samples, torch.cat(temperatures[1:]), ledger.num_simulations, model.num_failures
    )


class _Model:
    """From unconstrained θ to the simulated summaries less the observed ones."""

    def __init__(
        self,
        simulator: Callable[..., Any],
        prior: Prior,
        x_o: Any,
        summary: Callable[[Tensor], Any] | None,
        epsilon: float | None,
        scale: Any,
    ) -> None:
        if epsilon is None and scale is not None:
            raise ValueError("scale is the unit of epsilon. Pass epsilon too, or leave scale out.")
        self.epsilon = None if epsilon is None else positive_number(epsilon, "epsilon")
        self.scale = as_scale(scale)
        problem = open_problem(as_simulator(simulator), prior, x_o, summary)
        self.simulator, self.prior, self.summary = problem.simulator, prior, problem.summary
        self.observed = Observation.of(problem.x_o, device=prior.device)
        self.num_failures = 0

    def residuals(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Residuals `(m, d)`, averaged over the trials, and which members `(m,)` succeeded."""
        simulations = self.simulator(theta)
        trials = self.observed.trials(simulations.shape[1:])[0]
        summaries = self.observed.summaries(self.summary, trials.shape[1:], simulations.dtype)[0]
        if len(trials) > 1:
            others = self.simulator(theta.repeat(len(trials) - 1, 1))
            simulations = torch.cat([simulations, others])
        members, observed, valid, _ = summarise(
            simulations.unflatten(0, (len(trials), -1)), trials, self.summary, summaries
        )
        if self.epsilon is not None:
            widths = bandwidth(self.epsilon, self.scale, observed.shape[1:], theta.device)
            members = members + widths * normal_like(members)
        # Exchangeable trials get equal gains, so only their mean matters.
        residuals = (members - observed[:, None]).flatten(2).nanmean(0)
        residuals = residuals[:, ~observed.flatten(1).isnan().all(0)]
        if valid is None:
            return residuals, torch.ones_like(residuals[:, 0], dtype=torch.bool)
        self.num_failures += int((~valid).sum())
        return residuals, valid.all(0)


def _forecast(model: _Model, states: Tensor, retries: int) -> tuple[Tensor, Tensor, Tensor]:
    """The members that the prior allows, their residuals, and which of them succeeded."""
    theta, log_density = model.prior.locate(states)
    allowed = log_density.isfinite()
    if not allowed.any():
        raise ValueError(_LOST)
    theta = theta[allowed]
    residuals, valid = model.residuals(theta)
    for _ in range(retries):
        failed = (~valid).nonzero()[:, 0]
        if len(failed) == 0:
            break
        residuals[failed], valid[failed] = model.residuals(theta[failed])
    return states[allowed], residuals, valid


def _check_size(valid: Tensor, num_parameters: int, num_summaries: int, is_first: bool) -> None:
    num_valid = int(valid.sum())
    situation = (
        f"{num_valid} of {len(valid)} members gave a finite simulation, for {num_summaries} "
        f"summaries and {num_parameters} parameters"
    )
    remedy = "Raise num_simulations, or use fewer summaries."
    if num_valid <= num_parameters + num_summaries + 1:
        raise ValueError(f"{situation}: too few to estimate the noise. {remedy}")
    if is_first and num_valid < _MEMBERS_PER_SUMMARY * num_summaries:
        warn(f"{situation}: the result will be too narrow. {remedy}")


def _whiten_by_noise(states: Tensor, residuals: Tensor) -> Tensor:
    """Residuals in units in which Cov(s | θ) = I, without constant or repeated summaries."""
    basis, to_basis = _orthonormalise(residuals)
    if basis.shape[1] == 0:
        raise ValueError(
            "Every member gave the same summaries, so they say nothing about theta. Check that "
            "the simulator uses theta, and that the prior covers values that fit the data."
        )
    explaining = _orthonormalise(states)[0]
    noise = basis - explaining @ (explaining.mT @ basis)
    _, sizes, directions = torch.linalg.svd(noise, full_matrices=False)
    if sizes[-1] < _RANK_TOLERANCE:
        raise ValueError(
            "A summary is a function of theta without noise, so the posterior has no width. "
            "Pass epsilon, the standard deviation of the observation noise."
        )
    dof = len(states) - explaining.shape[1] - 1
    return residuals @ (to_basis @ directions.mT * (math.sqrt(dof) / sizes))


def _orthonormalise(values: Tensor) -> tuple[Tensor, Tensor]:
    """An orthonormal basis of the centred columns, and the matrix that maps them to it."""
    anomalies = moments(values[None]).anomalies[0]
    lengths = anomalies.norm(dim=0)
    lengths = lengths.where(lengths > 0, 1.0)
    basis, sizes, directions = torch.linalg.svd(anomalies / lengths, full_matrices=False)
    kept = sizes > _RANK_TOLERANCE * sizes[0]
    return basis[:, kept], directions[kept].mT / sizes[kept] / lengths[:, None]


def _refill(members: Tensor, size: int) -> Tensor:
    """Replace lost members with copies of others. The next step's noise parts them again."""
    if len(members) == 0:
        raise ValueError(_LOST)
    if len(members) == size:
        return members
    shuffled = members[torch.rand_like(members[:, 0]).argsort()]
    return shuffled.repeat(math.ceil(size / len(members)), 1)[:size]
