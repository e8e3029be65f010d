"""The noisy posterior density that the samplers explore, in unconstrained space."""

import math
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime._checks import is_finite
from .._runtime._random import draw_seed
from ..estimators._base import LikelihoodEstimator, as_estimator, estimate_briefly
from ..simulation._ledger import BudgetExhausted, Ledger, affordable, require
from ..simulation._observation import Observation
from ..simulation._prior import Prior

NOISE_REPEATS = 32
# A batch that takes less is never cut for time, and so gives the draws of an unbroken run.
_GRACE_SECONDS = 0.1


class Points(NamedTuple):
    """Positions with the estimates that belong to them. Leading shape `(groups, points)`."""

    z: Tensor
    theta: Tensor
    log_prior: Tensor  # of z
    log_likelihood: Tensor

    @property
    def log_density(self) -> Tensor:
        return self.log_prior + self.log_likelihood

    @property
    def is_lone(self) -> bool:
        """Whether this is a single point, so that no batch shares the cost of its steps."""
        return self.log_prior.shape == (1, 1)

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
    return if_true.where(condition[(..., *[None] * extra)] if extra else condition, if_false)


class Target:
    """A prior and an estimator, with one observation for each group of points.

    A leading dimension that is a multiple of the number of observations holds several
    consecutive groups for each.
    """

    def __init__(
        self, estimator: LikelihoodEstimator, prior: Prior, observation: Observation, ledger: Ledger
    ) -> None:
        self.estimator, self.prior, self.ledger = as_estimator(estimator), prior, ledger
        self.device = prior.device if estimator.device.type == "cpu" else estimator.device
        self.observation = observation.to(self.device)
        self.cost = 0  # simulations in one estimate, as last seen
        self.num_failures = 0
        # θ and its estimates in the tick in flight, whose seed makes it ask for them again.
        self.journal: list[tuple[Tensor, Tensor]] = []
        self._replay: list[tuple[Tensor, Tensor]] = []
        self.seconds = 0.0  # for one estimate, as last seen
        self._has_worked = False
        self._repeated = self.observation

    def begin_tick(self) -> None:
        self._replay, self.journal = self.journal, []

    def measure(self, theta: Tensor) -> None:
        """Probe at θ `(1, parameters)`, so that even the first batch keeps to the budgets."""
        problem = theta.to(self.device), self.observation.split(1)[0]
        try:
            if affordable() < math.inf:
                self.cost = self.estimator.cost_of_estimate(*problem)
            for _ in range(
                2 * (self.ledger.seconds_left < math.inf)
            ):  # the first estimate may include compilation
                if self.ledger.seconds_left > self.seconds:
                    self._estimate(*problem, draw_seed())
        except BudgetExhausted as refusal:
            self.cost = max(self.cost, refusal.wanted)

    def affordable(self) -> float:
        """The estimates that the budget still allows."""
        return affordable() / self.cost if self.cost else math.inf

    def evaluate(self, z: Tensor, wanted: Tensor | None = None) -> Points:
        """Estimate afresh at z. Points that are unwanted or outside the prior get `-inf`, free."""
        theta, log_prior = self.prior.locate(z)
        if wanted is None and log_prior.numel() and is_finite(log_prior):
            rows = theta.flatten(0, 1).to(self.device)
            values = self._estimate_in_time(rows, self._data_for(rows.shape[0]))
            return Points(z, theta, log_prior, values.to(z.device).reshape_as(log_prior))
        needed = log_prior > -math.inf if wanted is None else wanted & (log_prior > -math.inf)
        rows = needed.flatten().nonzero()[:, 0]
        log_likelihood = torch.full_like(log_prior, -math.inf)
        if len(rows):
            owners = rows.to(self.device) // (needed.numel() // len(self.observation))
            data = self.observation.take(owners)
            values = self._estimate_in_time(theta.flatten(0, 1)[rows].to(self.device), data)
            log_likelihood.view(-1).index_put_((rows,), values.to(z.device))
        return Points(z, theta, log_prior, log_likelihood)

    def estimate_at(self, theta: Tensor) -> float:
        """A fresh log-likelihood at θ `(1, parameters)`, for the only observation."""
        return self._estimate_in_time(theta.to(self.device), self.observation).item()

    def measure_noise(self, z: Tensor) -> Tensor:
        """The SD of the log-likelihood estimate, pooled over each group's points."""
        repeats = max(2, math.ceil(NOISE_REPEATS / z.shape[1]))
        values = self.evaluate(z.repeat_interleave(repeats, 1)).log_likelihood
        variance = values.unflatten(1, (-1, repeats)).var(-1).mean(1)
        return variance.sqrt().nan_to_num(math.inf, math.inf)

    def fingerprint(self, theta: Tensor) -> Tensor:
        require(len(theta) * self.cost)
        data = self.observation.split(1)[0]
        return self.estimator.fingerprint_model(theta.to(self.device), data)

    def check_randomness(self, theta: Tensor) -> None:
        self._require_time(2)
        self.estimator.check_randomness(theta.to(self.device))

    def explain_zero_likelihood(self, where: str, remedy: str) -> ValueError:
        if self.num_failures:
            cause = (
                f"{self.num_failures:,} simulations failed, that is, returned NaN or an "
                "infinite value. Check the simulator's output there"
            )
        else:
            cause = "No simulation failed, but none came near x_o. Raise epsilon, check x_o"
        return ValueError(f"The estimated likelihood is zero {where}. {cause}, or {remedy}.")

    def _data_for(self, num_rows: int) -> Observation:
        """Each observation for its share of the rows. Step after step asks for the same."""
        if len(self._repeated) != num_rows:
            self._repeated = self.observation.repeat(num_rows // len(self.observation))
        return self._repeated

    def _estimate_in_time(self, theta: Tensor, data: Observation) -> Tensor:
        """In one piece, unless that might run past `max_seconds`."""
        seed, size = draw_seed(), theta.shape[0]
        done, pieces = 0, []
        while self._replay and self._replay[0][0].equal(theta[done:][: len(self._replay[0][0])]):
            self.journal.append(self._replay.pop(0))
            pieces.append(self.journal[-1][1])
            done += len(pieces[-1])
        require((size - done) * self.cost)
        while done < size:
            self._require_time(1)
            allowed = max(0.0, self.ledger.seconds_left) / 2 + _GRACE_SECONDS
            stop = done + max(1, int(min(size - done, allowed / max(self.seconds, 1e-12))))
            part, own = theta, data
            if stop - done < size:
                part, own = theta[done:stop], data.take(torch.arange(done, stop))
            pieces.append(self._estimate(part, own, seed + done))
            self.journal.append((part, pieces[-1]))
            done, self._has_worked = stop, True
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces)

    def _require_time(self, num_estimates: int) -> None:
        """Every call gets something done, so that repeating it always makes progress."""
        overrun = (num_estimates - 1) * self.seconds - self.ledger.seconds_left
        if self._has_worked and overrun > _GRACE_SECONDS:
            raise BudgetExhausted("max_seconds")

    def _estimate(self, theta: Tensor, data: Observation, seed: int) -> Tensor:
        started = time.monotonic()
        found = estimate_briefly(self.estimator, theta, data, seed)
        if isinstance(found, Tensor):
            self.cost = self.estimator.num_simulations
        else:
            counts = found.num_simulations, found.num_failures
            # From another device, each transfer is a wait.
            lists = map(Tensor.tolist, counts) if theta.is_cpu else torch.stack(counts).tolist()
            spent, failed = map(sum, lists)
            self.num_failures += failed
            self.cost, found = math.ceil(spent / len(theta)), found.log_likelihood
        self.seconds = (time.monotonic() - started) / theta.shape[0]
        return found
