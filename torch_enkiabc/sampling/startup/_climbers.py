"""Hill climbers that find the narrow modes which a small tempered population loses.

A broad, low mode can hold nearly all the mass at middling temperatures, and so take every particle
before a narrow, higher one begins to count. Climbers follow each basin uphill whatever its mass.
What they find is planted in the population, whose Metropolis moves then weigh it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._numerics._mixture import fit_mixture
from .._target import Points, Target, choose
from ..smc._populations import Effort, Populations

_NUM_CLIMBERS = 24
_TRIES_PER_ROUND = 3
_FIRST_STEP = 0.1  # in prior SDs
_PLANTED_EVERY = 4  # particles

FOR_MIGRATION = Effort(ess_fraction=0.5, travel=math.inf, max_moves=24)


class Climbers(NamedTuple):
    points: Points  # (populations, climbers)
    step: Tensor  # (populations, climbers, 1), in prior SDs
    heading: Tensor  # (populations, climbers, size): recent progress, which follows a ridge
    rounds: int


def pick_climbers(populations: Populations) -> Climbers:
    """The particles farthest from any better one, which tend to lie in different basins."""
    points = populations.points
    points = points.take(points.log_density.argsort(dim=1, descending=True, stable=True))
    z = points.z / populations.prior_sd
    distances = torch.cdist(z, z)
    is_better = torch.ones_like(distances, dtype=torch.bool).tril(-1)
    isolation = distances.where(is_better, math.inf).amin(2)
    points = points.take(isolation.topk(_NUM_CLIMBERS).indices)
    step = torch.full_like(points.z[..., :1], _FIRST_STEP)
    return Climbers(points, step, torch.zeros_like(points.z), 0)


def climb(target: Target, climbers: Climbers, prior_sd: Tensor) -> Climbers:
    """Each climber makes a few tries of varied length, and keeps the best if it is higher."""
    z, step, heading = (
        field.repeat_interleave(_TRIES_PER_ROUND, 1)
        for field in (climbers.points.z, climbers.step, climbers.heading)
    )
    step = step * (torch.randn_like(step) / 2).exp()
    tries = target.evaluate(
        z + 2 * torch.rand_like(step) * heading + step * prior_sd * torch.randn_like(z)
    )
    first = torch.arange(0, z.shape[1], _TRIES_PER_ROUND, device=z.device)
    index = first + tries.log_density.unflatten(1, (-1, _TRIES_PER_ROUND)).argmax(2)
    best = tries.take(index)
    rose = best.log_density > climbers.points.log_density
    points = choose(rose, best, climbers.points)
    return Climbers(
        points,
        choose(rose, step.take_along_dim(index[..., None], 1), 0.8 * climbers.step),
        (climbers.heading + points.z - climbers.points.z) / 2,
        climbers.rounds + 1,
    )


def plant_best_find(target: Target, populations: Populations, climbers: Climbers) -> Populations:
    """Plant the highest climber that rivals the particles from a place that they neglect.

    A population that gains one has its moves to make, under `FOR_MIGRATION`; the rest are done.
    """
    particles = populations.points
    found = target.evaluate(climbers.points.z)  # afresh, as climbing selects lucky estimates
    mixture = fit_mixture(particles.z)
    neglect, usual_neglect = (p.log_density - mixture.log_density(p.z) for p in (found, particles))
    is_find = (neglect > usual_neglect.amax(1, keepdim=True)) & (
        found.log_density > particles.log_density.median(1, keepdim=True).values
    )
    best = found.log_density.where(is_find, -math.inf).argmax(1, keepdim=True)
    has_find = is_find.any(1)
    slots = torch.arange(particles.z.shape[1], device=best.device)
    is_planted = has_find[:, None] & (slots % _PLANTED_EVERY == 0)
    return populations._replace(
        points=choose(is_planted, found.take(best), particles),
        moves=FOR_MIGRATION.max_moves * (~has_find).to(populations.moves),
    )
