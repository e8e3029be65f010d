"""From a study's state to its result: the last fit, the draws, the checks and an account."""

import math
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime._parallel import sharing_cores
from .._runtime._random import derive_seed, seeded
from ..checking._failure_check import check_failures
from ..checking._fit_check import measure
from ..checking._lost_information import check_information
from ..checking._noise_check import measure_doubt
from ..checking._repeats_check import check_repeats
from ..checking._return_check import check_returns
from ..emulation._draws import FOR_DESIGN, FOR_POSTERIOR
from ..emulation._emulator import Emulator, require_successes
from ..emulation._inference import Fitted
from ..emulation._rounds import State, close_in
from ..emulation._run import EmulatedRun, Refit
from ..emulation._table import STORED
from ..estimators._robust import describe_discounted
from ..hierarchy._advice import suggest_groups
from ..hierarchy._checks import Findings, check_groups
from ..hierarchy._inference import GroupedInference
from ..hierarchy._run import GroupedRun, group_fields
from ..sampling._driver import Position, ProgressBars
from ..sampling._run import name_angles, pool_evidence
from ..simulation._ledger import Ledger
from ..simulation._problem import Problem
from ..simulation._summaries import summarise_data
from ._opening import Request
from ._verdict import Verdict, describe_failed_trials, describe_fit, judge

_POPULATIONS, _FEWEST_PARTICLES = 4, 250
_UNFINISHED = (
    "The run was interrupted, so these draws come from a quick fit, and had no checks. To go on, "
    "pass simulations=run.simulations."
)


class Cost(NamedTuple):
    """What the table does not show of how the simulations were made."""

    clock: Ledger
    problems: tuple[str, ...]  # of the simulator
    remark: str  # on why the budget was not spent
    remedy: str  # how to get more


class _Report(NamedTuple):
    problems: tuple[str, ...]
    checks: dict[str, float]
    ranks: Tensor


class _Posterior(NamedTuple):
    make: partial[Any]  # the run, given the fields that the draws do not fix
    examine: Callable[[str], Findings]  # given the remedy for too few simulations
    theta: Tensor | None = None  # the draws, unless there are groups


@torch.no_grad()
@sharing_cores()
def conclude(
    state: State,
    request: Request,
    problem: Problem | None,
    cost: Cost,
    thorough: bool,
    progress: bool,
) -> EmulatedRun:
    """Without `thorough`, the fit and the draws are quick, and nothing is checked."""
    inference, pairs = state.inference, state.table.pairs()
    if not len(pairs[0]):
        raise ValueError("There is no simulation yet. Call ask, and tell the outputs.")
    if inference is None or problem is None or not pairs[1].isfinite().any():
        raise ValueError(
            "No simulation succeeded: all hold NaN or infinite values. Narrow the prior to where "
            "the simulator works."
        )
    theta = pairs[0][:, : state.rows.num_emulated]
    require_successes(theta, pairs[1], inference.summary, inference.trials(pairs[1]))
    seed = derive_seed(state.seed, "posterior")
    with seeded(seed, state.rows.prior.device), closing(ProgressBars()) as bars:

        def show(done: int) -> None:
            if progress:
                bars.show(Position("Fitting, drawing and checking", done, 3))

        show(0)
        state = close_in(state) if state.guides is None else state
        fitted = inference.fit(pairs, state.guides, thorough, state.history)
        show(1)
        draw = _draw_groups if isinstance(inference, GroupedInference) else _draw
        posterior = draw(state, request, fitted, thorough)
        show(2)
        report = _Report((_UNFINISHED,), {}, torch.zeros(0, len(request.names)))
        if thorough:
            report = _check(state, request, problem, fitted, posterior, cost)
        show(3)
        return _make_run(state, request, problem, fitted, posterior.make, report, cost)


