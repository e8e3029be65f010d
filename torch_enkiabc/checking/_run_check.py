"""Check the data of finished runs, for adapters whose estimator was chosen before the data."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from .._runtime._warn import warn
from ..sampling._run import PosteriorRun
from ..simulation._ledger import BudgetExhausted, Ledger
from ..simulation._observation import split_trials
from ..simulation._prior import Prior
from ..simulation._problem import Problem
from ..simulation._simulator import Simulator
from ._observation_check import ObservationWarning, TooManyFailures, run_check
from ._pilot import Pilot, draw_from

_FALSE_ALARM_RATE = 0.01  # for a whole batch


def check_runs(
    estimator: Any, prior: Prior, runs: Sequence[PosteriorRun], max_simulations: int | None = None
) -> int:
    """Issue an `ObservationWarning` if the model cannot produce the runs' data.

    All runs share simulations from the prior. A single one is also checked at its draws, which is
    sharper. Returns the simulations used; none for an estimator that is robust or no black box.

    Example:
        >>> from torch_enkiabc.extend import as_prior
        >>> from torch_enkiabc import IEnKIABC, sample_posterior
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> estimator = IEnKIABC(simulator, epsilon=0.5, shifter="square_root")
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> run = sample_posterior(estimator, prior, [1.0], seed=0, progress=False)
        >>> 0 < check_runs(estimator, as_prior(prior), [run], max_simulations=20_000) <= 20_000
        True
    """
    simulator = getattr(estimator, "simulator", None)
    if not isinstance(simulator, Simulator) or getattr(estimator, "robust", False):
        return 0
    data = torch.stack([run.x_o for run in runs])
    trials = split_trials(data, simulator.event_shape or ()).flatten(0, 1)
    pilot = Pilot(Problem(simulator, getattr(estimator, "summary", None), trials, None, None))
    sources: dict[str, Any] = {"from the prior": lambda size: prior.sample(size).to(data.device)}
    if len(runs) == 1:
        draws = runs[0].samples.flatten(0, 1).to(data.device)
        sources = {"at the posterior's draws": partial(draw_from, draws)} | sources
    checks = []
    with Ledger(max_simulations=max_simulations) as ledger:
        for left, (source, sample) in zip(
            reversed(range(len(sources))), sources.items(), strict=True
        ):
            pilot.reserve = left * (max_simulations or 0) / 2
            try:
                checks.append(run_check(pilot, sample, source, _FALSE_ALARM_RATE / len(sources)))
            except (TooManyFailures, BudgetExhausted):
                continue
            if checks[-1].outside:
                warn(checks[-1].explanation, ObservationWarning)
                break
    if not checks:
        warn(
            "The data were not checked against the model, as max_simulations is too small or too "
            "many simulations fail. Call torch_enkiabc.check_observation."
        )
    return ledger.num_simulations
