"""A Gaussian likelihood whose variances may inflate (Frazier and Drovandi, 2021).

The covariance is Ĉ + diag((sd_j γ_j)²), with independent exponential γ_j. They are integrated out
one summary at a time: a sum over a grid for the present γ_j, and particles for the earlier ones.
So the estimate is unbiased, as a pseudo-marginal chain needs, and exact without correlations.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._numerics._weights import resample
from .._runtime._checks import positive_number, shortlist
from ..kalman._moments import moments
from ..simulation._observation import Observation
from ..simulation._summaries import Ensembles, summarise, summary_names
from ._ensemble import EnsembleEstimator

_DEFAULT_MEAN = 0.3
_PARTICLES = 16
# In √γ the integrand is equally wide for an outlier of any size, so the grid is nearly even there.
_GRID_POINTS, _GRID_STEP, _GRID_BEND = 96, 0.25, 12.0


def as_robust(robust: Any) -> float:
    """The prior mean of each γ; zero for none."""
    if isinstance(robust, bool):
        return _DEFAULT_MEAN * robust
    return 0.0 if robust == 0 else positive_number(robust, "robust (True, False or a mean)")


class InflatingEstimator(EnsembleEstimator):
    """What the Gaussian estimators with a `robust` option share."""

    robust = 0.0

    @abstractmethod
    def _inflate(
        self, part: Ensembles, columns: Tensor | slice, event: torch.Size
    ) -> tuple[Tensor, Tensor]:
        """`robust_log_density`, with this estimator's covariance."""

    def find_problems(self, theta: Tensor, observation: Observation) -> tuple[str, ...]:
        if not self.robust:
            return ()
        simulations = self._simulate(theta)  # all trials share these
        trials = observation.trials(simulations.shape[2:])[0]
        found = []
        for trial in trials:
            whole = summarise(simulations, trial.expand(len(theta), *trial.shape), self.summary)
            members, observed = whole.members.flatten(2), whole.observed.flatten(1)
            columns, event = observed[0].isfinite().nonzero()[:, 0], whole.observed.shape[1:]
            part = Ensembles(members[..., columns], observed[:, columns], whole.valid)
            found.append(torch.zeros_like(observed[0]))
            found[-1][columns] = self._inflate(part, columns, event)[1].mean(0)
        fields = None if self.summary else self.simulator.fields
        labels = summary_names(event, fields.labels if fields else None)
        return describe_discounted(is_discounted(torch.stack(found), self.robust), labels)


def robust_floats(data_size: int) -> int:
    return 4 * _PARTICLES * (data_size**2 + _GRID_POINTS)


def robust_log_density(
    ensembles: Ensembles, mean: float, noise_sd: Tensor | None = None, shrinkage: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The log density `(n,)` of flat summaries, and each γ's posterior mean `(n, d)`."""
    fit = moments(ensembles.members, ensembles.valid)
    variance = fit.anomalies.square().sum(1) / fit.dof[:, 0]
    sd = (variance if noise_sd is None else variance + noise_sd.square()).sqrt()
    standard = fit.anomalies / sd[:, None]
    correlation = (1 - shrinkage) * standard.mT @ standard / fit.dof
    correlation.diagonal(dim1=1, dim2=2).fill_(1.0)
    residual = (ensembles.observed - fit.mean[:, 0]) / sd
    log_density, inflation = integrate_inflation(correlation, residual, mean)
    return (log_density - sd.log().sum(1)).nan_to_num(-math.inf, -math.inf, -math.inf), inflation


def inflation_grid(mean: float, like: Tensor) -> tuple[Tensor, Tensor]:
    """Values of γ, and their log prior probabilities."""
    steps = (like.new_ones(_GRID_POINTS).cumsum(0) - 0.5) * _GRID_STEP / _GRID_BEND
    roots = _GRID_BEND * steps.sinh()
    log_prior = (roots.log() - roots.square() + steps.cosh().log()).log_softmax(0)
    return mean * roots.square(), log_prior


def is_discounted(inflation: Tensor, mean: float) -> Tensor:
    """Whether the posterior mean of a γ is far above its prior mean."""
    return inflation > max(1.0, 2 * mean)


def integrate_inflation(covariance: Tensor, residual: Tensor, mean: float) -> tuple[Tensor, Tensor]:
    n, size = residual.shape
    grid, log_prior = inflation_grid(mean, residual)
    rows = torch.arange(n, device=residual.device)[:, None]
    covariance, residual = covariance[:, None], residual[:, None]  # one particle to begin with
    log_density = residual.new_full((n,), -0.5 * size * math.log(2 * math.pi))
    history = residual.new_zeros(n, 1, 0)
    for _ in range(size):
        variance = covariance[:, :, :1, 0].clamp(min=0) + grid.square()
        log_joint = log_prior - 0.5 * (residual[..., :1].square() / variance + variance.log())
        log_density += log_joint.flatten(1).logsumexp(1) - math.log(variance.shape[1])
        chosen = resample(log_joint.flatten(1).softmax(1), _PARTICLES)
        parent, point = chosen // _GRID_POINTS, chosen % _GRID_POINTS
        covariance, residual = covariance[rows, parent], residual[rows, parent]
        history = torch.cat([history[rows, parent], grid[point][..., None]], 2)
        # Condition the later summaries on this one.
        gain = covariance[:, :, 1:, 0] / variance[rows, parent, point][..., None]
        residual = residual[..., 1:] - gain * residual[..., :1]
        covariance = covariance[:, :, 1:, 1:] - gain[..., None] * covariance[:, :, :1, 1:]
    return log_density, history.mean(1)


def name_values(marks: Tensor, labels: Sequence[str]) -> list[str]:
    """For `(trials, d)`."""
    return [
        labels[column] + (f" of trial {trial}" if len(marks) > 1 else "")
        for trial, column in marks.nonzero().tolist()
    ]


def describe_discounted(discounted: Tensor, labels: Sequence[str]) -> tuple[str, ...]:
    if not (names := name_values(discounted, labels)):
        return ()
    return (
        f"The model cannot match {shortlist(names)}, which robust= has discounted. The posterior "
        "rests on the other values. Check those data, or the part of the model that gives them.",
    )
