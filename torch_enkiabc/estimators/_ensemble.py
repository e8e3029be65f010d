"""What black-box estimators share: simulation, summaries, failures and missing values."""

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime._ambient import insulated
from .._runtime._checks import as_tensor, is_finite
from .._runtime._memory import join_chunks
from .._runtime._random import seeded
from ..simulation._labels import has_labels
from ..simulation._observation import Observation, as_observation
from ..simulation._output import different_shapes, is_bare_failure
from ..simulation._parameters import arrange_theta
from ..simulation._problem import connect, fit_summary, is_labelled, read_data
from ..simulation._repetition import warn_if_identical, warn_if_repeated
from ..simulation._simulator import Simulator, as_simulator
from ..simulation._summaries import Ensembles, Summary, apply_summary, as_summary, summarise
from ._base import (
    Brief,
    Estimate,
    LikelihoodEstimator,
    as_theta,
    chunk_size,
    without_failures,
    zero_for_undefined,
)


class Score(NamedTuple):
    """What `EnsembleEstimator.score_ensembles` returns.

    Example:
        >>> Score(torch.tensor([-1.5, -0.5])).num_targets is None
        True
    """

    log_likelihood: Tensor  # (n,), from the valid members alone
    num_targets: Tensor | None = None  # (n,); None means one


