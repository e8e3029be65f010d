"""Could the simulator have produced the data? A conformal test that names the summaries."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import fraction, shortlist
from .._runtime._random import seeded_everywhere
from .._runtime._warn import warn
from ..simulation._ledger import Ledger
from ..simulation._prior import as_prior
from ..simulation._problem import open_problem
from ..simulation._summaries import summary_names
from ._pilot import Match, Pilot, draw_from, pilot_at, successes

_FEWEST_SIMULATIONS = 1000
_MAX_ROUNDS = 10
# Relations tighter than this share of a summary's spread may be rounding error.
_RELATIVE_PRECISION = 1e-3


class ObservationWarning(UserWarning):
    """The data are unlike the simulator's output.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     check = check_observation(torch.randn_like, [9.0], theta=[0.0], seed=0)
        >>> caught[0].category is ObservationWarning
        True
    """


@dataclass(frozen=True)
class ObservationCheck:
    """The result of `check_observation`. It prints as a sentence or two.

    Attributes:
        p_value: Bounds the chance that a simulation is as unusual as the data.
        outside: Names of the summaries at fault, the worst first; empty if the data pass.
        num_simulations: Simulations used.
        explanation: The finding in words.

    Example:
        >>> check = check_observation(torch.randn_like, [0.3], theta=[0.0], seed=0)
        >>> check.outside, check.p_value > 0.01
        ((), True)
    """

    p_value: float
    outside: tuple[str, ...]
    num_simulations: int
    explanation: str

    def __str__(self) -> str:
        return self.explanation


@insulated
@torch.no_grad()
def check_observation(
    simulator: Callable[..., Any],
    x_o: Any,
    *,
    prior: Any = None,
    theta: Any = None,
    summary: Callable[[Tensor], Any] | None = None,
    names: Sequence[str] | None = None,
    false_alarm_rate: float = 0.01,
    seed: int | None = None,
) -> ObservationCheck:
    """Issue an `ObservationWarning` if the data lie outside what the simulator produces.

    Half of the simulations define how far in its tails each summary lies, both alone and given
    the others. The data's worst summary is ranked among the worst summaries of the other half.
    So data that do come from the simulator raise an alarm with a probability of at most
    `false_alarm_rate`, whatever their distribution and size.

    Args:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`.
        x_o: The data, `(*event)` or `(trials, *event)`. NaN marks a missing value.
        prior: Simulate from this prior. Give either it or `theta`.
        theta: Simulate at one θ, at draws `(n, parameters)`, or at a `PosteriorRun`'s draws.
        summary: Batched, and applied to the simulations and the data alike.
        names: One for each summary, or for each column of a table of summaries.
        false_alarm_rate: The test's level. It takes max(20, 4 × trials) / rate simulations, and
            at least 1,000.
        seed: Fixes the result.

    Example:
        >>> def simulator(theta):
        ...     return theta + torch.randn(len(theta), 2)
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore"):
        ...     check = check_observation(simulator, [0.3, 9], theta=[0], names=["a", "b"], seed=0)
        >>> check.outside
        ('b',)
    """
    if (prior is None) == (theta is None):
        raise ValueError("Pass either prior or theta (one θ, draws or a run) to simulate from.")
    if x_o is None:
        raise TypeError("x_o must be the data, not None.")
    level = fraction(false_alarm_rate, "false_alarm_rate")
    sample: Callable[[int], Tensor]
    with Ledger() as ledger:
        if prior is not None:
            prior = as_prior(prior)
            pilot = Pilot(open_problem(simulator, prior, x_o, summary))
            sample, source = prior.sample, "from the prior"
        else:
            pilot, draws = pilot_at(simulator, x_o, summary, theta, "theta")
            sample = partial(draw_from, draws)
            source = "at theta" if len(draws) == 1 else "at the given draws"
        with seeded_everywhere(seed):
            check = run_check(pilot, sample, source, level, names)
    check = replace(check, num_simulations=ledger.num_simulations)
    if check.outside:
        warn(check.explanation, ObservationWarning)
    return check


class TooManyFailures(ValueError):
    """Too few simulations succeed for the check to reach its level."""


def run_check(
    pilot: Pilot,
    sample: Callable[[int], Tensor],
    source: str,
    level: float,
    names: Sequence[str] | None = None,
) -> ObservationCheck:
    """The check itself, without a warning. `source` says in words where `sample` draws θ."""
    with Ledger() as ledger:
        simulations = _simulate_enough(pilot, sample, source, level)
    event = pilot.summaries(simulations[:1])[1].shape
    labels = pilot.labels(event) if names is None else summary_names(event, names)
    matches = pilot.matches(simulations)
    num_trials = sum(len(match.observed) for match in matches)
    results = [_test(match, labels, level / num_trials) for match in matches]
    p_value = min(1.0, num_trials * min(p for p, _ in results))
    faults: dict[str, str] = {}
    for _, name, words in sorted((f for _, found in results for f in found), reverse=True):
        faults.setdefault(name, words)
    explanation = f"The data are in keeping with simulations {source} (p = {p_value:.2g})."
    if faults:
        explanation = (
            f"The data lie outside what the simulator produces {source} (p ≤ {p_value:.2g}): "
            f"{shortlist(list(faults.values()), '; ')}. A posterior would rest on extrapolation. "
            "Check the data's units and order, widen the prior, or add the missing noise to the "
            "simulator. If only a few values are at fault, robust=True discounts them."
        )
    return ObservationCheck(p_value, tuple(faults), ledger.num_simulations, explanation)


def _simulate_enough(
    pilot: Pilot, sample: Callable[[int], Tensor], source: str, level: float
) -> Tensor:
    if pilot.spare < _FEWEST_SIMULATIONS / 2:
        raise TooManyFailures("The check needs more simulations. Raise max_simulations.")
    simulations = pilot.simulate(sample(int(min(_FEWEST_SIMULATIONS, pilot.spare))))
    fewest = 2 * math.ceil(len(pilot.trials) / level)  # below this no p-value reaches the level
    wanted = max(2 * fewest, math.ceil(20 / level))
    for remaining in reversed(range(_MAX_ROUNDS)):
        num_valid = pilot.count_successes(simulations)
        if num_valid >= wanted or not remaining or pilot.spare < 1:
            break
        more = int(min(max(_FEWEST_SIMULATIONS, wanted - num_valid), pilot.spare))
        simulations = torch.cat([simulations, pilot.simulate(sample(more))])
    if num_valid < fewest:
        raise TooManyFailures(
            f"Only {num_valid:,} of {len(simulations):,} simulations {source} gave finite output, "
            f"and the check needs {fewest:,}. Simulate where fewer fail, or raise false_alarm_rate."
        )
    return simulations


def _test(
    match: Match, labels: list[str], level: float
) -> tuple[float, list[tuple[float, str, str]]]:
    """The least p-value over the trials, and each fault's extremity, name and description."""
    members = successes(match.members)
    reference, calibration = members.tensor_split(2)
    rows = torch.cat([calibration, match.observed])
    extremity = _extremity(reference, rows)
    size = reference.shape[1]
    if size > 1 and len(reference) >= 8 * size:
        extremity = torch.cat([extremity, _extremity(*_residuals(reference, rows))], 1)
    worst = extremity[: len(calibration)].amax(1).sort().values
    extremity, trial = extremity[len(calibration) :].max(0)
    p_values = (1 + len(worst) - torch.searchsorted(worst, extremity)).double() / (1 + len(worst))

    flagged = (p_values <= level).nonzero()[:, 0].tolist()
    # One stray value also upsets the residuals of all that correlate with it.
    faults = []
    for index in [index for index in flagged if index < size] or flagged:
        column = index % size
        name, values = labels[match.columns[column]], members[:, column]
        words = f"{name} is {match.observed[trial[index], column]:.4g}, "
        if index < size:
            words += f"and simulations range from {values.min():.4g} to {values.max():.4g}"
        else:
            words += "which does not fit the other summaries"
        faults.append((float(extremity[index]), name, words))
    return float(p_values.min()), faults


def _extremity(reference: Tensor, rows: Tensor) -> Tensor:
    """−log of each value's tail share in its column of `reference`, continued past the ends."""
    upper, lower = _upper_extremity(reference.T, rows.T), _upper_extremity(-reference.T, -rows.T)
    return torch.maximum(upper, lower).T


def _upper_extremity(reference: Tensor, values: Tensor) -> Tensor:
    ordered, size = reference.contiguous().sort().values, reference.shape[1]
    at_least = size - torch.searchsorted(ordered, values.contiguous())
    largest = ordered[:, -1:]
    # Ranks say nothing past the largest, so go on along a generalised Pareto tail.
    tail = largest - ordered[:, -min(10, size), None]
    tail = tail.where(tail > 0, largest - ordered[:, :1])
    excess = ((values - largest) / tail).where(values > largest, 0.0)
    shape = _tail_shape(ordered)
    beyond = (excess * (1 - 10**-shape)).log1p() / shape
    return beyond.clamp(max=1e3) - ((at_least + 1).double() / (size + 1)).log()


def _tail_shape(ordered: Tensor) -> Tensor:
    """From 0.1 (light) to 1 (Cauchy), by probability-weighted moments of the top tenth."""
    top = ordered[:, -max(2, ordered.shape[1] // 10) :]
    excess = top - top[:, :1]
    weights = torch.linspace(-1, 1, top.shape[1], dtype=top.dtype, device=top.device)
    shape = 2 - excess.mean(1, True) / (excess * weights).mean(1, True)
    return shape.nan_to_num(1.0).clamp(0.1, 1.0)


def _residuals(reference: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """What a linear fit on the other summaries leaves of each one, in both sets."""
    centre, spread = reference.mean(0), reference.std(0)
    weights = spread.reciprocal().nan_to_num(0.0, 0.0)
    standard = (reference - centre) * weights
    correlation = standard.T @ standard / len(standard)
    correlation.diagonal().add_(_RELATIVE_PRECISION**2)
    precision = torch.linalg.inv(correlation)
    fit = precision / precision.diagonal()
    residuals = (torch.cat([reference, rows]) - centre) * weights @ fit
    residuals = residuals.where(residuals.abs() > _RELATIVE_PRECISION, 0.0)
    return residuals[: len(reference)], residuals[len(reference) :]