def _draw(state: State, request: Request, fitted: Fitted, thorough: bool) -> _Posterior:
    assert state.inference is not None
    shape = _POPULATIONS, max(_FEWEST_PARTICLES, -(-request.num_samples // _POPULATIONS))
    likelihood, effort = fitted.likelihood, FOR_POSTERIOR if thorough else FOR_DESIGN
    rows, power = state.rows, likelihood.power
    draws = state.inference.draw(likelihood, power, state.guides, shape, effort)
    draws = draws._replace(theta=rows.whole(draws.theta))
    values, chains = likelihood(draws.theta), math.gcd(request.num_samples, _POPULATIONS)
    kept = (
        torch.linspace(0, values.numel() - 1, request.num_samples).round().long().view(chains, -1)
    )
    rest = ((1 - power) * values).logsumexp(1) - math.log(values.shape[1])
    evidence = pool_evidence(draws.log_evidence + rest)
    marks = rows.is_discrete.tolist()
    make = partial(
        EmulatedRun,
        samples=draws.theta.flatten(0, 1)[kept],
        log_likelihood=values.flatten()[kept],
        names=request.names,
        acceptance_rate=draws.acceptance_rate[:chains],
        log_evidence=evidence[0],
        log_evidence_se=evidence[1],
        discrete=tuple(name for name, mark in zip(request.names, marks, strict=True) if mark),
        angles=name_angles(rows.prior, request.names),
    )

    def examine(remedy: str) -> Findings:
        measures = measure(fitted, draws.theta.flatten(0, 1), power)
        unused = check_information(fitted, draws.theta.flatten(0, 1), remedy)
        return Findings(measures, measures.reach.p_value, unused)

    return _Posterior(make, examine, draws.theta.flatten(0, 1))


def _draw_groups(state: State, request: Request, fitted: Fitted, thorough: bool) -> _Posterior:
    inference = state.inference
    assert isinstance(inference, GroupedInference)
    draws, widened = inference.draw_posterior(fitted, state.guides, request.num_samples, thorough)
    make = partial(GroupedRun, **group_fields(inference.rows, widened))
    return _Posterior(make, partial(check_groups, inference, fitted, draws, widened))


def _check(
    state: State,
    request: Request,
    problem: Problem,
    fitted: Fitted,
    posterior: _Posterior,
    cost: Cost,
) -> _Report:
    pattern = fitted.patterns[0]
    example = summarise_data(pattern.example[None], problem.summary, fitted.fits.x.dtype)
    labels = problem.labels(example.shape[1:])
    remedy = cost.remedy
    if not state.budget:
        remedy = "Pass the simulator too, so that infer can add simulations near the posterior."
    measures, p_value, found = posterior.examine(remedy)
    marks = fitted.patterns[measures.reach.pattern].seen.tolist()
    seen = [label for label, mark in zip(labels, marks, strict=False) if mark]
    doubt = measure_doubt(fitted, posterior.theta)
    advises_robust = not request.robust and doubt is None
    verdict = judge(
        measures, request.names, seen, remedy, not advises_robust, doubt.findings if doubt else ()
    )
    simulations, has_misfit = state.table.pairs(with_probes=True), bool(found or any(verdict))
    repeats = check_repeats(fitted.choice.split, *simulations, has_misfit)
    if repeats.explains_misfit:  # the other checks take the simulations for granted
        found, verdict = (), Verdict((), ())
    problems = [
        *repeats.problems,
        *found,
        *verdict.of_data,
        *verdict.of_fit,
        *check_returns(state.table, request.inputs.names),
    ]
    if posterior.theta is not None:
        problems += check_failures(fitted, state.rows, posterior.theta)
        problems += suggest_groups(
            request.inputs.names, state.rows.conditions, bool(verdict.of_fit)
        )
    if fitted.discounted is not None:
        problems += describe_discounted(fitted.discounted, labels)
    checks = {name: value for name, value in measures._asdict().items() if isinstance(value, float)}
    checks |= {"p_value": p_value} | (doubt._asdict() if doubt else {})
    return _Report((*problems, *cost.problems), checks, measures.ranks.cpu())


def _make_run(
    state: State,
    request: Request,
    problem: Problem,
    fitted: Fitted,
    make: partial[Any],
    report: _Report,
    cost: Cost,
) -> EmulatedRun:
    rows, names, fields = state.rows, request.inputs.names, problem.simulator.fields
    assert state.inference is not None
    of_trials = describe_failed_trials(fitted, state.inference)
    if (error := make.keywords.get("log_evidence_se")) is not None:  # the sampler's, and the fit's
        make = partial(
            make, log_evidence_se=math.hypot(error, report.checks.get("evidence_error", 0))
        )
    return make(
        x_o=problem.x_o.to(rows.prior.device),
        method="emulation",
        log_likelihood_sd=0.0,
        num_simulations=state.num_spent,
        seconds=cost.clock.seconds,
        simulations=state.table.pairs(with_probes=True),
        checks=report.checks,
        ranks=report.ranks,
        _findings=report.problems,
        _account=(describe_fit(fitted) + of_trials, _describe_cost(state, cost)),
        _refit=Refit(
            fitted.recipe,
            slice(len(fitted.fits.theta)),
            rows.conditions,
            fitted.discounted,
            problem.summary is not None,
            request.families is not None,
            fields,
            names,
            fitted.fits.failures is not None,
            request.noise is not None,
            getattr(fitted.fits, "noise", None),
        ),
        _emulator=[Emulator(fitted.fits, fitted.patterns[0], rows.conditions, names, fields)],
    )


def _describe_cost(state: State, cost: Cost) -> str:
    table, spent = state.table, state.num_spent
    stored = int((table.rounds == STORED).sum())
    text = f"No new simulation was run, and {stored:,} were reused."
    if spent:
        text = f"It cost {spent:,} simulations"
        text += f", besides {stored:,} that were reused" * bool(stored) + "."
    if untold := int((~table.is_told & (table.rounds < state.num_closed)).sum()):
        text += f" {untold:,} never came back, and were left out."
    return " ".join(filter(None, [text, cost.remark, f"It took {cost.clock.seconds:,.1f} s."]))