class EnsembleEstimator(LikelihoodEstimator):
    """An estimator that needs only finished simulations. A subclass implements one method.

    This class simulates, summarises, and handles seeds, batches, iid trials and failures.
    docs/appendix/architecture.md has a fuller example.

    Example:
        >>> class UnitGaussian(EnsembleEstimator):
        ...     def score_ensembles(self, ensembles):
        ...         errors = ensembles.observed - ensembles.members.mean(1)
        ...         return Score(-errors.square().sum(1) / 2)
        >>> estimator = UnitGaussian(lambda theta: theta + 1e-3 * torch.randn_like(theta))
        >>> estimator([[1.0], [3.0]], x_o=[0.0]).round(decimals=1).tolist()
        [-0.5, -4.5]
    """

    _size_that_fits = 0  # an ensemble that has passed the check of memory

    def __init__(
        self,
        simulator: Callable[..., Any],
        *,
        num_simulations: int = 100,
        summary: Callable[[Tensor], Any] | None = None,
    ) -> None:
        super().__init__(num_simulations=num_simulations)
        summary = as_summary(summary)
        self.simulator = as_simulator(simulator)
        if isinstance(self.simulator.fn, nn.Module):
            self._model = self.simulator.fn  # so that `.to(device)` moves it too
        self.summary = summary
        self._has_simulated = False

    @abstractmethod
    def score_ensembles(self, ensembles: Ensembles) -> Score:
        """The log-likelihood of each problem. The caller adds the term for failures."""

    def prepare(
        self,
        x_o: Any,
        sample: Callable[[int], Tensor],
        names: Sequence[str] | None,
        *,
        batched: bool = False,
        seconds: float = math.inf,
    ) -> tuple[LikelihoodEstimator, Any]:
        problem = connect(
            self.simulator, self.summary, x_o, sample, names, seconds=seconds, batched=batched
        )
        # Another run may still need the names in the earlier order.
        is_renamed = self.simulator.names not in (None, problem.simulator.names)
        own = copy.copy(self) if is_renamed else self
        own.adopt(problem.simulator, problem.summary)
        return own, problem.x_o

    def adopt(self, simulator: Simulator, summary: Summary) -> None:
        """Work with the simulator and summary as they were fitted to a problem."""
        # A summary that is a module stays registered, so that `.to(device)` still moves it.
        vars(self)["simulator"] = simulator
        if summary is not self.summary:
            vars(self)["summary"] = summary

    def _read_problem(self, theta: Any, x_o: Any, paired: bool = False) -> tuple[Any, Any]:
        if has_labels(theta):
            self.adopt(self.simulator.named(self.simulator.names_for(theta)), self.summary)
            theta = arrange_theta(theta, self.simulator.names)
        if not is_labelled(x_o) and not self.simulator.varying_length:
            return theta, x_o
        theta = as_theta(theta, self.device)
        rows = theta.reshape(-1, theta.shape[-1])

        def sample(size: int) -> Tensor:
            return rows[:1].expand(size, -1)

        self.adopt(*fit_summary(self.simulator, self.summary, sample))
        return theta, read_data(self.simulator, x_o, sample, batched=paired)

    @insulated
    @torch.no_grad()
    def log_likelihood_from_ensemble(
        self, ensemble: Any, x_o: Any, *, seed: int | None = None
    ) -> Tensor:
        """Estimate from simulations that are already at hand. No simulator is called.

        Args:
            ensemble: Raw simulations, `(*batch, M, *event)`.
            x_o: The data, `(*event)`.
            seed: Fixes the estimator's own noise.

        Returns:
            Shape `(*batch,)`, in float64.
        """
        device = None if isinstance(ensemble, Tensor) else self.device
        ensemble = as_tensor(ensemble, "ensemble", device)
        observed = as_observation(x_o, ensemble.device)
        if observed.ndim > 1 and len(observed) == 1 and not _ends_with(ensemble, observed):
            observed = observed[0]
        if not _ends_with(ensemble, observed) or ensemble.shape[-observed.ndim - 1] == 0:
            raise ValueError(
                f"ensemble must have shape (*batch, M, *event), where event is x_o's shape "
                f"{tuple(observed.shape)} and M is at least 1, not {tuple(ensemble.shape)}."
            )
        *batch, num_members = ensemble.shape[: ensemble.ndim - observed.ndim]
        if math.prod(batch) == 0:
            return observed.new_zeros(batch)
        rows = ensemble.reshape(-1, num_members, *observed.shape)
        size = chunk_size(self, num_members, observed.numel(), ensemble.device)
        with seeded(seed, ensemble.device):
            parts = (
                self._from_simulations(chunk, observed.expand(len(chunk), *observed.shape))
                for chunk in rows.split(size)
            )
            (values,) = join_chunks(([part.log_likelihood] for part in parts), torch.Size(batch))
        return zero_for_undefined(values)

    def estimate_rows(self, theta: Tensor, observation: Observation) -> Estimate:
        simulations = self._simulate(theta)
        vars(self)["_size_that_fits"] = self.num_simulations
        # Then no shape is known to check x_o against.
        if simulations.ndim == 2 and is_bare_failure(simulations.flatten()):
            used = theta.new_full((len(theta),), self.num_simulations, dtype=torch.int64)
            return Estimate(used.double() * -math.inf, used, used, torch.ones_like(used))
        if self.summary is None and (raw := observation.single(simulations.shape[2:])) is not None:
            return self._from_simulations(simulations, raw)
        trials = observation.trials(simulations.shape[2:])
        summaries = observation.summaries(self.summary, trials.shape[2:], simulations.dtype)
        if trials.shape[1] == 1:
            return self._from_simulations(simulations, trials[:, 0], summaries[:, 0])
        # A shared ensemble would make the trials' errors add up, and widen the posterior.
        others = self._simulate(theta.repeat_interleave(trials.shape[1] - 1, 0))
        simulations = torch.cat([simulations[:, None], others.unflatten(0, (len(theta), -1))], 1)
        each = self._from_simulations(*(t.flatten(0, 1) for t in (simulations, trials, summaries)))
        return Estimate(*(field.reshape(len(theta), -1).sum(1) for field in vars(each).values()))

    def _estimate_one(self, theta: Any, x_o: Any, seed: int | None) -> Brief | None:
        """For plain tensors on the CPU, once earlier calls have shown the simulator's shape."""
        simulator, kind = self.simulator, type(self)
        if not (
            type(theta) is Tensor
            and theta.ndim in (1, 2)
            and theta.is_cpu
            and theta.is_floating_point()
            and 0 < theta.numel() == theta.shape[-1]
            and self.summary is None
            and not simulator.varying_length
            and kind.estimate_rows is EnsembleEstimator.estimate_rows
            and self._size_that_fits == self.num_simulations
        ):
            return None
        if type(x_o) is Observation and len(x_o) == 1:  # checked when it was made
            raw = x_o.values
        elif type(x_o) is Tensor and x_o.is_cpu and x_o.is_floating_point() and is_finite(x_o):
            raw = x_o[None]
        else:
            return None
        if raw.shape[1:] != simulator.event_shape or not raw.is_cpu or raw.requires_grad:
            return None
        if not is_finite(theta):
            return None
        # Without a seed, the simulator draws its own, and a closed form needs none.
        with nullcontext() if seed is None else seeded(seed):
            # A view serves, because the function gets a copy.
            simulations = simulator(theta.expand(self.num_simulations, -1))[None]
            if simulations.shape[2:] != raw.shape[1:]:
                raise different_shapes(raw.shape[1:], simulations.shape[2:])
            if (value := self._score_complete(simulations, raw)) is None:
                with seeded(None) if seed is None else nullcontext():
                    estimate = self._from_simulations(simulations, raw.double())
                value, *counts = vars(estimate).values()
                fields = zero_for_undefined(value), *counts
                return Estimate(*(field.view(theta.shape[:-1]) for field in fields))
        return value if theta.ndim == 2 else value[0]

    def _simulate(self, theta: Tensor) -> Tensor:
        """Raw simulations `(n, M, *event)` for θ `(n, parameters)`."""
        simulations = self.simulator(theta.repeat_interleave(self.num_simulations, 0))
        simulations = simulations.unflatten(0, (len(theta), self.num_simulations))
        if not self._has_simulated:
            self._has_simulated = True
            warn_if_identical(simulations)
        return simulations

    def _from_simulations(
        self, simulations: Tensor, raw: Tensor, summaries: Tensor | None = None
    ) -> Estimate:
        values = self._score_complete(simulations, raw) if self.summary is None else None
        if values is None:
            ensembles = summarise(simulations, raw, self.summary, summaries)
            if self.summary is not None and ensembles.valid is None:
                values = self._score_complete(ensembles.members, ensembles.observed)
        if values is not None:
            return without_failures(values, simulations.shape[1])
        log_likelihood, num_targets = self.score_ensembles(ensembles)
        ones = torch.ones_like(log_likelihood, dtype=torch.int64)
        used = ones * simulations.shape[1]
        num_valid = used
        if ensembles.valid is not None:
            # A failed simulation has kernel value zero.
            num_valid = ensembles.valid.sum(1)
            log_likelihood = log_likelihood + (num_valid.double() / used).log()
        return Estimate(
            log_likelihood, used, used - num_valid, ones if num_targets is None else num_targets
        )

    def _score_complete(self, members: Tensor, observed: Tensor) -> Tensor | None:
        """A one-step score of unchecked summaries; None leaves them to `score_ensembles`."""
        return None

    def cost_of_estimate(self, theta: Tensor, observation: Observation) -> int:
        event = self.simulator.event_shape
        if event is None and observation.data_size > 1:
            probe = self.simulator(theta)
            event = None if is_bare_failure(probe) else probe.shape[1:]
        return self.num_simulations * (1 if event is None else observation.trials(event).shape[1])

    def fingerprint_model(self, theta: Tensor, observation: Observation) -> Tensor:
        with seeded(0, theta.device):
            return apply_summary(self.summary, self.simulator(theta.repeat_interleave(4, 0)))

    def check_randomness(self, theta: Tensor) -> None:
        rows = theta.expand(self.num_simulations, -1)
        warn_if_repeated(self.simulator(rows), self.simulator(rows))


