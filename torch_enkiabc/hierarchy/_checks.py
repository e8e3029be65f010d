"""What a hierarchical run measures of itself, and which groups are at fault."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..checking._fit_check import Measures, measure_fit
from ..emulation._inference import Fitted
from ..emulation._reach import Reach
from ..emulation.families._protocol import Fit
from ._inference import GroupedInference
from ._likelihood import GroupLikelihood
from ._sampler import Draws


@dataclass(frozen=True)
class Limits:
    """The settings of the checks.

    Attributes:
        p_value: Below it, after allowing for the number of groups, one is named as unmatched.
        outlier_p_value: The same, for parameters that are unlike the other groups'.
        outside: The share of a group's posterior beyond the simulations, from which it is named.
        group_move: What a move of one group's mean counts for, against that of a top parameter's.
        fit_error: In the mean log density of a trial, as a share of its SD.
        draws: The fewest and the most that are used.
        work: Trials times draws, within those bounds.
    """

    p_value: float = 2e-3
    outlier_p_value: float = 5e-3
    outside: float = 0.5
    group_move: float = 0.6
    fit_error: float = 0.05
    draws: tuple[int, int] = (64, 400)
    work: float = 2e5


LIMITS = Limits()
_SCRATCH_FLOATS = 2**20
_FEWEST_REPLICATES = 16


class Findings(NamedTuple):
    measures: Measures
    p_value: float  # of the worst group, or of all together
    problems: tuple[str, ...]  # those that name groups


def check_groups(
    inference: GroupedInference, fitted: Fitted, draws: Draws, widened: Draws, remedy: str
) -> Findings:
    """`widened` are the same draws, with the error that the fit is expected to have."""
    rows, hierarchy = inference.rows, inference.rows.hierarchy
    top, local = (each.flatten(0, 1) for each in draws[:2])
    size = int(min(max(LIMITS.work / len(rows.index), LIMITS.draws[0]), LIMITS.draws[1]))
    picks = torch.randperm(len(top), device=top.device)[:size]
    top, local = top[picks], local[picks]
    theta = hierarchy.inputs(local, top[:, None, hierarchy.shared_columns])

    groups = torch.arange(hierarchy.num_groups, device=top.device).expand(len(top), -1)
    inputs = fitted.likelihood.coordinates(rows.with_conditions(theta, groups))
    region = fitted.likelihood.terms[0].model.region
    outside = torch.stack([region.depth(each) < 0 for each in inputs]).double().mean(0)
    of_groups, of_all = _match_data(inference, fitted, theta[: max(_FEWEST_REPLICATES, size // 4)])
    outlying = _match_population(inference, top, local)

    problems = []
    if named := _worst(of_groups, LIMITS.p_value):
        problems.append(
            f"The model does not produce data like those of {rows.groups.describe(named)}. Check "
            "their units and labels, or give the model a parameter in which groups may differ so."
        )
    if named := _worst(outlying, LIMITS.outlier_p_value):
        problems.append(
            f"group_prior seldom gives parameters like those of {rows.groups.describe(named)}. "
            "Check their data, or use a wider distribution or one with heavier tails."
        )
    if named := _worst(-outside, -LIMITS.outside):
        problems.append(
            f"Most of the posterior of {rows.groups.describe(named)} lies beyond the simulations, "
            f"where the fit can only extrapolate. {remedy}"
        )
    change = _Change(inference, fitted, top, local, theta)
    reach = Reach(1.0 if problems else of_all, [])  # a named group explains it better
    measures = measure_fit(fitted, theta.shape[-1], change, reach, float(outside.mean()))
    if top.shape[1]:  # with many groups, noise hides the top's moves just when they are largest
        error = (widened.top - draws.top).std((0, 1)) / widened.top.std((0, 1))
        measures = measures._replace(drift=max(measures.drift, float(error.nan_to_num(0.0).max())))
    return Findings(measures, min(1.0, of_all, float(of_groups.min())), tuple(problems))


def _worst(values: Tensor, limit: float) -> list[int]:
    """The groups whose values are below the limit, the lowest first."""
    return values.argsort()[: int((values < limit).sum())].tolist()


class _Change:
    """How another fit would move the posterior: by each parameter's covariance with the change.

    Weights would rest on one draw, since the changes of many groups add up.
    """

    def __init__(
        self, inference: GroupedInference, fitted: Fitted, top: Tensor, local: Tensor, theta: Tensor
    ) -> None:
        self._inference, self._fitted, self._theta = inference, fitted, theta
        self._top, self._local = (
            (gaps / gaps.square().mean(0).sqrt()).nan_to_num(0.0, 0.0, 0.0).flatten(1)
            for gaps in (top - top.mean(0), local - local.mean(0))
        )
        self._model = fitted.likelihood.terms[0].model
        self._before = self._evaluate(self._model.fit)

    def _evaluate(self, fit: Fit | None) -> Tensor:
        blocks = self._inference.blocks(self._fitted, 0, self._model._replace(fit=fit))
        return GroupLikelihood([blocks])(self._theta)

    def __call__(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """For each parameter, the size of the move of its mean in SDs, and of its log SD."""
        change = self._evaluate(fit) - self._before
        change = (change - change.median(0).values).nan_to_num(0.0).clamp(-5, 5)
        change = change - change.mean(0)
        own = change.repeat_interleave(self._local.shape[1] // change.shape[1], 1)
        changes = torch.cat([change.sum(1, True).expand_as(self._top), LIMITS.group_move * own], 1)
        points = torch.cat([self._top, self._local], 1)
        moves = torch.stack([points, (points**2 - 1) / 2]) * changes
        # With many groups the sum of the changes is noisy, and the largest of many moves more so.
        noise = moves.var(1) / len(points) * 2 * math.log(1 + points.shape[1])
        shift, stretch = (moves.mean(1).square() - noise).clamp(min=0).sqrt()
        return shift * self._fitted.likelihood.power**0.5, stretch


def _match_data(inference: GroupedInference, fitted: Fitted, theta: Tensor) -> tuple[Tensor, float]:
    """Posterior predictive p-values of the log density: of each group, and of all trials.

    Each group's is the lower of those of its trials together and of its worst trial, and allows
    for how many are tested.
    """
    parts = [_replicate(inference, fitted, at, theta) for at in range(len(fitted.patterns))]
    groups, observed, replicated = (torch.cat(each, -1) for each in zip(*parts, strict=True))
    deficit, variance, decay = _deficits(observed, replicated)

    def by_group(values: Tensor) -> Tensor:
        return values.new_zeros(theta.shape[1]).index_add(0, groups, values)

    def with_fit_error(variance: Tensor, size: Tensor | int) -> Tensor:
        return variance * (1 + size * LIMITS.fit_error**2)

    sizes = by_group(torch.ones_like(deficit))
    together = _tail(by_group(deficit), with_fit_error(by_group(variance), sizes), 1.3 * decay)
    alone = _tail(deficit, variance, 1.3 * decay) * len(deficit)
    p_values = (together * len(together)).scatter_reduce(0, groups, alone, "amin")
    z = deficit.sum() / with_fit_error(variance.sum(), len(deficit)).sqrt()
    return p_values, 2 * float(torch.special.ndtr(-z.abs() / 1.3))


def _replicate(
    inference: GroupedInference, fitted: Fitted, at: int, theta: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each trial's group, and the log densities `(draws, trials)` of the data and of replicas."""
    pattern, model = fitted.patterns[at], fitted.likelihood.terms[at].model
    groups, values = inference.rows.index[pattern.trials], pattern.values
    conditions = inference.conditions[pattern.trials]
    observed, replicated = theta.new_empty(2, len(theta) * len(groups))
    every = torch.arange(len(observed), device=theta.device)
    for rows in every.split(max(1, _SCRATCH_FLOATS // model.cost(1))):
        trials = rows % len(groups)
        inputs = torch.cat([theta[rows // len(groups), groups[trials]], conditions[trials]], 1)
        inputs = fitted.likelihood.coordinates(inputs)
        observed[rows] = model.log_prob(inputs, values[trials])
        replicated[rows] = model.log_prob(inputs, model.sample(inputs, failing=False))
    is_impossible = model.find_impossible(values).any(1)
    observed = observed.view(len(theta), -1).masked_fill(is_impossible, -math.inf)
    return groups, observed, replicated.view(len(theta), -1)


def _match_population(inference: GroupedInference, top: Tensor, local: Tensor) -> Tensor:
    """The same p-value for each group's parameters, under `group_prior`."""
    hierarchy, (num_draws, num_groups) = inference.rows.hierarchy, local.shape[:2]
    groups = torch.arange(num_groups, device=top.device).repeat(num_draws)
    fresh = hierarchy.sample_given(top.repeat_interleave(num_groups, 0), groups).view_as(local)
    population = hierarchy.locate(top)[0]
    observed, replicated = population.log_prob(local), population.log_prob(fresh)
    centre = replicated.nan_to_num(0.0, 0.0, 0.0).mean(1, True) * (num_groups >= 8)  # of each draw
    return _tail(*_deficits(observed - centre, replicated - centre)) * num_groups


def _deficits(observed: Tensor, replicated: Tensor) -> tuple[Tensor, Tensor, float]:
    """How far each column's log density falls short, a replica's variance, and its tail's decay."""
    centre = replicated.nanmedian(0).values.nan_to_num(0.0, 0.0, 0.0)
    observed, replicated = (
        (each - centre).nan_to_num(-1e6, -1e6, -1e6) for each in (observed, replicated)
    )
    replicated = replicated.clamp(min=-20 - 20 * float(replicated.abs().median()))
    mean, variance = replicated.mean(0), replicated.var(0)
    lowest = (replicated - mean).flatten().sort().values[: max(2, replicated.numel() // 50)]
    # The mean of a few replicas has an error too.
    variance = variance.clamp(min=variance.mean() / 2 + 1e-3) * (1 + 1 / len(replicated))
    return mean - observed.mean(0), variance, max(1.0, float(lowest[-1] - lowest.mean()))


def _tail(deficit: Tensor, variance: Tensor, decay: float) -> Tensor:
    """Of a gamma distribution with mean zero. For a Gaussian's log density, that is exact."""
    shape = variance.clamp(min=1e-9) / decay**2  # a group may have no observed trial
    return torch.special.gammaincc(shape, (shape + deficit / decay).clamp(min=0))
