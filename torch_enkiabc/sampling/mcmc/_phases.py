"""The phases of a chain: warm-up, then sampling with a fixed proposal."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._plan import Setup
from .._target import Points
from ._adaptation import Adaptation, initial_adaptation, warm_up
from ._metropolis import Proposal, Stretch, jumps_per_walk, run_cycle


class Sampling(NamedTuple):
    latest: Stretch  # it ends at the chains' current points
    proposal: Proposal
    num_draws: int
    noise: Tensor  # (observations,): SD of the log-likelihood estimate
    scouts: Tensor  # θ of the start-up population, to check the chains against; may be empty

    def step(self, setup: Setup) -> "Sampling":
        num_jumps = jumps_per_walk(self.proposal)
        cycle = run_cycle(setup.target, self.latest.end, self.proposal, num_jumps)
        return self._replace(latest=cycle, num_draws=self.num_draws + cycle.accepted.shape[2])


class WarmUp(NamedTuple):
    points: Points
    proposal: Proposal
    adaptation: Adaptation
    steps: int
    accepted: Tensor  # in the last step
    scouts: Tensor

    @classmethod
    def begin(
        cls, setup: Setup, points: Points, proposal: Proposal, scouts: Tensor | None = None
    ) -> "WarmUp":
        setup.target.check_randomness(points.theta[0, 0])
        adaptation = initial_adaptation(points, setup.plan.warmup_steps)
        none = torch.zeros_like(points.log_prior, dtype=torch.bool)
        scouts = points.theta[:, :0] if scouts is None else scouts
        return cls(points, proposal, adaptation, 0, none, scouts)

    def step(self, setup: Setup) -> "WarmUp | Sampling":
        if self.steps < setup.plan.warmup_steps:
            progress = warm_up(
                setup.target, self.points, self.proposal, self.adaptation, self.steps, setup.jumps
            )
            return WarmUp(*progress, self.scouts)
        here = Stretch(Points(*(f[:, :, None] for f in self.points)), self.accepted[..., None])
        noise = setup.target.measure_noise(self.points.z)
        return Sampling(here, self.proposal, 0, noise, self.scouts).step(setup)
