"""Put `tune`'s choices and doubts into words."""

import math
import textwrap
from collections.abc import Sequence

import torch
from torch import Tensor

from .._runtime._checks import shortlist
from ..checking._observation_check import ObservationCheck, ObservationWarning
from ..estimators._abc import ABC
from ..estimators._ensemble import EnsembleEstimator
from ..estimators._synthetic import SyntheticLikelihood
from ._estimator_choice import DEAR_ESTIMATE, HIGHEST_SD, Choice
from ._kernel_width import SHARE_OF_NOISE, SHARE_OF_PRIOR_SPREAD, KernelWidth
from ._shape import Departure

_ESTIMATES_IN_A_RUN = 6000
_MAX_LISTED = 5
_LABEL_WIDTH = 11
_LINE_WIDTH = 92


def describe_settings(
    width: KernelWidth, choice: Choice, estimator: EnsembleEstimator, sd: float, success_rate: float
) -> list[tuple[str, str]]:
    size = estimator.num_simulations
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
    elif size == choice.candidate.fewest_members and not isinstance(estimator, ABC):
        ensemble += "; fewer could bias the posterior"
    if success_rate < 0.99:
        ensemble += f"; {1 - success_rate:.0%} of simulations fail"
    kernel = [
        ("scale", f"{_list(width.scale)}: {scale}"),
        ("epsilon", f"{width.epsilon:g}: {tolerance}"),
    ]
    if isinstance(estimator, SyntheticLikelihood):
        kernel = []
    elif isinstance(estimator, ABC):
        widths = (estimator.epsilon * estimator.scale).flatten()
        if estimator.step is not None:
            widths = widths[widths.new_tensor(estimator.step).flatten() == 0]
        words = ["discrete summaries must match exactly"] * (estimator.step is not None)
        if len(widths):
            words.append(f"its SD is {_list(widths)}, below the finest detail of the simulations")
        kernel = [("kernel", "; ".join(words))]
    return [
        *kernel,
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


def _name(chosen: Tensor, labels: Sequence[str]) -> str:
    return shortlist([labels[index] for index in chosen.nonzero()[:, 0].tolist()])


def describe_length(size: int) -> str:
    return (
        f"Each simulation has {size:,} summaries, so tuning may take minutes, and sampling hours. "
        "Pass a summary= that reduces them to tens of values, such as the means of blocks: "
        "lambda x: torch.stack([part.mean(1) for part in x.tensor_split(10, 1)], 1)."
    )


def _describe_departure(departure: Departure, labels: Sequence[str]) -> str:
    finding = "are not jointly Gaussian at theta"
    if departure.skewed.any():
        finding = f"are skewed at theta in {_name(departure.skewed, labels)}"
    elif departure.misshapen.any():
        finding = f"are far from Gaussian at theta in {_name(departure.misshapen, labels)}"
    return (
        f"The simulations {finding}, and the estimator takes them for Gaussian, so the posterior "
        "and the evidence may be off. Pass a summary that is nearer Gaussian, such as a logarithm, "
        "or that has at most four values, for which ABC is affordable. A summary sees one trial: "
        "to average over trials, simulate them all at once. Or use infer, which fits other shapes."
    )


def find_problems(
    width: KernelWidth,
    labels: Sequence[str],
    size: int,
    num_trials: int,
    sd: float,
    check: ObservationCheck | None,
    has_small_steps: bool,
    departure: Departure | None,
) -> dict[str, type[Warning]]:
    """Each warning's text and category. `departure` is given if the estimator is Gaussian."""
    problems: dict[str, type[Warning]] = {}
    if check is not None and check.outside:
        problems[check.explanation] = ObservationWarning
    if width.noiseless.any():
        problems[
            f"There is no noise at theta in {_name(width.noiseless, labels)}, so the kernel "
            f"({SHARE_OF_PRIOR_SPREAD:.0%} of the spread under the prior) may set the posterior's "
            "width. If the data have measurement error, add it to the simulator."
        ] = UserWarning
    if has_small_steps:
        problems[
            "The series often changes by one count or none, which no Gaussian forecast fits well. "
            "The posterior may be shifted or too narrow, and the evidence off. If the model can be "
            "written as a StateSpaceModel, check it with a ParticleFilter."
        ] = UserWarning
    elif departure is not None and departure.is_clear:
        problems[_describe_departure(departure, labels)] = UserWarning
    if (cost := size * num_trials) > DEAR_ESTIMATE:
        problems[
            f"Each of the {num_trials:,} trials needs its own {size:,} simulations, so one "
            f"estimate takes {cost:,}, and a default run about {cost * _ESTIMATES_IN_A_RUN:.0e}. "
            "Use infer, whose simulations serve all trials. Or simulate all trials at once, and "
            "pass a summary of them, such as their mean."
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
