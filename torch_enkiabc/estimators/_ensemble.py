"""What black-box estimators share: simulation, summaries, failures and missing values."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._checks import as_observation, as_tensor
from .._random import seeded
from ..simulation._call import is_bare_failure
from ..simulation._repetition import warn_if_identical, warn_if_repeated
from ..simulation._simulator import as_simulator
from ._base import Estimate, LikelihoodEstimator, join_chunks, split_trials, zero_for_undefined


class Ensembles(NamedTuple):
    """Summarised simulations for n problems, in float64, with the data of each."""

    members: Tensor  # (n, M, *event), all finite: failed members hold zeros
    observed: Tensor  # (n, *event), NaN where missing
    valid: Tensor | None  # (n, M), False for a failed member; None when none failed
    defined: Tensor | None = None  # like `members`; False where a zero stands in for NaN


class Score(NamedTuple):
    log_likelihood: Tensor  # (n,), from the valid members alone
    num_targets: Tensor | None = None  # (n,); None means one


class EnsembleEstimator(LikelihoodEstimator):
    """An estimator that needs only finished simulations. A subclass implements `_score`."""

    def __init__(
        self,
        simulator: Callable[..., Any],
        *,
        num_simulations: int = 100,
        summary: Callable[[Tensor], Any] | None = None,
    ) -> None:
        super().__init__(num_simulations=num_simulations)
        if summary is not None and not callable(summary):
            raise TypeError("summary must be None, or a function of a batch (n, *event).")
        self.simulator = as_simulator(simulator)
        if isinstance(self.simulator.fn, nn.Module):
            self._model = self.simulator.fn  # so that `.to(device)` moves it too
        self.summary = summary
        self._has_simulated = False

    @abstractmethod
    def _score(self, ensembles: Ensembles) -> Score:
        """The log-likelihood of each problem. The caller adds the term for failures."""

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
        size = self._chunk_size(num_members, observed.numel(), ensemble.device)
        with seeded(seed, ensemble.device):
            parts = (
                self._from_simulations(chunk, observed.expand(len(chunk), *observed.shape))
                for chunk in rows.split(size)
            )
            (values,) = join_chunks(([part.log_likelihood] for part in parts), torch.Size(batch))
        return zero_for_undefined(values)

    def _estimate(self, theta: Tensor, observed: Tensor) -> Estimate:
        simulations = self._simulate(theta)
        if is_bare_failure(simulations.flatten(0, 1)):  # no shape is known to check x_o against
            used = theta.new_full((len(theta),), self.num_simulations, dtype=torch.int64)
            return Estimate(used.double() * -math.inf, used, used, torch.ones_like(used))
        trials = split_trials(observed, simulations.shape[2:])
        if trials.shape[1] == 1:
            return self._from_simulations(simulations, trials[:, 0])
        # A shared ensemble would make the trials' errors add up, and widen the posterior.
        others = self._simulate(theta.repeat_interleave(trials.shape[1] - 1, 0))
        simulations = torch.cat([simulations[:, None], others.unflatten(0, (len(theta), -1))], 1)
        each = self._from_simulations(simulations.flatten(0, 1), trials.flatten(0, 1))
        return Estimate(*(field.reshape(len(theta), -1).sum(1) for field in vars(each).values()))

    def _simulate(self, theta: Tensor) -> Tensor:
        """Raw simulations `(n, M, *event)` for θ `(n, parameters)`."""
        simulations = self.simulator(theta.repeat_interleave(self.num_simulations, 0))
        simulations = simulations.unflatten(0, (len(theta), self.num_simulations))
        if not self._has_simulated:
            self._has_simulated = True
            warn_if_identical(simulations)
        return simulations

    def _from_simulations(self, simulations: Tensor, observed: Tensor) -> Estimate:
        ensembles = summarise(simulations, observed, self.summary)
        log_likelihood, num_targets = self._score(ensembles)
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

    def _fingerprint(self, theta: Tensor, observed: Tensor) -> Tensor:
        with seeded(0, theta.device):
            return apply_summary(self.summary, self.simulator(theta.repeat_interleave(4, 0)))

    def _check_randomness(self, theta: Tensor) -> int:
        rows = theta.expand(self.num_simulations, -1)
        warn_if_repeated(self.simulator(rows), self.simulator(rows))
        return 2 * self.num_simulations


def _ends_with(ensemble: Tensor, observed: Tensor) -> bool:
    leading = ensemble.ndim - observed.ndim
    return leading > 0 and ensemble.shape[leading:] == observed.shape


def apply_summary(summary: Callable[[Tensor], Any] | None, data: Tensor) -> Tensor:
    """Summaries `(n, *event)` in float64, with at least one event dimension."""
    if summary is not None:
        summaries = as_tensor(summary(data.clone()), "summary's output", data.device)
        if summaries.shape[:1] != data.shape[:1]:
            raise ValueError(
                f"summary must be batched: given shape {tuple(data.shape)} it must return "
                f"({len(data)}, ...), not {tuple(summaries.shape)}. Reduce over the later "
                "dimensions only, as in x.mean(1)."
            )
        data = summaries
    return data.double() if data.ndim > 1 else data.double()[:, None]


def summarise(
    simulations: Tensor, observed: Tensor, summary: Callable[[Tensor], Any] | None
) -> Ensembles:
    """Summarise raw simulations `(n, M, *event)` and data `(n, *event)` alike."""
    n, num_members = simulations.shape[:2]
    valid = _find_valid(simulations, observed)
    if summary is not None:
        gaps = observed.isnan()
        # The summary must not see a failure, and must see the data's gaps in every simulation.
        if valid is not None:
            keep = valid.reshape(n, num_members, *[1] * (observed.ndim - 1))
            simulations = simulations.where(keep, observed[:, None].to(simulations.dtype))
        simulations = simulations.masked_fill(gaps[:, None], math.nan)
        observed = apply_summary(summary, observed.to(simulations.dtype))
        if observed.isinf().any() or (observed.isnan().any() and not gaps.any()):
            raise ValueError("summary(x_o) is NaN or infinite. Use summaries that the data have.")
        if observed.isnan().all():
            raise ValueError(
                "x_o has missing values (NaN), and they make every summary NaN. Use a summary "
                "that passes over NaN, such as x.nanmean(1); simulations get the same gaps."
            )
    else:
        observed = apply_summary(None, observed)
    members = apply_summary(summary, simulations.flatten(0, 1)).unflatten(0, (n, num_members))
    if summary is not None and (summarised := _find_valid(members, observed)) is not None:
        valid = summarised if valid is None else valid & summarised
    if valid is None:
        return Ensembles(members, observed, None)
    defined = members.isfinite() & valid.reshape(n, num_members, *[1] * (observed.ndim - 1))
    return Ensembles(members.where(defined, 0.0), observed, None if valid.all() else valid, defined)


def _find_valid(members: Tensor, observed: Tensor) -> Tensor | None:
    """Which members are finite wherever there is data; None if every value is finite."""
    if members.sum().isfinite():  # one quick pass settles the usual case
        return None
    usable = members.isfinite() | observed.isnan()[:, None]
    return usable.reshape(*members.shape[:2], -1).all(-1)


def marginalise(score: Callable[[Ensembles, Tensor | slice], Score], ensembles: Ensembles) -> Score:
    """Flatten the events and score the observed summaries only.

    `score` gets members `(n, M, d)`, data `(n, d)` without NaN, and the index of those d
    summaries in the flattened event. It is called once for each pattern of missing values.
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
