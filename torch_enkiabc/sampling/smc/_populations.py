"""Tempered pseudo-marginal SMC, from the prior to the posterior, for many populations at once.

A particle keeps its likelihood estimate L̂, and the target at temperature β is prior × L̂^β. At
β = 1 that is the pseudo-marginal target, and the weights' running product is its evidence.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics._gaussian import robust_sd
from ..._numerics._weights import next_temperature, resample
from .._target import Points, Target, choose
from ..mcmc._metropolis import accept_or_reject
from ._moves import choose_moves

_DRAWS_BEFORE_GIVING_UP = 500
_MAX_PRIOR_BATCHES = 40


class Effort(NamedTuple):
    ess_fraction: float  # that each rise in temperature leaves
    travel: float  # of the mean particle at each temperature; an independent draw counts one
    max_moves: int  # at each temperature

    def hurried(self, ticks_left: float) -> "Effort":
        """Fewer moves at each temperature, as a budget nears its end."""
        return self._replace(max_moves=int(max(1, min(self.max_moves, ticks_left / 6))))


FOR_START_UP = Effort(ess_fraction=0.5, travel=0.7, max_moves=7)
FOR_POSTERIOR = Effort(ess_fraction=0.7, travel=1.5, max_moves=30)


class Populations(NamedTuple):
    points: Points  # (populations, particles); relatives are neighbours
    prior_sd: Tensor  # (populations, 1, size), in unconstrained space
    temperature: Tensor  # (populations,), as are the rest
    log_evidence: Tensor
    travel: Tensor  # at this temperature
    moves: Tensor
    acceptance_rate: Tensor  # over those moves


def draw_from_prior(target: Target, pool: Points | None, shape: tuple[int, int]) -> Points:
    """Add one batch of prior draws to each population's pool."""
    theta = target.prior.sample(math.prod(shape)).unflatten(0, shape)
    batch = target.evaluate(target.prior.unconstrain(theta))
    if pool is None:
        return batch
    return Points(*(torch.cat(pair, 1) for pair in zip(pool, batch, strict=True)))


def pool_suffices(
    target: Target, pool: Points, num_particles: int, prior_draws: int, ticks_left: float
) -> bool:
    """Whether enough draws have a likelihood above zero. Raises if none ever will."""
    num_draws = pool.z.shape[1]
    num_alive = int(pool.log_likelihood.isfinite().sum(1).min())
    # Without failures the kernel is only narrow, and more draws may find it.
    patience = _DRAWS_BEFORE_GIVING_UP * (1 if target.num_failures else 4)
    if num_alive == 0 and num_draws >= patience:
        raise target.explain_zero_likelihood(
            f"at all {num_draws:,} draws from the prior", "narrow the prior or pass initial_theta"
        )
    if num_alive == 0 or num_draws < prior_draws:
        return False
    if num_draws >= ticks_left * num_particles:  # half of the budget is gone
        return True
    return num_alive >= num_particles / 4 or num_draws >= _MAX_PRIOR_BATCHES * num_particles


def populate(pool: Points, num_particles: int, effort: Effort) -> Populations:
    """Take the first step in temperature, from a pool that may exceed the population."""
    zeros = torch.zeros_like(pool.log_prior[:, 0])
    prior_sd = robust_sd(pool.z.flatten(0, 1)).expand(len(zeros), 1, -1)
    everyone = Populations(pool, prior_sd, *[zeros] * 5)
    return _reweight(everyone, num_particles, effort)


def is_finished(populations: Populations, effort: Effort) -> Tensor:
    return _has_mixed(populations, effort) & (populations.temperature == 1)


def advance(target: Target, populations: Populations, effort: Effort) -> Populations:
    """Raise the temperature of the populations that have mixed, and move every particle once."""
    active = ~is_finished(populations, effort)
    ready = active & _has_mixed(populations, effort)
    if ready.any():
        warmer = _reweight(populations, populations.points.z.shape[1], effort)
        populations = choose(ready, warmer, populations)

    points, moves = populations.points, populations.moves
    z, log_correction, worth = choose_moves(points.z, populations.prior_sd, moves % 2 == 0)
    proposed = target.evaluate(z, active[:, None].expand_as(points.log_prior))
    points, accepted = accept_or_reject(
        points, proposed, log_correction, populations.temperature[:, None]
    )
    rate = (populations.acceptance_rate * moves + accepted.double().mean(1)) / (moves + 1)
    moved = populations._replace(
        points=points,
        travel=populations.travel + (worth * accepted).mean(1),
        moves=moves + 1,
        acceptance_rate=rate,
    )
    return choose(active, moved, populations)


def _has_mixed(populations: Populations, effort: Effort) -> Tensor:
    return (populations.travel >= effort.travel) | (populations.moves >= effort.max_moves)


def _reweight(populations: Populations, num_particles: int, effort: Effort) -> Populations:
    """Raise the temperature as far as the effective sample size allows, and resample."""
    log_likelihood, before = populations.points.log_likelihood, populations.temperature
    temperature = next_temperature(log_likelihood, before, effort.ess_fraction, num_particles)
    log_weights = (temperature - before)[:, None] * log_likelihood
    log_mean = log_weights.logsumexp(1) - math.log(log_weights.shape[1])
    return Populations(
        populations.points.take(resample(log_weights.softmax(1), num_particles)),
        populations.prior_sd,
        temperature,
        populations.log_evidence + log_mean,
        *[torch.zeros_like(before)] * 3,
    )
