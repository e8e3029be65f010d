"""What is being inferred: a prior and data, and how to fit and sample for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._runtime._random import draw_seed, seeded
from ..sampling.smc._populations import Effort
from ..simulation._observation import Observation
from ..simulation._prior import Prior
from ..simulation._summaries import Summary
from ._coordinates import Coordinates
from ._draws import Draws, draw
from ._fits import Fits, focus_on


@dataclass(frozen=True, eq=False)
class Inference:
    prior: Prior
    is_discrete: Tensor  # (parameters,)
    observation: Observation
    summary: Summary
    conditions: Tensor | None  # (trials, k)
    coordinates: Coordinates

    @classmethod
    def of(
        cls,
        prior: Prior,
        is_discrete: Tensor,
        observation: Observation,
        summary: Summary,
        conditions: Tensor | None,
    ) -> "Inference":
        blank = cls(
            prior,
            is_discrete,
            observation.to(prior.device),
            summary,
            conditions,
            Coordinates(is_discrete),
        )
        with seeded(0, prior.device):
            return replace(blank, coordinates=Coordinates.of(blank.rows(prior.sample(2000))))

    @property
    def num_inputs(self) -> int:
        return len(self.coordinates.width)

    def whole(self, theta: Tensor) -> Tensor:
        return theta.round().add(0.0).where(self.is_discrete, theta)

    def rows(self, theta: Tensor) -> Tensor:
        """What the simulator gets: each θ, followed by the conditions of a random trial."""
        if self.conditions is None:
            return self.whole(theta)
        trials = torch.randint(len(self.conditions), (len(theta),), device=theta.device)
        return torch.cat([self.whole(theta), self.conditions[trials].to(theta)], 1)

    def trials(self, x: Tensor) -> Tensor:
        trials = self.observation.trials(x.shape[1:])[0]
        if self.conditions is not None and len(self.conditions) != len(trials):
            raise ValueError(
                f"conditions has {len(self.conditions)} rows, but x_o has {len(trials)} trials of "
                f"shape {tuple(x.shape[1:])}. Give one row for each trial."
            )
        return trials

    def fits(
        self,
        theta: Tensor,
        x: Tensor,
        guides: Tensor | None,
        thorough: bool,
        skipped: frozenset[str],
    ) -> Fits:
        focus = None if guides is None else focus_on(self.rows(guides), self.coordinates)
        return Fits(
            theta, x, self.summary, self.coordinates, focus, draw_seed(), None, thorough, skipped
        )

    def draw(
        self,
        log_likelihood: Callable[[Tensor], Tensor],
        power: float,
        guides: Tensor | None,
        shape: tuple[int, int],
        effort: Effort,
    ) -> Draws:
        guides = self.prior.sample(1000) if guides is None else guides
        return draw(
            self.prior,
            lambda theta: power * log_likelihood(self.whole(theta)),
            guides,
            shape,
            effort,
        )
