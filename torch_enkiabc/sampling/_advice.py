"""What is wrong with a run, and what to do about it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime._warn import warn
from ._diagnostics import longest_stay

STUCK_ACCEPTANCE = 0.01
_STUCK_SHARE = 0.25  # of a chain's draws, spent at one point
MAX_R_HAT = 1.05
_DISAGREEMENT = 1.1  # R-hat
MIN_ESS = 100
_MAX_UNVISITED = 0.1
_HIGH_NOISE = 2.0
_UNITS = {"mcmc": "Chain", "smc": "Population", "emulation": "Population"}
_REMEDIES = {
    "mcmc": (
        "Raise warmup_steps and num_samples; if the chains lie in separate modes, use "
        'method="smc", which weighs the modes.'
    ),
    "smc": "Raise num_samples.",
    "emulation": "Raise num_samples.",
}


class ConvergenceWarning(UserWarning):
    """The draws may not represent the posterior. The message gives the remedy.

    Example:
        >>> import torch
        >>> import warnings
        >>> from torch_enkiabc import ABC, sample_posterior
        >>> estimator = ABC(lambda theta: theta + torch.randn_like(theta), epsilon=0.5)
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> few = {"num_samples": 10, "progress": False}
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     run = sample_posterior(estimator, prior, [1.0], initial_theta=[0.0], seed=0, **few)
        >>> caught[-1].category is ConvergenceWarning and len(run.problems) > 0
        True
    """


def warn_of(message: str, runs: Sequence[Any]) -> None:
    """Where warnings are errors, the exception carries the finished runs."""
    warning = ConvergenceWarning(message)
    try:
        warn(warning)
    except ConvergenceWarning:
        vars(warning).update(run=runs[0], runs=list(runs))
        warning.add_note("The run did finish, and is in error.run.")
        raise


def remedy(noise: float, otherwise: str = _REMEDIES["mcmc"]) -> str:
    if noise > _HIGH_NOISE:
        return (
            f"The log-likelihood estimate has an SD of {noise:.3g}, and 1 to 1.5 is best: raise "
            "num_simulations or epsilon, or let tune() choose the estimator."
        )
    return otherwise


def find_problems(
    draws: np.ndarray,
    ess: np.ndarray,
    r_hat: np.ndarray,
    noise: float,
    unvisited: float,
    method: str,
) -> list[str]:
    """One message for each fault in `draws`, `(chains, draws, parameters)`."""
    problems = []
    stuck = [index for index, chain in enumerate(draws) if _is_stuck(chain)]
    if stuck:
        problems.append(
            f"{_UNITS[method]} {', '.join(map(str, stuck))} got stuck on a few points. "
            + remedy(noise, _REMEDIES[method])
        )
    if not r_hat.max() <= MAX_R_HAT:
        problems.append(
            f"The run has not converged: R-hat is {r_hat.max():.3g}, above {MAX_R_HAT}. "
            + remedy(noise, _REMEDIES[method])
        )
    if ess.min() < MIN_ESS:
        problems.append(
            f"The effective sample size is only {ess.min():.0f}, below {MIN_ESS}. "
            + remedy(noise, "Raise num_samples.")
        )
    if unvisited > _MAX_UNVISITED and not problems:  # a poor run explains it well enough
        problems.append(
            f"The chains never came near {unvisited:.0%} of the start-up population, so they may "
            'have missed a mode. Use method="smc", which weighs the modes.'
        )
    return problems


def lie_in_separate_modes(r_hat: np.ndarray, noise: float) -> bool:
    """Whether long chains disagree, and the estimator's noise is not to blame."""
    return bool(r_hat.max() > _DISAGREEMENT) and noise < _HIGH_NOISE


def _is_stuck(chain: np.ndarray) -> bool:
    moves = (np.diff(chain, axis=0) != 0).any(-1).sum()
    long_stay = max(_STUCK_SHARE * len(chain), 50)
    return bool(moves < STUCK_ACCEPTANCE * (len(chain) - 1) or longest_stay(chain) > long_stay)
