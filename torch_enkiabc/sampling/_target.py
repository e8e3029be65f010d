"""The noisy posterior density that the samplers explore, in unconstrained space."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..estimators._base import LikelihoodEstimator
from ._prior import Prior


class Points(NamedTuple):
    """Positions with the estimates that belong to them. Leading shape `(groups, points)`."""

    z: Tensor
    theta: Tensor
    log_prior: Tensor  # of z
    log_likelihood: Tensor

    @property
    def log_density(self) -> Tensor:
        return self.log_prior + self.log_likelihood

    def take(self, index: Tensor) -> "Points":
        """The points at `index`, `(groups, chosen)`."""
        groups = torch.arange(len(index), device=index.device)[:, None]
        return Points(*(field[groups, index] for field in self))


def choose(condition: Tensor, if_true: Any, if_false: Any) -> Any:
    """`torch.where` over leading dimensions, for tensors or named tuples of them."""
    if isinstance(if_true, tuple):
        fields = (choose(condition, *pair) for pair in zip(if_true, if_false, strict=True))
        return type(if_true)(*fields)
    extra = if_true.ndim - condition.ndim
    return if_true.where(condition.reshape(*condition.shape, *[1] * extra), if_false)


class BudgetExhausted(Exception):
    """A limit that the user set is reached. The message is the name of its argument."""


class Target:
    """A prior and an estimator, with one observation for each group of points.

    A leading dimension that is a multiple of the number of observations holds several
    consecutive groups for each.
    """

    def __init__(self, estimator: LikelihoodEstimator, prior: Prior, observations: Tensor) -> None:
        if not isinstance(estimator, LikelihoodEstimator):
            raise TypeError(
                f"estimator must be a LikelihoodEstimator, not {type(estimator).__name__}. Wrap "
                "a simulator first, as in IEnKIABC(simulator, epsilon=...)."
            )
        self.estimator, self.prior = estimator, prior
        self.device = prior.device if estimator.device.type == "cpu" else estimator.device
        self.observations = observations.to(self.device)
        self.max_simulations: int | None = None
        self.num_simulations = self.num_failures = 0
        self._cost = estimator.num_simulations  # of one estimate; trials show in the first call

    def evaluate(self, z: Tensor, wanted: Tensor | None = None) -> Points:
        """Estimate afresh at z. Points that are unwanted or outside the prior get `-inf`, free."""
        theta, log_prior = self.prior.locate(z)
        needed = log_prior > -math.inf if wanted is None else wanted & (log_prior > -math.inf)
        rows = needed.flatten().nonzero()[:, 0]
        log_likelihood = torch.full_like(log_prior, -math.inf)
        if len(rows):
            values = self._estimate(theta.flatten(0, 1)[rows], rows, needed.numel())
            log_likelihood = log_likelihood.flatten().index_put_((rows,), values).view_as(needed)
        return Points(z, theta, log_prior, log_likelihood)

    def check_randomness(self, theta: Tensor) -> None:
        self._afford(2)
        self.num_simulations += self.estimator._check_randomness(theta.to(self.device))

    def explain_zero_likelihood(self, where: str, remedy: str) -> ValueError:
        if self.num_failures:
            cause = (
                f"{self.num_failures:,} simulations failed, that is, returned NaN or an "
                "infinite value. Check the simulator's output there"
            )
        else:
            cause = "No simulation failed, but none came near x_o. Raise epsilon, check x_o"
        return ValueError(f"The estimated likelihood is zero {where}. {cause}, or {remedy}.")

    def _estimate(self, theta: Tensor, rows: Tensor, num_points: int) -> Tensor:
        self._afford(len(rows))
        paired = len(self.observations) > 1
        owners = rows.to(self.device) // (num_points // len(self.observations)) if paired else 0
        estimate = self.estimator.estimate(
            theta.to(self.device), self.observations[owners], paired=paired
        )
        counts = torch.stack([estimate.num_simulations, estimate.num_failures])
        spent, failed = counts.sum(1).tolist()
        self.num_simulations += spent
        self.num_failures += failed
        self._cost = math.ceil(spent / len(rows))
        return estimate.log_likelihood.to(theta.device)

    def _afford(self, num_estimates: int) -> None:
        limit = self.max_simulations
        if limit is not None and self.num_simulations + num_estimates * self._cost > limit:
            raise BudgetExhausted("max_simulations")
