"""`infer`: from a simulator, a prior and data to a posterior that has checked itself."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import count
from ..emulation._run import EmulatedRun
from ..emulation.families._protocol import Family
from ..hierarchy._rows import names_taken
from ..simulation._ledger import Ledger
from ._running import RunningStudy
from ._study import Study


@insulated
@torch.no_grad()
def infer(
    simulator: Callable[..., Any] | None,
    prior: Any,
    x_o: Any,
    *,
    max_simulations: int = 10_000,
    max_seconds: float | None = None,
    num_rounds: int | None = None,
    num_samples: int = 4000,
    summary: Callable[[Tensor], Any] | None = None,
    simulations: tuple[Any, Any] | None = None,
    conditions: Any = None,
    groups: Any = None,
    group_prior: Any = None,
    inputs: Sequence[str] | None = None,
    noise: Any = None,
    failed_trials: str | None = None,
    robust: bool | float = False,
    names: Sequence[str] | None = None,
    families: Sequence[Family] | None = None,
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
        max_simulations: The most new simulations to run, counting those of a resumed call. A
            budget above 200,000 is spent in stages, and only until the checks pass.
        max_seconds: A time limit for the rounds. The last fit and the checks always finish.
        num_rounds: How many batches the budget is spent in. By default it is six or more; fewer
            suit a cluster with a long queue.
        num_samples: The number of posterior draws. They are close to independent.
        summary: A function that reduces a batch of outputs to a few statistics each. It is applied
            to simulations and data alike, and is seldom needed.
        simulations: A pair (θ, x) at hand, such as `run.simulations`. Any θ will do, as long as no
            pair was kept or dropped because of its x.
        conditions: `(trials,)` or `(trials, k)`, or a dict or table of them: what was set in each
            trial, such as a dose. The simulator gets them as a second argument, by name, or as
            further columns of θ. If `x_o` is a table, they may be names of its columns.
        groups: A label for each trial, such as its subject, or the name of a column of `x_o`. The
            prior is then a dict of the top parameters, and the result a `GroupedRun`.
        group_prior: A function of top parameters and covariates, by name, that returns a dict of
            distributions for one group's parameters. A plain dict means no pooling.
        inputs: With groups, the names that the simulator takes, where its signature does not show
            them. By default it takes all that `group_prior` does not.
        noise: The measurement error of a deterministic simulator: a Gaussian SD, one for each
            output, or a function such as `lambda output, sigma: Normal(output, sigma)` that takes
            parameters and conditions by name. It needs far fewer simulations.
        failed_trials: "data" counts a trial that is all NaN, or infinite, as a failure such as a
            timeout, and "missing" drops it. By default it is data if the simulator fails too near
            the posterior; the run says which.
        robust: Treat outliers that the model cannot match as missing, and name them. They are
            found by letting each value's SD grow: a number sets that growth's prior mean, and
            True means 0.3.
        names: The parameters' names, in place of a dict prior's keys.
        families: The kinds of fit to try, in place of the built-in ones; see `extend.Family`.
        checkpoint: A file that is saved after every block of simulations. The same call resumes
            from it, and a larger `max_simulations` extends it. A `Study` can open it too.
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
    budget = count(max_simulations, "max_simulations", minimum=0)
    ledger = Ledger(max_simulations=max(budget, 1), max_seconds=max_seconds)
    options: dict[str, Any] = {
        "num_rounds": num_rounds,
        "num_samples": num_samples,
        "summary": summary,
        "simulations": simulations,
        "conditions": conditions,
        "groups": groups,
        "group_prior": group_prior,
        "inputs": names_taken(simulator) if inputs is None and groups is not None else inputs,
        "noise": noise,
        "failed_trials": failed_trials,
        "robust": robust,
        "names": names,
        "families": families,
        "checkpoint": checkpoint,
        "seed": seed,
        "progress": progress,
    }
    if simulator is None and simulations is None and checkpoint is None:
        raise TypeError("Without a simulator, pass simulations=(theta, x).")
    with ledger:
        try:
            if simulator is None or budget == 0:
                return Study(prior, x_o, max_simulations=0, **options).result()
            study = RunningStudy(simulator, ledger, prior, x_o, max_simulations=budget, **options)
        except BaseException as error:
            vars(error).update(run=None, simulations=None)
            raise
        with study.rescuing():
            while True:
                while len((batch := study.ask()).ids) and study.simulate(batch):
                    pass
                if not study.goes_on(run := study.conclude()):
                    break
        return study.publish(run)
