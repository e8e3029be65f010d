"""`infer`: from a simulator, a prior and data to a posterior that has checked itself."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime._checks import count
from .._runtime._memory import require_memory
from .._runtime._random import resolve_seed
from .._runtime._storage import as_path
from ..emulation._checkpoint import RoundsCheckpoint
from ..emulation._choice import fewest_rows
from ..emulation._opening import open_inference, read_prior, read_simulator
from ..emulation._rounds import Rounds, join_pairs
from ..emulation._run import EmulatedRun
from ..estimators._robust import as_robust
from ..sampling._advice import ConvergenceWarning
from ..sampling._findings import add_to_run
from ..simulation._errors import ErrorLog
from ..simulation._ledger import BudgetTooSmall, Ledger
from ._job import Emulation
from ._stages import run_stages

_FOR_PROBES = 30  # of a small budget


@torch.no_grad()
def infer(
    simulator: Callable[..., Any] | None,
    prior: Any,
    x_o: Any,
    *,
    max_simulations: int = 10_000,
    max_seconds: float | None = None,
    num_samples: int = 4000,
    summary: Callable[[Tensor], Any] | None = None,
    simulations: tuple[Any, Any] | None = None,
    conditions: Any = None,
    robust: bool | float = False,
    names: Sequence[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> EmulatedRun:
    """Simulate in rounds that close in on the data, fit x given θ, and sample the posterior.

    What fails the run's checks goes into `run.problems` and a `ConvergenceWarning`, with a remedy.
    An exception, Ctrl-C included, carries `error.run` and `error.simulations`.

    Args:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`, with NaN for a failure. Wrap it in a
            `Simulator` for NumPy, one θ at a time, or workers. None works from `simulations` alone.
        prior: A torch, Pyro, sbi or frozen SciPy distribution, or a list or name-keyed dict of
            independent ones. Parts may be discrete.
        x_o: The data, `(*event)`, or `(trials, *event)` for iid trials. NaN means missing.
        max_simulations: New simulations; never passed, resumed calls included. Beyond 200,000,
            it stops early if the checks pass, and may go on with chains if they fail.
        max_seconds: Rounds shrink to end by then. The last fit and the checks always finish.
        num_samples: Draws in all. They are close to independent.
        summary: Batched, and applied to simulations and data alike. It is seldom needed.
        simulations: A pair (θ, x) at hand, such as `run.simulations`. Any θ will do, as long as no
            pair was kept or dropped because of its x.
        conditions: `(trials,)` or `(trials, k)`, or a dict or table of them: what was set in each
            trial, such as a dose. The simulator gets them as a second argument, by name, or as
            further columns of θ.
        robust: Discount the few values that the model cannot match, and name them. A number sets
            the prior mean of the inflation that finds them; True means 0.3.
        names: The parameters' names, in place of a dict prior's keys.
        checkpoint: A file that is saved after every block of simulations. The same call resumes
            from it, and a larger `max_simulations` extends it.
        seed: Fixes the result, and leaves the global generators as they were.
        progress: Whether to show progress bars.

    Example:
        >>> def simulator(theta):
        ...     return theta.exp() + 0.1 * torch.randn_like(theta)
        >>> prior = {"rate": torch.distributions.Normal(0.0, 1.0)}
        >>> run = infer(simulator, prior, [2.7], max_simulations=1000, seed=0, progress=False)
        >>> round(run.summary()["rate"]["mean"], 1), run.problems
        (1.0, ())
    """
    budget = count(max_simulations, "max_simulations", minimum=int(simulations is None))
    ledger = Ledger(max_simulations=max(budget, 1), max_seconds=max_seconds)
    num_samples, inflation = count(num_samples, "num_samples"), as_robust(robust)
    inputs, labels = read_prior(prior, conditions, names)
    require_memory(
        400 * num_samples * inputs.size, f"Drawing {num_samples:,} times", "Lower num_samples."
    )
    if simulations is None and budget < (fewest := fewest_rows(inputs.size) + _FOR_PROBES):
        raise BudgetTooSmall.needing(fewest, "for any fit", "pass simulations= that you have")
    own = None if simulator is None or budget == 0 else read_simulator(simulator, inputs)
    file, chosen_seed = None, resolve_seed(seed)
    if checkpoint is not None:
        file = RoundsCheckpoint(as_path(checkpoint, "checkpoint"), ledger, inputs.device)
    is_resumed = file is not None and file.saved is not None
    if file is not None and is_resumed:
        chosen_seed = file.seed if seed is None else chosen_seed
        own = own and own.with_form(file.form)

    with ledger, ErrorLog() as errors:
        try:
            inference, problem = open_inference(
                own, inputs, x_o, summary, simulations, inflation, ledger, is_resumed
            )
            rounds = Rounds(inference, problem.simulator, problem.simulations, ledger, chosen_seed)
            rounds.probes = join_pairs(problem.simulator.take_kept()) if own else None
            if file is not None:
                file.attach(rounds, problem.simulations)
        except BaseException as error:
            vars(error).update(run=None, simulations=None)
            raise
        job = Emulation(rounds, problem, inputs.names, labels, num_samples)
        try:
            run = run_stages(job, file, progress)
        except BaseException as error:
            vars(error).update(run=vars(error).get("run"), simulations=job.simulations)
            if job.simulations is not None:
                error.add_note("error.simulations holds every simulation, for simulations=.")
            raise
    run = add_to_run(run, errors.problems, 0)
    if file is not None:
        file.save(run)
    if run.problems:
        warnings.warn("\n".join(run.problems), ConvergenceWarning, stacklevel=3)
    return run
