"""Where the fit fails its checks: chains that simulate afresh, from the emulator's posterior."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from ..emulation._run import EmulatedRun
from ..sampling._posterior import NoDraws, sample_posteriors
from ..sampling._run import PosteriorRun
from ..simulation._ledger import BudgetExhausted, BudgetTooSmall, Ledger
from ..tuning._tuning import Tuning, tune
from ._job import Emulation

_FOR_TUNING = 0.15  # of the whole budget, at most
_FOR_CHAINS = 0.9  # of what is left
_NUM_CHAINS, _WANTED_ESS = 4, 1000


class Attempt(NamedTuple):
    chains: PosteriorRun | None  # None unless they are sound
    account: str


def tune_at(job: Emulation, run: EmulatedRun, budget: int, progress: bool) -> Tuning | None:
    """None if the budget is too small."""
    rounds, best = job.rounds, run.log_likelihood.argmax()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are in the result too
        try:
            return tune(
                job.problem.simulator,
                rounds.inference.rows.prior,
                job.problem.x_o,
                theta=run.samples.flatten(0, 1)[best],
                summary=job.problem.summary,
                seed=rounds.seed,
                max_simulations=int(min(_FOR_TUNING * budget, rounds.ledger.remaining)),
                robust=rounds.inference.robust or False,
                progress=progress,
            )
        except (BudgetTooSmall, BudgetExhausted):
            return None


def run_chains(
    job: Emulation, run: EmulatedRun, tuning: Tuning | None, file: Path | None, progress: bool
) -> Attempt:
    if tuning is None or tuning.problems:
        return Attempt(None, "No estimator that simulates afresh suits this model and budget.")
    ledger, name = job.rounds.ledger, type(tuning.estimator).__name__
    has_deadline = math.isfinite(ledger.seconds_left)
    with Ledger() as own, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            (chains,) = sample_posteriors(
                tuning.estimator,
                job.rounds.inference.rows.prior,
                job.problem.x_o[None],
                num_samples=-(-job.num_samples // _NUM_CHAINS),
                min_ess=min(_WANTED_ESS, job.num_samples),
                num_chains=_NUM_CHAINS,
                initial_theta=run,
                names=run.names,
                seed=job.rounds.seed,
                progress=progress,
                checkpoint=file,
                max_simulations=int(_FOR_CHAINS * ledger.remaining),
                max_seconds=max(ledger.seconds_left, 1e-3) if has_deadline else None,
            )
        except (BudgetTooSmall, BudgetExhausted, NoDraws):
            return Attempt(None, f"The budget is too small for chains with {name}.")
    ledger.resume(max(0, chains.num_simulations - own.num_simulations), 0.0)
    if chains.problems:
        return Attempt(None, f"Chains with {name} did not converge within the budget.")
    return Attempt(
        chains,
        f"That fit failed its checks, so these draws come from chains with {name}, which "
        f"simulates afresh at each step. They converged, with an ESS of {chains.ess.min():,.0f}.",
    )


def with_draws_of(run: EmulatedRun, chains: PosteriorRun, job: Emulation) -> EmulatedRun:
    """Thinned evenly to `num_samples`, or fewer if the budget ended them."""
    total = chains.log_likelihood.numel()
    size = min(job.num_samples, total)
    count = math.gcd(size, _NUM_CHAINS)
    kept = (torch.arange(size) * total // size).view(count, -1)
    return replace(
        run,
        samples=chains.samples.flatten(0, 1)[kept],
        log_likelihood=chains.log_likelihood.flatten()[kept],
        method=chains.method,
        acceptance_rate=chains.acceptance_rate[:count],
        log_likelihood_sd=chains.log_likelihood_sd,
        log_evidence=None,
        log_evidence_se=None,
        _findings=job.verdict.of_data,
    )
