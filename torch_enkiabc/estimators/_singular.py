"""Find and name the summaries that make an ensemble's covariance singular."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_MAX_NAMED = 8


@dataclass(frozen=True)
class Faults:
    constant: list[int]
    dependent: dict[int, list[int]]  # a summary, and the earlier ones that determine it

    def __len__(self) -> int:
        return len(self.constant) + len(self.dependent)


def find_faults(values: Tensor, *, constant_only: bool = False) -> Faults:
    """The columns of `values` `(M, d)` that are constant, or affine in others, up to rounding."""
    values = values.cpu()
    varies = (values != values[0]).any(0)
    faults = Faults((~varies).nonzero()[:, 0].tolist(), {})
    columns = varies.nonzero()[:, 0].tolist()
    while not constant_only and columns and len(faults.dependent) < _MAX_NAMED:
        relation = _first_relation(values[:, columns])
        if relation is None:
            break
        sources = [columns[index] for index in relation[:-1]]
        column = columns.pop(relation[-1])
        if sources:
            faults.dependent[column] = sources
        else:
            faults.constant.append(column)
    return faults


def _first_relation(values: Tensor) -> list[int] | None:
    """The first column that earlier ones explain to within rounding, preceded by those."""
    is_single = (values.float() == values).all() and (values.round() != values).any()
    rounding = 2 * torch.finfo(torch.float32).eps if is_single else 1e-13
    typical = values.abs().where(values != 0, torch.nan).nanmedian(0).values
    design = torch.cat([values.new_ones(len(values), 1), values / typical], 1)
    # One diverged member must not make all the columns look alike.
    design = design / design.abs().amax(1, keepdim=True)
    upper = torch.linalg.qr(design, mode="r")[1]
    size = len(upper)
    pivots = upper.diagonal()
    # Column j of this inverse holds the regression of j on the columns before it.
    unit = upper[:, :size] / pivots.where(pivots != 0, 1.0)[:, None]
    weights = torch.linalg.solve_triangular(
        unit, unit.new_ones(size).diag(), upper=True, unitriangular=True
    ).abs()
    explained = pivots.abs() <= rounding * (design[:, :size].abs() @ weights).norm(dim=0)
    if not explained.any():
        return None
    column = int(explained.nonzero()[0])
    shares = (weights[:, column] * design[:, :size].norm(dim=0))[1:column]
    sources = (shares > 1e-4 * design[:, column].norm()).nonzero()[:, 0].tolist()
    return [*sources, column - 1]


def describe(faults: Faults, columns: Tensor | slice, event: Sequence[int]) -> str:
    """Say what is wrong, by index into the summaries, of which `columns` were examined."""
    flat = np.arange(np.prod(event))[columns if isinstance(columns, slice) else columns.tolist()]

    def names(indices: list[int]) -> str:
        places = np.transpose(np.unravel_index(flat[indices[:_MAX_NAMED]], event)).tolist()
        listed = ", ".join(str(place[0] if len(event) == 1 else tuple(place)) for place in places)
        more = f" and {len(indices) - _MAX_NAMED} more" if len(indices) > _MAX_NAMED else ""
        return f"{'summary' if len(indices) == 1 else 'summaries'} {listed}{more}"

    parts = [
        f"{names([column])} is determined by {names(sources)}"
        for column, sources in faults.dependent.items()
    ]
    if faults.constant:
        verb = "is" if len(faults.constant) == 1 else "are"
        parts.insert(0, f"{names(sorted(faults.constant))} {verb} constant")
    return "; ".join(parts) + " (counting from 0)"
