"""IEnKI with the identity map, which is all that ABC needs."""

import math

import torch
from torch import Tensor

from . import _fast_path
from ._density import closed_form_evidence
from ._moments import MAX_SIZE_RATIO, largest_first, to_ensemble_space
from ._problems import Problems
from ._schedules import spread_ratio
from ._tempering import Population, Settings, temper


def abc_evidence(problems: Problems, settings: Settings) -> tuple[Tensor, Tensor | None]:
    """The whitened log evidence, and the targets visited (None for one each)."""
    if settings.has_closed_form:
        return closed_form_evidence(problems), None
    if settings.method != "direct" or settings.schedule == "adaptive":
        return _iterate(problems, settings)
    if _fast_path.applies(problems.members):
        small, ratio = problems, None
    elif _fast_path.applies(problems.members.mT):
        small, ratio = problems.reduced(), spread_ratio(problems.whitened(), problems.valid)
    else:
        return _iterate(problems, settings)

    schedule = settings.schedule if isinstance(settings.schedule, tuple) else ()
    results = _fast_path.stochastic_evidence(
        small, ratio, schedule, settings.num_targets, settings.skip_significance
    )
    log_evidence, num_targets = torch.from_numpy(results[:, 0]), torch.from_numpy(results[:, 1])
    num_targets, doubtful = num_targets.long(), log_evidence.isnan()
    if doubtful.any():
        log_evidence[doubtful], num_targets[doubtful] = _iterate(
            problems.select(doubtful), settings
        )
    return log_evidence, num_targets


def _iterate(problems: Problems, settings: Settings) -> tuple[Tensor, Tensor]:
    residuals, valid = problems.whitened(), problems.valid
    members = to_ensemble_space(residuals)
    population = Population.start(members, members, valid, spread_ratio(residuals, valid))
    log_evidence, num_targets = temper(population, settings)
    swamped = _is_swamped(members, valid)
    if swamped.any():
        # Rounding has drowned the smaller members. The closed form is the steps' large-M limit.
        log_evidence[swamped] = closed_form_evidence(problems.select(swamped))
        num_targets[swamped] = 1
    return log_evidence, num_targets


def _is_swamped(members: Tensor, valid: Tensor | None) -> Tensor:
    sizes = members.square().sum(2).clamp(min=1)
    if valid is None:
        return sizes.amax(1) > MAX_SIZE_RATIO**2 * sizes.amin(1)
    return sizes.where(valid, 0.0).amax(1) > MAX_SIZE_RATIO**2 * sizes.where(valid, math.inf).amin(
        1
    )


def abc_trajectory(problem: Problems, settings: Settings) -> tuple[Tensor, Tensor]:
    """One problem's whitened members `(T + 1, M, d)` and temperatures `(T + 1,)`."""
    residuals, valid = problem.whitened(), problem.valid
    members, basis = residuals, None
    if residuals.shape[2] > residuals.shape[1]:
        columns, order = largest_first(residuals.mT, 1)
        basis, upper = torch.linalg.qr(columns)
        members, basis = upper.mT.contiguous(), basis.scatter(1, order, basis)
    history = [Population.start(members, members, valid, spread_ratio(residuals, valid))]
    temper(history[0], settings, watch=history.append)
    path = torch.cat([population.states for population in history])
    temperatures = torch.cat([population.temperature for population in history])
    return path if basis is None else path @ basis.mT, temperatures
