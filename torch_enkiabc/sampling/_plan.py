"""Share a budget between start-up, warm-up and draws."""

import math
from typing import NamedTuple

from torch import Tensor

from ..simulation._ledger import BudgetTooSmall
from ._target import NOISE_REPEATS, Target

CLIMBING_ROUNDS = 20
_PRIOR_DRAWS = 1000
_ESTIMATES_IN_CLIMBING = 1500
_FEWEST_TICKS, _USUAL_TICKS = 12, 35  # of a tempered population
_ESTIMATES_PER_WARM_UP_STEP = 1.5
_SHARES = (0.35, 0.2, 0.45)  # of what is left once each phase has its least
_REMEDY = "lower the estimator's num_simulations"


class Plan(NamedTuple):
    num_particles: int  # in start-up
    prior_draws: int
    climbing_rounds: int
    warmup_steps: int
    reserve: int  # estimates for each observation that start-up must leave


class Setup(NamedTuple):
    """What every step of a run may depend on, besides its own state."""

    target: Target
    plan: Plan
    num_chains: int  # or populations
    jumps: bool = True
    start: Tensor | None = None  # (observations, chains, size), unconstrained
    simulations: tuple[Tensor, Tensor] | None = None
    earlier: Tensor | None = None  # (n, size), unconstrained: the draws of an earlier run


def full_plan(size: int, warmup_steps: int | None = None) -> Plan:
    """Without a budget, for `size` unconstrained parameters."""
    steps = max(500, 100 * size) if warmup_steps is None else warmup_steps
    return Plan(max(128, 24 * size), _PRIOR_DRAWS, CLIMBING_ROUNDS, steps, 0)


def plan_chains(setup: Setup, num_samples: int, is_warm_up_fixed: bool) -> Plan:
    """Shrink `setup.plan` to the budget, or refuse the budget."""
    target, full, chains = setup.target, setup.plan, setup.num_chains
    size, per_step = target.prior.unconstrained_size, _ESTIMATES_PER_WARM_UP_STEP * chains
    fewest_particles = max(32, 8 * size)
    usual = _PRIOR_DRAWS + _ESTIMATES_IN_CLIMBING + _USUAL_TICKS * full.num_particles
    search = _FEWEST_TICKS * fewest_particles, usual
    if setup.start is not None:
        search = (chains + 6 * (2 * size + 1),) * 2
    steps = full.warmup_steps if is_warm_up_fixed else max(40, 10 * size)
    draws = 10 if is_warm_up_fixed and setup.start is not None else 50
    least = [search[0], per_step * steps, chains * max(10, min(draws, num_samples))]
    most = [search[1], per_step * full.warmup_steps, chains * max(10, num_samples)]
    overhead = NOISE_REPEATS + 2 * chains + 7  # for the probes
    total = _require(target, sum(least) + overhead, "for start-up, warm-up and a few draws")
    for_search, for_warm_up, for_draws = _share(total - overhead, least, most)
    rounds = int(CLIMBING_ROUNDS * for_search / usual)
    return Plan(
        int(min(full.num_particles, max(fewest_particles, for_search / 30))),
        int(min(_PRIOR_DRAWS, for_search / 6)),
        rounds if rounds >= CLIMBING_ROUNDS / 4 else 0,
        round(for_warm_up / per_step),
        int(overhead + for_warm_up + max(least[2], min(for_draws, 0.3 * total))),
    )


def plan_populations(setup: Setup) -> None:
    """The particles are the draws, so only the tempering can shrink. It does so as it goes."""
    per_tick = setup.num_chains * setup.plan.num_particles
    _require(setup.target, _FEWEST_TICKS * per_tick + 2 * NOISE_REPEATS, "to temper the particles")


def _require(target: Target, num_estimates: float, purpose: str) -> float:
    """The estimates that each observation can have."""
    groups = len(target.observation)
    if target.affordable() < groups * num_estimates:
        needed = target.ledger.num_simulations + groups * math.ceil(num_estimates + 2) * target.cost
        raise BudgetTooSmall.needing(needed, purpose, _REMEDY)
    return target.affordable() / groups


def _share(total: float, least: list[float], most: list[float]) -> list[float]:
    """What one phase does not want goes to the others."""
    given = list(least)
    for _ in _SHARES:
        weights = [w * (now < limit) for w, now, limit in zip(_SHARES, given, most, strict=True)]
        unit = (total - sum(given)) / (sum(weights) or 1)
        given = [min(m, g + w * unit) for g, w, m in zip(given, weights, most, strict=True)]
    return given
