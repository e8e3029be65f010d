"""The phases of SMC: draw from the prior, temper, and measure the noise at the end."""

from typing import NamedTuple

from torch import Tensor

from .._plan import Setup
from .._target import NOISE_REPEATS, Points
from . import _populations as tempering

_HURRIED_TICKS = 12  # with fewer left, no temperature gets more than one move
_ANY_ESS = 1e-12


class Tempered(NamedTuple):
    populations: tempering.Populations
    noise: Tensor  # (observations,): SD of the log-likelihood estimate
    was_hurried: bool


class Annealing(NamedTuple):
    populations: tempering.Populations

    def step(self, setup: Setup) -> "Annealing | Tempered":
        target, ticks_left = setup.target, _ticks_left(setup)
        effort = tempering.FOR_POSTERIOR.hurried(ticks_left)
        if ticks_left < 2:
            effort = effort._replace(ess_fraction=_ANY_ESS)
        if not tempering.is_finished(self.populations, effort).all():
            return Annealing(tempering.advance(target, self.populations, effort))
        points = self.populations.points
        target.check_randomness(points.theta[0, 0])
        z = points.z.reshape(len(target.observation), -1, points.z.shape[-1])
        noise = target.measure_noise(z[:, :: z.shape[1] // 4])
        mixed = tempering.is_finished(self.populations, tempering.FOR_POSTERIOR).all()
        return Tempered(self.populations, noise, ticks_left < _HURRIED_TICKS and not mixed)


class Seeding(NamedTuple):
    pool: Points | None = None  # prior draws so far

    def step(self, setup: Setup) -> "Seeding | Annealing":
        target, size = setup.target, setup.plan.num_particles
        shape = len(target.observation) * setup.num_chains, size
        pool = tempering.draw_from_prior(target, self.pool, shape)
        if not tempering.pool_suffices(target, pool, size, 0, _ticks_left(setup)):
            return Seeding(pool)
        return Annealing(tempering.populate(pool, size, tempering.FOR_POSTERIOR))


def _ticks_left(setup: Setup) -> float:
    estimates = setup.target.affordable() / len(setup.target.observation) - 2 * NOISE_REPEATS
    return estimates / (setup.num_chains * setup.plan.num_particles)
