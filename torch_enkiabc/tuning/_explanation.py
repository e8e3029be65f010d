"""Put `tune`'s choices and doubts into words."""

import math
import textwrap
from collections.abc import Sequence

import torch
from torch import Tensor

from .._runtime._checks import shortlist
from ..checking._observation_check import ObservationCheck, ObservationWarning
from ..checking._pilot import summary_names
from ._estimator_choice import HIGHEST_SD, Choice
from ._kernel_width import SHARE_OF_NOISE, SHARE_OF_PRIOR_SPREAD, KernelWidth

_MAX_LISTED = 5
_LABEL_WIDTH = 11
_LINE_WIDTH = 92


def describe_settings(
    width: KernelWidth, choice: Choice, size: int, sd: float, success_rate: float
) -> list[tuple[str, str]]:
    tolerance = f"the kernel adds about {SHARE_OF_NOISE**2:.0%} to the narrowest variance"
    scale = "each summary's spread at theta"
    if width.widened.any():
        tolerance = (
            f"the kernel's SD is {_list(width.epsilon * width.scale)}, as discrete summaries need "
            "a fraction of their step"
        )
        scale = f"about {scale}"
    ensemble = f"{size:,} simulations give a log-likelihood SD of {sd:.2f}"
    if math.isnan(sd):
        ensemble = f"{size:,} simulations; max_simulations left too few to measure their noise"
    elif size == choice.candidate.fewest_members:
        ensemble += "; fewer could bias the posterior"
    if success_rate < 0.99:
        ensemble += f"; {1 - success_rate:.0%} of simulations fail"
    return [
        ("scale", f"{_list(width.scale)}: {scale}"),
        ("epsilon", f"{width.epsilon:g}: {tolerance}"),
        ("estimator", f"{choice.candidate.call}: {choice.reason}"),
        ("ensemble", ensemble),
    ]


def _list(values: Tensor) -> str:
    if len(values) > _MAX_LISTED:
        return f"{values.min():.3g} to {values.max():.3g}"
    return ", ".join(f"{value:.3g}" for value in values.tolist())


def moves_in_small_steps(trials: list[Tensor], step: Tensor) -> bool:
    """Whether a third of a series' changes are of at most one step of its grid."""
    changes = torch.stack(trials).diff(dim=1).abs()
    step = step.reshape(trials[0].shape)[1:]
    moving = (changes > 0).flatten(0, 1).any(0)  # a constant variable does no harm
    counted = changes.isfinite() & moving
    small = counted & (changes < 1.5 * step)
    return bool(3 * small.sum() > counted.sum())


def find_skewed(members: Tensor) -> Tensor:
    """Which summaries of `(n, d)` are skewed by five standard errors of a Gaussian sample's."""
    skewness = ((members - members.mean(0)) / members.std(0)).pow(3).mean(0)
    is_constant = members.amax(0) == members.amin(0)
    return (skewness.abs() > 5 * math.sqrt(6 / len(members))) & ~is_constant


def _name(chosen: Tensor, event: Sequence[int]) -> str:
    labels = summary_names(event)
    return shortlist([labels[index] for index in chosen.nonzero()[:, 0].tolist()])


def find_problems(
    width: KernelWidth,
    event: Sequence[int],
    size: int,
    sd: float,
    check: ObservationCheck | None,
    has_small_steps: bool,
    skewed: Tensor,
) -> dict[str, type[Warning]]:
    """Each warning's text and category."""
    problems: dict[str, type[Warning]] = {}
    if check is not None and check.outside:
        problems[check.explanation] = ObservationWarning
    if width.noiseless.any():
        problems[
            f"There is no noise at theta in {_name(width.noiseless, event)}, so the kernel "
            f"({SHARE_OF_PRIOR_SPREAD:.0%} of the spread under the prior) may set the posterior's "
            "width. If the data have measurement error, add it to the simulator."
        ] = UserWarning
    if has_small_steps:
        problems[
            "The series often changes by one count or none, which no Gaussian forecast fits well. "
            "The posterior may be shifted or too narrow. If the model can be written as a "
            "StateSpaceModel, check it with a ParticleFilter."
        ] = UserWarning
    elif skewed.any():
        problems[
            f"The simulations are skewed at theta in {_name(skewed, event)}, and the estimator "
            "takes them for Gaussian, so the posterior may be shifted. Pass a summary that is "
            "nearer Gaussian (a logarithm, a square root, or a mean over trials), or check it "
            'with SyntheticLikelihood(method="semiparametric").'
        ] = UserWarning
    if sd > HIGHEST_SD:
        problems[
            f"The log-likelihood's SD is {sd:.3g} even with {size:,} simulations, so chains may "
            "stick. If max_simulations stopped the ensemble's growth, raise it. Otherwise "
            "pass a summary that reduces the data to fewer values, or check that the "
            "simulator fits the data."
        ] = UserWarning
    return problems


def tabulate(rows: list[tuple[str, str]]) -> str:
    indent = " " * _LABEL_WIDTH
    return "\n".join(
        textwrap.fill(label.ljust(_LABEL_WIDTH) + text, _LINE_WIDTH, subsequent_indent=indent)
        for label, text in rows
    )
