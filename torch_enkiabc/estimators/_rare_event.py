"""Rare-event ABC: sequential Monte Carlo over the simulator's random inputs."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._numerics._noise import normal_like
from .._runtime._checks import as_tensor, count, fraction, positive_number
from .._runtime._random import seeded, seeded_everywhere
from ..kalman._problems import log_normaliser, whiten
from ..simulation._ledger import simulating
from ..simulation._observation import Observation
from ..simulation._summaries import apply_summary, as_summary, summarise
from ._base import Estimate, LikelihoodEstimator
from ._input_smc import MoveOptions, log_mean_kernel
from ._tolerance import as_scale, bandwidth


class RareEventABC(LikelihoodEstimator):
    """The ABC likelihood ∫ N(s_obs | S(G(θ, u)), ε² diag(scale²)) N(u | 0, I) du, by SMC over u.

    Particles are tempered from N(0, I) towards the inputs that reproduce the data (Prangle,
    Everitt and Kypraios, 2018). A pilot population chooses the temperatures and the proposals,
    and a second one makes the estimate, which is therefore exactly unbiased. No Gaussian
    assumption is made; the price is `2 * num_moves * num_simulations` simulations per target.

    Args:
        transform: G. Maps θ `(n, parameters)` and standard normal u `(n, num_inputs)` to
            `(n, *event)`, and has no randomness of its own. The smoother it is in u, the better.
        epsilon: The tolerance ε.
        num_inputs: The size of u.
        scale: A standard deviation for each summary, the same for all θ. None means 1.
        summary: S. Maps `(n, *event)` to `(n, ...)`, for the simulations and `x_o` alike.
        num_moves: Metropolis moves of every particle at each target.
        ess_fraction: The effective sample size that each step of tempering keeps.
        max_targets: The last target allowed goes straight to ε. This bounds the cost of a
            hopeless θ, and adds no bias.
        num_simulations: Particles in each population.

    Example:
        >>> def transform(theta, u):
        ...     return theta + u
        >>> rare = RareEventABC(transform, epsilon=1e-3, num_inputs=1, num_simulations=2000)
        >>> round(rare.log_likelihood([0.0], [3.2], seed=0).item())  # log N(3.2 | 0, 1) = −6.04
        -6
    """

    scale: Tensor

    def __init__(
        self,
        transform: Callable[[Tensor, Tensor], Any],
        *,
        epsilon: float,
        num_inputs: int,
        scale: Any = None,
        summary: Callable[[Tensor], Any] | None = None,
        num_moves: int = 4,
        ess_fraction: float = 0.5,
        max_targets: int = 200,
        num_simulations: int = 100,
    ) -> None:
        super().__init__(num_simulations=count(num_simulations, "num_simulations", 2))
        if not _takes_two_arguments(transform):
            raise TypeError(
                "transform must be a function of (theta, u), which gets its noise from the "
                "standard normal u. For a simulator that draws its own, use IEnKIABC."
            )
        summary = as_summary(summary)
        self.epsilon = positive_number(epsilon, "epsilon")
        self.num_inputs = count(num_inputs, "num_inputs")
        self.num_moves = count(num_moves, "num_moves")
        self.ess_fraction = fraction(ess_fraction, "ess_fraction")
        self.max_targets = count(max_targets, "max_targets")
        self.transform = transform
        self.summary = summary
        self.register_buffer("scale", as_scale(scale))

    def estimate_rows(self, theta: Tensor, observation: Observation) -> Estimate:
        inputs = self._draw_inputs(theta)
        simulations = self._simulate(theta, inputs)
        trials = observation.trials(simulations.shape[2:])
        summaries = observation.summaries(self.summary, trials.shape[2:], simulations.dtype)
        n, num_trials = trials.shape[:2]
        if num_trials > 1:  # each trial is a problem of its own, ordered by trial and then by θ
            others = theta.repeat(num_trials - 1, 1)
            inputs = torch.cat([inputs, self._draw_inputs(others)])
            simulations = torch.cat([simulations, self._simulate(others, inputs[n:])])
            theta = torch.cat([theta, others])
        raw, observed = (each.transpose(0, 1).flatten(0, 1) for each in (trials, summaries))

        def misfit_at(rows: Tensor, proposed: Tensor) -> Tensor:
            return self._misfit(self._simulate(theta[rows], proposed), raw[rows], observed[rows])[0]

        misfit, log_peak = self._misfit(simulations, raw, observed)
        settings = MoveOptions(self.num_moves, self.ess_fraction, self.max_targets)
        log_mean, *counts = log_mean_kernel(misfit_at, inputs, misfit, settings)
        fields = (log_mean + log_peak, *counts)
        return Estimate(*(field.reshape(num_trials, n).sum(0) for field in fields))

    def _draw_inputs(self, theta: Tensor) -> Tensor:
        shape = (len(theta), 2 * self.num_simulations, self.num_inputs)
        return normal_like(theta.new_empty(shape, dtype=torch.float64))

    def _simulate(self, theta: Tensor, inputs: Tensor) -> Tensor:
        """Outputs `(n, particles, *event)` for θ `(n, parameters)` and u `(n, particles, size)`."""
        rows = theta.repeat_interleave(inputs.shape[1], 0)
        with seeded_everywhere(None, theta.device), simulating(len(rows)):
            try:
                raw = self.transform(rows, inputs.flatten(0, 1).to(theta.dtype, copy=True))
            except Exception as error:
                error.add_note(
                    f"The transform raised this for u of size {self.num_inputs}, and a batch of "
                    f"theta that begins {theta[:8].tolist()}."
                )
                raise
        outputs = as_tensor(raw, "The transform's output", theta.device)
        if outputs.shape[:1] != rows.shape[:1]:
            raise ValueError(
                f"transform must be batched: given theta {tuple(rows.shape)} and u "
                f"{(len(rows), self.num_inputs)} it must return ({len(rows)}, ...), not "
                f"{tuple(outputs.shape)}."
            )
        return outputs.clone().unflatten(0, inputs.shape[:2])

    def _misfit(self, simulations: Tensor, raw: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """How far the log kernel is below its peak (NaN for a failure), and that peak."""
        members, observed, valid, _ = summarise(simulations, raw, self.summary, observed)
        widths = bandwidth(self.epsilon, self.scale, observed.shape[1:], observed.device).flatten()
        observed = observed.flatten(1)
        misfit = 0.5 * whiten(members.flatten(2), observed, widths).square_().nansum(2)
        log_peaks = log_normaliser(widths[:, None]).where(~observed.isnan(), 0.0)
        return misfit if valid is None else misfit.where(valid, math.nan), log_peaks.sum(1)

    def fingerprint_model(self, theta: Tensor, observation: Observation) -> Tensor:
        with seeded(0, theta.device):
            simulations = self._simulate(theta, self._draw_inputs(theta)[:, :4])
            return apply_summary(self.summary, simulations.flatten(0, 1))

    def working_floats(self, num_members: int, data_size: int) -> int:
        return 16 * num_members * (data_size + self.num_inputs)

    def describe_options(self) -> dict[str, Any]:
        names = ("epsilon", "num_inputs", "num_moves", "ess_fraction", "max_targets")
        own = {name: getattr(self, name) for name in names} | {"scale": self.scale.tolist()}
        return own | super().describe_options()


def _takes_two_arguments(transform: Any) -> bool:
    try:
        inspect.signature(transform).bind(None, None)
    except TypeError:
        return False
    except ValueError:  # compiled functions may have no signature
        pass
    return True
