"""An SMC sampler for E[exp(−misfit(u))] with u ~ N(0, I), for n problems at once.

Each problem has two populations of M particles. The first, the pilot, makes every adaptive
choice. The second never influences one, so its estimate is unbiased.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._numerics._noise import normal_like
from .._numerics._weights import next_temperature, resample
from ..kalman._moments import covariance_root, moments

_ACCEPTANCE_RATE = 0.3
# With fewer particles than this for each input, a fitted Gaussian is worse than none.
_PARTICLES_PER_INPUT = 5
_JITTER = 1e-20


class MoveOptions(NamedTuple):
    num_moves: int
    ess_fraction: float
    max_targets: int


class _Particles(NamedTuple):
    """The problems that are still running."""

    rows: Tensor  # (n,), their places in the batch
    inputs: Tensor  # (n, 2, M, k)
    misfit: Tensor  # (n, 2, M), infinite for a failure
    temperature: Tensor  # (n,)
    step_sizes: Tensor  # (n, 2), about the prior and about the fitted Gaussian


class _Gaussian(NamedTuple):
    mean: Tensor  # (n, 1, 1, k)
    lower: Tensor  # (n, 1, k, k)
    inverse: Tensor


def log_mean_kernel(
    misfit_at: Callable[[Tensor, Tensor], Tensor],
    inputs: Tensor,
    misfit: Tensor,
    settings: MoveOptions,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The log estimate, and the numbers of simulations, failures and targets, each `(n,)`.

    Args:
        misfit_at: From some problems' indices `(m,)` and their inputs `(m, 2M, k)` to misfits
            `(m, 2M)`, which are NaN for a failure.
        inputs: Standard normal draws, `(n, 2M, k)`.
        misfit: Theirs, `(n, 2M)`.
        settings: The estimator's options.
    """
    n, num_particles, size = len(inputs), inputs.shape[1] // 2, inputs.shape[2]
    log_mean = misfit.new_zeros(n)
    num_failures = misfit.isnan().sum(1)
    num_targets = torch.zeros_like(num_failures)

    def evaluate(rows: Tensor, proposed: Tensor) -> Tensor:
        values = misfit_at(rows, proposed.flatten(1, 2))
        num_failures.index_add_(0, rows, values.isnan().sum(1))
        return _by_population(values)

    particles = _Particles(
        torch.ones_like(num_targets).cumsum(0) - 1,
        inputs.unflatten(1, (2, -1)),
        _by_population(misfit),
        misfit.new_zeros(n),
        misfit.new_full((n, 2), 0.5),
    )
    can_fit = num_particles >= _PARTICLES_PER_INPUT * size
    for target in range(1, settings.max_targets + 1):
        temperature = torch.ones_like(particles.temperature)
        if target < settings.max_targets:
            temperature = _next_temperature(particles, settings.ess_fraction)
        log_weights = (particles.temperature - temperature)[:, None, None] * particles.misfit
        log_means = log_weights.logsumexp(2) - math.log(num_particles)
        log_mean.index_add_(0, particles.rows, log_means[:, 1])
        num_targets[particles.rows] = target
        particles = particles._replace(temperature=temperature)
        running = (temperature < 1) & log_means.isfinite().all(1)
        if not running.all():
            if not running.any():
                break
            particles = _Particles(*(part[running] for part in particles))
            log_weights = log_weights[running]

        particles = _resample(particles, log_weights)
        fitted = _fit_pilot(particles) if can_fit else None
        for move in range(settings.num_moves):
            about_fit = (target * settings.num_moves + move) % 2 == 1
            particles = _move(particles, fitted if about_fit else None, evaluate)
    num_simulations = 2 * num_particles * (1 + (num_targets - 1) * settings.num_moves)
    return log_mean, num_simulations, num_failures, num_targets


def _by_population(misfit: Tensor) -> Tensor:
    return misfit.nan_to_num(math.inf, math.inf).unflatten(1, (2, -1))


def _next_temperature(particles: _Particles, ess_fraction: float) -> Tensor:
    return next_temperature(-particles.misfit[:, 0], particles.temperature, ess_fraction)


def _resample(particles: _Particles, log_weights: Tensor) -> _Particles:
    """Within each population."""
    parents = resample(log_weights.softmax(2).flatten(0, 1)).view_as(log_weights)
    return particles._replace(
        inputs=particles.inputs.take_along_dim(parents[..., None], 2),
        misfit=particles.misfit.gather(2, parents),
    )


def _fit_pilot(particles: _Particles) -> _Gaussian:
    fit = moments(particles.inputs[:, 0])
    root = covariance_root(fit, torch.full_like(particles.temperature, _JITTER))
    return _Gaussian(fit.mean[:, None], root.lower[:, None], root.inverse[:, None])


def _move(
    particles: _Particles, fitted: _Gaussian | None, evaluate: Callable[[Tensor, Tensor], Tensor]
) -> _Particles:
    """One Metropolis move, with a Crank–Nicolson proposal that keeps `fitted`, or the prior."""
    kind = int(fitted is not None)
    step = particles.step_sizes[:, kind, None, None, None]
    inputs = particles.inputs
    white = inputs if fitted is None else (inputs - fitted.mean) @ fitted.inverse.mT
    moved = (1 - step.square()).sqrt() * white + step * normal_like(white)
    proposed = moved if fitted is None else fitted.mean + moved @ fitted.lower.mT

    misfit = evaluate(particles.rows, proposed)
    log_ratio = particles.temperature[:, None, None] * (particles.misfit - misfit)
    if fitted is not None:
        log_ratio += 0.5 * (inputs**2 - proposed**2 + moved**2 - white**2).sum(3)
    accepted = torch.rand_like(log_ratio).log() < log_ratio

    step_sizes = particles.step_sizes.clone()
    step_sizes[:, kind] *= (2 * (accepted[:, 0].double().mean(1) - _ACCEPTANCE_RATE)).exp()
    return particles._replace(
        inputs=proposed.where(accepted[..., None], inputs),
        misfit=misfit.where(accepted, particles.misfit),
        step_sizes=step_sizes.clamp(max=1),
    )
