"""The phases of start-up: draw from the prior, climb, temper, and migrate to what was found."""

from typing import NamedTuple

from .._plan import Setup
from .._target import Points
from ..mcmc._phases import WarmUp
from ..smc import _populations as tempering
from ..smc._populations import FOR_START_UP, Effort, Populations
from ._climbers import FOR_MIGRATION, Climbers, climb, pick_climbers, plant_best_find
from ._earlier import fit_proposal
from ._starts import start_at, start_from_population
from ._stored import find_starts


class Migration(NamedTuple):
    populations: Populations

    def step(self, setup: Setup) -> "Migration | WarmUp":
        moved = _move(setup, self.populations, FOR_MIGRATION)
        return _hand_over(setup, self.populations) if moved is None else Migration(moved)


class Tempering(NamedTuple):
    populations: Populations
    climbers: Climbers

    def step(self, setup: Setup) -> "Tempering | Migration | WarmUp":
        if (moved := _move(setup, self.populations, FOR_START_UP)) is not None:
            return Tempering(moved, self.climbers)
        if self.climbers.rounds == 0 or _ticks_left(setup) < 2:
            return _hand_over(setup, self.populations)
        return Migration(plant_best_find(setup.target, self.populations, self.climbers))


class Climbing(NamedTuple):
    populations: Populations
    climbers: Climbers

    def step(self, setup: Setup) -> "Climbing | Tempering":
        if self.climbers.rounds >= setup.plan.climbing_rounds or _ticks_left(setup) < 2:
            return Tempering(*self)
        return self._replace(climbers=climb(setup.target, self.climbers, self.populations.prior_sd))


class Scouting(NamedTuple):
    pool: Points | None = None  # prior draws so far

    def step(self, setup: Setup) -> "Scouting | Climbing":
        target, size, fewest = setup.target, setup.plan.num_particles, setup.plan.prior_draws
        pool = tempering.draw_from_prior(target, self.pool, (len(target.observation), size))
        if not tempering.pool_suffices(target, pool, size, fewest, _ticks_left(setup)):
            return Scouting(pool)
        populations = tempering.populate(pool, size, FOR_START_UP)
        return Climbing(populations, pick_climbers(populations))


class Launch(NamedTuple):
    """Begin at the user's start, or at one that their simulations show, or else search."""

    def step(self, setup: Setup) -> "WarmUp | Scouting | Climbing":
        start = setup.start
        if start is None and setup.simulations is not None:
            start = find_starts(setup.target, *setup.simulations, setup.num_chains)
        if start is None:
            return Scouting().step(setup)
        if setup.earlier is None:
            return WarmUp.begin(setup, *start_at(setup.target, start))
        proposal = fit_proposal(setup.earlier, len(start), setup.jumps)
        scouts = setup.target.prior.constrain(setup.earlier).expand(len(start), -1, -1)
        return WarmUp.begin(setup, *start_at(setup.target, start, proposal), scouts)


def _ticks_left(setup: Setup) -> float:
    estimates = setup.target.affordable() / len(setup.target.observation) - setup.plan.reserve
    return estimates / setup.plan.num_particles


def _move(setup: Setup, populations: Populations, effort: Effort) -> Populations | None:
    """None once the populations are finished, or start-up has had its share of the budget."""
    ticks_left = _ticks_left(setup)
    effort = effort.hurried(ticks_left)
    if ticks_left < 1 or tempering.is_finished(populations, effort).all():
        return None
    return tempering.advance(setup.target, populations, effort)


def _hand_over(setup: Setup, populations: Populations) -> WarmUp:
    # Short of the last temperature, the particles are wider than the posterior and check nothing.
    scouts = populations.points.theta if (populations.temperature == 1).all() else None
    return WarmUp.begin(setup, *start_from_population(populations.points, setup.num_chains), scouts)
