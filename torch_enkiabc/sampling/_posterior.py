"""`sample_posterior`: the call that most users make."""

import math
import os
import time
import warnings
from collections.abc import Sequence
from typing import Any

from .._checks import as_observation, choice, count, positive_number
from ..estimators._base import LikelihoodEstimator
from ._advice import ConvergenceWarning
from ._checkpoint import Checkpoint
from ._prior import as_prior
from ._run import PosteriorRun
from ._sampler import BaseSampler, PopulationSampler, Sampler
from ._storage import as_path
from ._target import BudgetExhausted, Target


def sample_posterior(
    estimator: LikelihoodEstimator,
    prior: Any,
    x_o: Any,
    *,
    num_samples: int = 1000,
    warmup_steps: int | None = None,
    num_chains: int = 4,
    initial_theta: Any = None,
    method: str = "mcmc",
    proposal: str = "mixture",
    names: Sequence[str] | None = None,
    seed: int | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
    max_simulations: int | None = None,
    max_seconds: float | None = None,
) -> PosteriorRun:
    """Sample prior(θ) × E[L̂(θ)], where L̂ is the estimator's likelihood of `x_o`.

    A stuck or unconverged run gets a `ConvergenceWarning` that gives the remedy.

    Args:
        estimator: The likelihood estimator, such as `IEnKIABC(simulator, epsilon=0.1)`.
        prior: A continuous torch, Pyro, sbi or frozen SciPy distribution, or a list or name-keyed
            dict of independent ones. θ is their values, flattened and side by side.
        x_o: The data, `(*event)`, or `(trials, *event)` for iid trials. NaN means missing.
        num_samples: Draws from each chain, or particles in each population.
        warmup_steps: Adaptive steps of each chain, which are discarded. By default 100 for each
            parameter, and at least 500.
        num_chains: Chains, or independent populations. All share each simulator call.
        initial_theta: `(parameters,)` or `(chains, parameters)`. With None, a tempered
            population finds the posterior first.
        method: `"mcmc"` runs `PseudoMarginalKernel`. `"smc"` tempers populations from the
            prior; it weighs separate modes and gives the log evidence.
        proposal: For `"mcmc"`: `"mixture"` adds independent jumps to a fitted Student t, as often
            as they paid in warm-up; `"random_walk"` is the Gaussian walk alone.
        names: The parameters' names, in place of a dict prior's keys.
        seed: Fixes the draws, and leaves the global generators as they were.
        progress: Whether to show progress bars.
        checkpoint: A file that is saved at intervals, at the end, and on any exception. The same
            call resumes from it to the draws of an unbroken run; a larger `num_samples` extends
            the chains.
        checkpoint_seconds: The interval.
        max_simulations: Stop before the run's count, resumed calls included, would pass this.
        max_seconds: Stop when this call has run for so long. At either budget the draws so far
            are returned with a warning; if there are none, a RuntimeError is raised.

    Example:
        >>> import torch
        >>> from torch_enkiabc import IEnKIABC
        >>> estimator = IEnKIABC(lambda theta: theta + torch.randn_like(theta), epsilon=0.1)
        >>> prior = {"mu": torch.distributions.Normal(0.0, 1.0)}
        >>> run = sample_posterior(
        ...     estimator, prior, [2.0], num_samples=300, warmup_steps=100, seed=0, progress=False
        ... )
        >>> run.samples.shape, round(run.summary()["mu"]["mean"])
        (torch.Size([4, 300, 1]), 1)
    """
    num_samples, prior = count(num_samples, "num_samples"), as_prior(prior)
    observations = as_observation(x_o)[None]
    sampler: BaseSampler
    if choice(method, "method", ("mcmc", "smc")) == "mcmc":
        sampler = Sampler(
            estimator,
            prior,
            observations,
            num_chains=num_chains,
            warmup_steps=warmup_steps,
            initial_theta=initial_theta,
            proposal=proposal,
            seed=seed,
            progress=progress,
        )
    elif initial_theta is not None or warmup_steps or proposal != "mixture":
        raise ValueError(
            'method="smc" starts from the prior and makes its own moves. Leave out '
            "initial_theta, warmup_steps and proposal."
        )
    else:
        shape = count(num_chains, "num_chains"), num_samples
        sampler = PopulationSampler(Target(estimator, prior, observations), shape, seed, progress)
    if names is not None:
        sampler.names = _as_names(names, prior.size)
    if max_simulations is not None:
        sampler.target.max_simulations = count(max_simulations, "max_simulations")
    seconds = math.inf if max_seconds is None else positive_number(max_seconds, "max_seconds")
    interval = positive_number(checkpoint_seconds, "checkpoint_seconds")
    file = None
    if checkpoint is not None:
        file = Checkpoint(as_path(checkpoint, "checkpoint"), sampler, seed is not None)

    try:
        _advance(sampler, num_samples, file, interval, seconds)
    except BudgetExhausted as budget:
        _report_budget(sampler, str(budget), is_saved=file is not None)
    (run,) = sampler.results(num_samples)
    if run.problems:
        warnings.warn("\n".join(run.problems), ConvergenceWarning, stacklevel=2)
    return run


def _as_names(names: Sequence[str], size: int) -> tuple[str, ...]:
    given = (names,) if isinstance(names, str) else tuple(names)
    if len(set(given)) != size or len(given) != size or not all(isinstance(n, str) for n in given):
        raise ValueError(
            f"names must be {size} different strings, one for each parameter, not {names!r}."
        )
    return given


def _advance(
    sampler: BaseSampler, num_samples: int, file: Checkpoint | None, interval: float, seconds: float
) -> None:
    started, last_save = time.monotonic(), -math.inf

    def after_tick() -> None:
        nonlocal last_save
        if time.monotonic() - started >= seconds:
            raise BudgetExhausted("max_seconds")
        if file is not None and time.monotonic() - last_save >= interval:
            file.save()
            last_save = time.monotonic()

    before = sampler.snapshot
    try:
        sampler.advance(num_samples, after_tick)
    finally:
        if file is not None and sampler.snapshot is not before:
            file.save()


def _report_budget(sampler: BaseSampler, budget: str, is_saved: bool) -> None:
    runs = sampler.results()
    remedy = f"Raise {budget}, and pass checkpoint= to keep the work between calls."
    if is_saved:
        remedy = f"Repeat the call, with enough {budget}, to go on from the checkpoint."
    if not runs:
        raise RuntimeError(f"{budget} ran out before the first draw. {remedy}") from None
    warnings.warn(
        f"{budget} ran out after {runs[0].samples.shape[1]:,} draws from each chain. {remedy}",
        ConvergenceWarning,
        stacklevel=3,
    )
