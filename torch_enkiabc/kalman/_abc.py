"""IEnKI with the identity map, which is all that ABC needs."""

import torch
from torch import Tensor

from ._density import closed_form_evidence
from ._moments import largest_first, to_ensemble_space
from ._schedules import spread_ratio
from ._tempering import Population, Settings, temper


def abc_evidence(
    residuals: Tensor, valid: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor | None]:
    """The log evidence of whitened members, and the targets visited (None for one each)."""
    if settings.method == "direct" and settings.shifter != "stochastic":
        # These shifters update the moments exactly, so the product over targets telescopes.
        return closed_form_evidence(residuals, valid), None
    ratio = spread_ratio(residuals, valid)
    members = to_ensemble_space(residuals)
    return temper(Population.start(members, members, valid, ratio), settings)


def abc_trajectory(
    residuals: Tensor, valid: Tensor | None, settings: Settings
) -> tuple[Tensor, Tensor]:
    """One problem's whitened members `(T + 1, M, d)` and temperatures `(T + 1,)`."""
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
