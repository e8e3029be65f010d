"""Add to finished runs what their draws alone do not show."""

from dataclasses import replace
from typing import TypeVar

from .._runtime._random import derive_seed, seeded
from ..simulation._ledger import BudgetExhausted, Ledger
from ._run import PosteriorRun
from ._target import Target

Run = TypeVar("Run", bound=PosteriorRun)

_NUM_DRAWS = 8
_UNCHECKED = (
    "max_simulations left none for the estimator's last look at the data, which names any "
    "summaries that robust= discounted. Raise it, or call check_observation(..., theta=run)."
)


def add_findings(runs: list[PosteriorRun], target: Target, seed: int) -> list[PosteriorRun]:
    """Ask the estimator about each run's data, at a few of its draws."""
    finished = []
    for run, data in zip(runs, target.observation.split(1), strict=False):
        draws = run.samples.flatten(0, 1)
        theta = draws[:: -(-len(draws) // _NUM_DRAWS)].to(target.device)
        with seeded(derive_seed(seed, "findings"), target.device), Ledger() as ledger:
            try:
                found = target.estimator.find_problems(theta, data)
            except BudgetExhausted:
                found = (_UNCHECKED,)
        finished.append(add_to_run(run, found, ledger.num_simulations))
    return finished


def add_to_run(run: Run, findings: tuple[str, ...], num_simulations: int) -> Run:
    """The run, with the problems and the cost of a check that was made beside it."""
    return replace(
        run,
        _findings=(*run._findings, *findings),  # noqa: SLF001
        num_simulations=run.num_simulations + num_simulations,
    )