def _ends_with(ensemble: Tensor, observed: Tensor) -> bool:
    leading = ensemble.ndim - observed.ndim
    return leading > 0 and ensemble.shape[leading:] == observed.shape


def marginalise(score: Callable[[Ensembles, Tensor | slice], Score], ensembles: Ensembles) -> Score:
    """Flatten the events and score the observed summaries only.

    `score` gets members `(n, M, d)`, data `(n, d)` without NaN, and the index of those d
    summaries in the flattened event. It is called once for each pattern of missing values.

    Example:
        >>> def score(part, columns):
        ...     return Score(-(part.observed - part.members.mean(1)).square().sum(1))
        >>> observed = torch.tensor([[2.0, torch.nan]])
        >>> marginalise(score, Ensembles(torch.zeros(1, 10, 2), observed, None)).log_likelihood
        tensor([-4.])
    """
    members, observed = ensembles.members.flatten(2), ensembles.observed.flatten(1)
    gaps = observed.isnan()
    if not gaps.any():
        return score(Ensembles(members, observed, ensembles.valid), slice(None))
    log_likelihood = observed.new_zeros(len(observed))
    num_targets = torch.ones_like(log_likelihood, dtype=torch.int64)
    patterns, pattern_of_row = gaps.unique(dim=0, return_inverse=True)
    for index, pattern in enumerate(patterns):
        rows, columns = pattern_of_row == index, (~pattern).nonzero()[:, 0]
        if len(columns) == 0:
            continue
        valid = None if ensembles.valid is None else ensembles.valid[rows]
        part = score(
            Ensembles(members[rows][..., columns], observed[rows][:, columns], valid), columns
        )
        log_likelihood[rows] = part.log_likelihood
        if part.num_targets is not None:
            num_targets[rows] = part.num_targets
    return Score(log_likelihood, num_targets)
