"""Choose an estimator and its settings from pilot simulations, and say why."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import shortlist
from .._runtime._random import seeded_everywhere
from .._runtime._warn import warn
from ..checking._observation_check import ObservationCheck, TooManyFailures, run_check
from ..checking._pilot import Pilot, as_draws, draw_from, successes
from ..estimators._base import LikelihoodEstimator, UnseededTuning
from ..estimators._comparison import Comparison
from ..estimators._rebuild import rebuild_estimator
from ..estimators._robust import as_robust
from ..simulation._errors import ErrorLog
from ..simulation._ledger import BudgetExhausted, Ledger
from ..simulation._parameters import arrange_theta
from ..simulation._prior import Prior, as_prior
from ..simulation._problem import open_problem
from ._alternatives import Shape, find_alternative
from ._estimator_choice import choose_estimator, choose_size, is_series, list_candidates
from ._explanation import (
    describe_length,
    describe_settings,
    find_problems,
    moves_in_small_steps,
    tabulate,
)
from ._kernel_width import choose_width, find_resolution
from ._progress import Progress
from ._search import locate, relocate
from ._shape import find_departure
from ._survey import narrow_for_prior, rank_by_oddness, survey_point, survey_prior

_FALSE_ALARM_RATE = 0.01
_LONG_OUTPUT = 1000  # summaries


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """What `tune` chose. It prints as its explanation.

    Attributes:
        estimator: Ready for `sample_posterior`.
        theta: `(parameters,)`, where everything was measured; a good `initial_theta`.
        scale: Each summary's unit, in the summaries' shape.
        epsilon: The tolerance. The kernel's SD is `epsilon * scale`; zero if there is no kernel.
        ensemble_size: Simulations in one estimate, for each trial.
        log_likelihood_sd: The estimator's SD at `theta`, good to about 11%.
        num_simulations: Pilot simulations run, in all.
        comparison: The candidates' scores, if there was more than one.
        problems: The text of each warning that was issued.
        explanation: The choices and their reasons.

    Example:
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> tuning = tune(simulator, prior, [1.0], theta=[0.5], seed=0, progress=False)
        >>> round(float(tuning.scale)), tuning.problems
        (1, ())
    """

    estimator: LikelihoodEstimator
    theta: Tensor
    scale: Tensor
    epsilon: float
    ensemble_size: int
    log_likelihood_sd: float
    num_simulations: int
    comparison: Comparison | None
    problems: tuple[str, ...]
    explanation: str

    def __repr__(self) -> str:
        return self.explanation


@insulated
@torch.no_grad()
def tune(
    simulator: Callable[..., Any],
    prior: Any,
    x_o: Any = None,
    *,
    theta: Any = None,
    summary: Callable[[Tensor], Any] | None = None,
    simulations: tuple[Any, Any] | None = None,
    seed: int | None = None,
    max_simulations: int | None = None,
    robust: bool | float = False,
    progress: bool = True,
) -> Tuning:
    """Choose the scale, the tolerance, the estimator and its ensemble size.

    It searches the prior for a θ whose simulations resemble the data, and measures there. The
    scale is each summary's spread at that θ. The tolerance is so small that the kernel adds 1% to
    the variance in the narrowest direction. A series gets `LocalKalmanABC` if that predicts
    held-out simulations clearly better than `IEnKIABC`. Output that is discrete or not Gaussian
    gets `ABC` or the semiparametric `SyntheticLikelihood` if one is affordable and fits, and a
    warning otherwise. The ensemble grows until the log-likelihood's SD is under 1.5.

    An `ObservationWarning` says that the simulator does not produce such data.

    Args:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`.
        prior: As in `sample_posterior`.
        x_o: The data, `(*event)` or `(trials, *event)`, with NaN for missing values. Without
            them, a typical prior simulation stands in, and the kernel is made narrow enough for
            most of the prior. Tune again when the data are known.
        theta: A θ near the posterior, to skip the search.
        summary: Batched, and applied to simulations and data alike.
        simulations: A pair (θ `(n, parameters)`, x `(n, *event)`) at hand, used before any new
            ones are drawn from the prior.
        seed: Fixes the result. Without one, a checkpoint still resumes: it restores the choice
            that it was saved with.
        max_simulations: Never passed. Every stage shrinks to fit, and the explanation names any
            that was left out. A budget that is too small is refused after a few simulations.
        robust: Choose a Gaussian whose variances can inflate, so that a few summaries which the
            model cannot match stop pulling the posterior. See `SyntheticLikelihood`.
        progress: Whether to show progress, once tuning has taken a few seconds.

    Example:
        >>> def simulator(theta):
        ...     return theta + 0.01 * torch.randn_like(theta)
        >>> prior = torch.distributions.Normal(torch.zeros(2), 10.0)
        >>> tuning = tune(simulator, prior, [3.0, -7.0], seed=0)
        >>> tuning.theta.round(decimals=1), tuning.scale.round(decimals=2).tolist()
        (tensor([ 3., -7.]), [0.01, 0.01])
    """
    prior, inflation = as_prior(prior), as_robust(robust)
    start = None if theta is None else _as_theta(theta, prior)
    ledger, early = Ledger(max_simulations=max_simulations), []
    bar, errors = Progress(progress), ErrorLog()
    with seeded_everywhere(seed, prior.device), ledger, errors, closing(bar):
        problem = open_problem(simulator, prior, x_o, summary, simulations)
        pilot = Pilot(problem)
        pilot.report = lambda: bar.show(ledger.num_simulations)
        bar.begin("searching the prior")
        try:
            draws, outputs = survey_prior(pilot, prior, problem.simulations, start, ledger)
        except ValueError as error:
            for note in errors.problems:
                error.add_note(note)
            raise
        if is_long := (length := len(pilot.present)) > _LONG_OUTPUT:
            early.append(describe_length(length))
            warn(early[0])
        bar.begin("searching the prior", is_long)
        resolution = find_resolution(successes(pilot.summaries(outputs)[0]).flatten(1))
        move = None
        if start is not None:
            origin = "as given"
        elif x_o is None:
            start, origin = draws[rank_by_oddness(pilot, outputs)[0]], "typical of the prior"
        else:
            found = locate(pilot, prior, draws, outputs, resolution, inflation > 0)
            start, origin = found.theta, "the best fit found"
            move = partial(relocate, pilot, prior, found)

        outputs, members = survey_point(pilot, start)
        success_rate = len(members) / len(outputs)
        width = choose_width(members.flatten(1), resolution)
        if x_o is None:  # Odd data make noisier estimates, so let a rather odd one stand in.
            pilot.observe(outputs[rank_by_oddness(pilot, outputs)[len(members) * 3 // 4]])
        if x_o is None and theta is None:
            width = narrow_for_prior(pilot, prior, width, resolution)
        scale, epsilon = width.scale.reshape(members.shape[1:]), width.epsilon
        candidates = list_candidates(pilot, members, success_rate, epsilon, scale, inflation)
        pilot.reserve = 0 if max_simulations is None else ledger.remaining / 6  # for the checks
        bar.begin("comparing estimators")
        choice = choose_estimator(pilot, candidates, start, success_rate)

        bar.begin("sizing the ensemble")
        departure = other = None
        if choice.is_gaussian:
            seen = members.flatten(1).where(pilot.present & ~width.noiseless, 0.0)
            departure = find_departure(seen, resolution.step)
            if not inflation:
                shape = Shape(seen, scale.shape, departure, width, resolution)
                other = find_alternative(pilot, shape, start, move, choice.candidate)
        if other is None:
            estimator, sd = choose_size(pilot, choice.candidate, start)
        else:
            choice = other.choice._replace(comparison=choice.comparison)
            estimator, sd, start, departure = other.estimator, other.sd, other.theta, None
            epsilon = getattr(estimator, "epsilon", 0.0)
            scale = getattr(estimator, "scale", scale)
        pilot.reserve = 0
        bar.begin("checking the data")
        with suppress(BudgetExhausted):
            estimator.check_randomness(start)
        # No θ that was merely searched for matches a summary without noise.
        fit = None if width.noiseless.any() else start
        check = None if x_o is None else _check_data(pilot, prior, fit, origin)

    if seed is None:
        rebuild = partial(rebuild_estimator, pilot.simulator, pilot.summary)
        options = estimator.describe_options()
        estimator.unseeded_tuning = UnseededTuning(options, start.tolist(), rebuild)
    is_coarse = is_series(members) and moves_in_small_steps(pilot.observed, resolution.step)
    problems = find_problems(
        width,
        pilot.labels(members.shape[1:]),
        estimator.num_simulations,
        len(pilot.trials),
        sd,
        None if inflation else check,
        is_coarse and other is None,
        departure,
    )
    problems |= dict.fromkeys(errors.problems, UserWarning)
    for text, category in problems.items():
        warn(text, category)
    values = ", ".join(f"{n} = {v:.4g}" for n, v in zip(prior.names, start.tolist(), strict=True))
    rows = [
        ("theta", f"{values} ({origin})"),
        *describe_settings(width, choice, estimator, sd, success_rate),
        ("cost", f"{ledger.num_simulations:,} pilot simulations"),
        *(("warning", problem) for problem in [*early, *problems]),
    ]
    if x_o is None:
        rows.append(("data", "none given; tune again when they are known"))
    elif check is None:
        rows.append(("data", "not checked, as too many simulations fail or the budget is small"))
    elif not check.outside:
        rows.append(("data", f"within the simulator's reach (p = {check.p_value:.2g})"))
    elif inflation:
        rows.append(("data", f"robust= will discount {shortlist(check.outside)}"))
    return Tuning(
        estimator=estimator,
        theta=start,
        scale=scale,
        epsilon=epsilon,
        ensemble_size=estimator.num_simulations,
        log_likelihood_sd=sd,
        num_simulations=ledger.num_simulations,
        comparison=choice.comparison,
        problems=(*early, *problems),
        explanation=tabulate(rows),
    )


def _as_theta(theta: Any, prior: Prior) -> Tensor:
    draws = as_draws(arrange_theta(theta, prior.names)).to(prior.device, prior.dtype)
    if draws.numel() != prior.size:
        raise ValueError(
            f"theta must be one vector of the prior's {prior.size} parameters, but it holds "
            f"{draws.numel()} values."
        )
    start = draws.flatten().clone()
    if not prior.log_prob(start).isfinite():
        raise ValueError(f"theta {start.tolist()} is outside the prior. Leave it out to search.")
    return start


def _check_data(
    pilot: Pilot, prior: Prior, theta: Tensor | None, origin: str
) -> ObservationCheck | None:
    """At θ, which is sharper; then from the prior, which also sees a conflict with the prior."""
    sources: list[tuple[str, Callable[[int], Tensor]]] = [("from the prior", prior.sample)]
    if theta is not None:
        sources.insert(0, (f"at theta, {origin}", partial(draw_from, theta[None])))
    checks = []
    for source, sample in sources:
        with suppress(TooManyFailures):
            checks.append(run_check(pilot, sample, source, _FALSE_ALARM_RATE / len(sources)))
            if checks[-1].outside:
                break
    return min(checks, key=lambda check: check.p_value, default=None)
