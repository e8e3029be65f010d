"""Draws from prior × likelihood^power, by SMC that sets out from near the simulations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._numerics._mixture import fit_mixture
from ..sampling._target import Points
from ..sampling.smc import _populations as tempering
from ..simulation._prior import Prior

FOR_DESIGN = tempering.Effort(ess_fraction=0.4, travel=0.8, max_moves=6)
FOR_POSTERIOR = tempering.Effort(ess_fraction=0.6, travel=1.2, max_moves=16)
_FOR_INDEPENDENCE = tempering.Effort(ess_fraction=0.6, travel=4.0, max_moves=40)
_PRIOR_SHARE = 0.1
_MOST_GUIDES = 2000
_MOST_TICKS = 600


class Draws(NamedTuple):
    theta: Tensor  # (populations, particles, parameters)
    log_evidence: Tensor  # (populations,)
    acceptance_rate: Tensor


class _Bridge:
    """A target whose "prior" is the starting density, and whose "likelihood" is the rest."""

    def __init__(
        self, prior: Prior, log_likelihood: Callable[[Tensor], Tensor], guides: Tensor
    ) -> None:
        self._prior, self._log_likelihood = prior, log_likelihood
        z = prior.unconstrain(guides[:: len(guides) // _MOST_GUIDES + 1])
        self._mixture = fit_mixture(z[z.isfinite().all(1)][None])

    def start(self, shape: tuple[int, int]) -> Points:
        z = self._prior.unconstrain(self._prior.sample(math.prod(shape)))[None]
        z = z.where(torch.rand_like(z[..., :1]) < _PRIOR_SHARE, self._mixture.sample_like(z))
        return self.evaluate(z.reshape(*shape, -1).nan_to_num(0.0, 1e3, -1e3))

    def evaluate(self, z: Tensor, wanted: Tensor | None = None) -> Points:
        theta, log_prior = self._prior.locate(z)
        log_guide = self._mixture.log_density(z.flatten(0, 1)[None]).view_as(log_prior)
        log_guide = log_guide + math.log1p(-_PRIOR_SHARE) - z.shape[-1] * math.log(2 * math.pi) / 2
        log_start = log_guide.logaddexp(log_prior + math.log(_PRIOR_SHARE))
        log_ratio = log_prior + self._log_likelihood(theta.nan_to_num(0.0, 0.0, 0.0)) - log_start
        return Points(z, theta, log_start, log_ratio.nan_to_num(-math.inf, -math.inf, -math.inf))


def draw(
    prior: Prior,
    log_likelihood: Callable[[Tensor], Tensor],
    guides: Tensor,
    shape: tuple[int, int],
    effort: tempering.Effort,
) -> Draws:
    """`guides` are values of θ that cover the posterior. FOR_POSTERIOR also parts copies."""
    bridge: Any = _Bridge(prior, log_likelihood, guides)
    pool = bridge.start((shape[0], 2 * shape[1]))
    if not pool.log_likelihood.isfinite().any(1).all():
        raise ValueError(
            "The fit gives the data no chance anywhere in the prior. Check x_o's units, and that "
            "the prior covers the simulations."
        )
    populations = tempering.populate(pool, shape[1], effort)
    for own in [effort, *[_FOR_INDEPENDENCE] * (effort is FOR_POSTERIOR)]:
        for tick in range(_MOST_TICKS):
            if tempering.is_finished(populations, own).all():
                break
            hurried = own.hurried(_MOST_TICKS - tick)
            if tick > _MOST_TICKS - 10:
                hurried = hurried._replace(ess_fraction=1e-9)
            populations = tempering.advance(bridge, populations, hurried)
    return Draws(populations.points.theta, populations.log_evidence, populations.acceptance_rate)
