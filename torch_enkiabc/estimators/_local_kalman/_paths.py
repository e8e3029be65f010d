"""Simulated paths on the working scale, with the values that a fit must not use marked."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._warp import Warp

# A value has diverged if it lies this many widths outside the range of typical paths and data.
_DIVERGENCE = 10.0
# Fewer paths than this at a variable's extreme are chance, and no sign of an absorbing state.
_MIN_ABSORBED = 3


class Paths(NamedTuple):
    """Each field is `(n, variables, time, M)`, unless noted."""

    values: Tensor
    central: Tensor  # the values, clipped to the range of typical paths and the data
    present: Tensor  # (n, time, M): False for a failed path or an undefined row
    diverged: Tensor  # (n, time, M)
    regime: Tensor  # (n, time, M): a code for the variables that are absorbed


class Data(NamedTuple):
    """Each field is `(n, time, variables)`, unless noted."""

    observed: Tensor  # on the data's scale, NaN where missing
    widths: Tensor  # (time, variables): the kernel's standard deviations
    working: Tensor  # the nearest simulated value outside the transform's domain; NaN if missing
    regime: Tensor  # (n, time)


def prepare(
    members: Tensor,
    observed: Tensor,
    widths: Tensor,
    valid: Tensor | None,
    defined: Tensor | None,
    warp: Warp,
    stationary: bool,
) -> tuple[Paths, Data]:
    """Read members `(n, M, time, variables)` and their data `(n, time, variables)`."""
    present = torch.ones_like(members[..., 0], dtype=torch.bool)
    values = warp.forward(members)
    if valid is not None:
        present = present & valid[..., None]
        # Copies of valid paths keep the failures' zeros out of every range and scale.
        source = _valid_in_turn(valid)[..., None, None].expand_as(members)
        members, values = members.gather(1, source), values.gather(1, source)
        values = values.where(valid.any(1)[:, None, None, None], 0.0)
        defined = None if defined is None else defined.gather(1, source)
    if defined is not None:
        level = values.where(defined, math.nan).nanmean((1, 2), keepdim=True)
        values = values.where(defined, level.nan_to_num(0, 0, 0))
        # What no path defines is a harmless constant, unless it is pooled with real values.
        blank = ~defined.any((1, 2) if stationary else 1, keepdim=True)
        present = present & (defined | blank).all(-1)
    if not warp.is_identity and not values.isfinite().all():
        raise ValueError(
            f"The simulator returned values outside the domain of transform={warp.transform!r}. "
            "Use a transform that covers all its output, or transform=None."
        )
    members, values = (each.permute(0, 3, 2, 1).contiguous() for each in (members, values))

    extremes = torch.stack([members.amin((2, 3)), members.amax((2, 3))], 1)
    working = warp.forward(observed)
    if not warp.is_identity:
        nearest = warp.forward(observed.clamp(extremes[:, :1], extremes[:, 1:]))
        working = working.where(working.isfinite(), nearest)
    low, high = _typical_range(values, working)
    margin = (_DIVERGENCE * (high - low)).where(high > low, math.inf)
    bounded = values.clamp(low - margin, high + margin)
    regime, observed_regime = _regimes(members, extremes, observed, widths)
    paths = Paths(bounded, values.clamp(low, high), present.mT, (bounded != values).any(1), regime)
    return paths, Data(observed, widths, working, observed_regime)


def _valid_in_turn(valid: Tensor) -> Tensor:
    """For each member its own index, or that of a valid member if it failed."""
    own = torch.ones_like(valid).cumsum(1) - 1
    valid_first = (~valid).byte().argsort(dim=1, stable=True)
    turn = (~valid).cumsum(1) % valid.sum(1, keepdim=True).clamp(min=1)
    return own.where(valid, valid_first.gather(1, turn))


def _typical_range(values: Tensor, working: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds `(n, variables, 1, 1)` that each hold for the data and 3/4 of the paths."""
    peaks = torch.stack([-values.amin(2), values.amax(2)])
    typical = peaks.kthvalue(math.ceil(0.75 * values.shape[-1])).values
    seen = torch.stack([-working, working]).nan_to_num(-math.inf).amax(2)
    negated_low, high = typical.maximum(seen)[..., None, None]
    return -negated_low, high


def _regimes(
    members: Tensor, extremes: Tensor, observed: Tensor, widths: Tensor
) -> tuple[Tensor, Tensor]:
    """Code the absorbed variables in each row of the paths and of the data.

    A variable's lowest or highest value is absorbing if paths reach it and none leaves it.
    """
    there = members[:, None] == extremes[..., None, None]  # (n, 2, variables, time, M)
    marks = there.byte()  # torch reduces bytes many times faster than booleans
    absorbing = (there[..., -1, :].sum(-1) >= _MIN_ABSORBED) & (marks.amin((3, 4)) == 0)
    if marks.shape[3] > 1:
        absorbing &= (marks[..., :-1, :] > marks[..., 1:, :]).byte().amax((3, 4)) == 0
    if not absorbing.any():
        none = torch.zeros_like(members[:, 0], dtype=torch.int64)
        return none, none[..., 0]
    flags = torch.ones_like(absorbing[0]).flatten().cumsum(0).view_as(absorbing[0])
    flags = absorbing * 2 ** (flags % 53)
    rests = _rests_from_here((observed[:, None] - extremes[:, :, None]) / widths)
    return (there * flags[..., None, None]).sum((1, 2)), (rests.mT * flags[..., None]).sum((1, 2))


def _rests_from_here(errors: Tensor) -> Tensor:
    """Whether errors `(..., time, variables)`, in kernel widths, are noise from here on."""
    backwards = errors.flip(-2)
    seen, backwards = (~backwards.isnan()).cumsum(-2), backwards.nan_to_num(0.0)
    small = backwards.abs().cummax(-2).values <= 4
    centred = backwards.cumsum(-2).square() <= 4 * seen
    arrives = (small & centred).flip(-2) & (errors.abs() <= 1)
    return arrives.cumsum(-2) > 0
