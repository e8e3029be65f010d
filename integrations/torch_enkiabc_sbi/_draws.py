"""Nearly independent draws, which is what sbi's tools take a posterior's samples to be."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_enkiabc import ConvergenceWarning, LikelihoodEstimator, PosteriorRun
from torch_enkiabc._checks import choice, count
from torch_enkiabc.sampling._prior import Prior
from torch_enkiabc.sampling._sampler import PopulationSampler, Sampler
from torch_enkiabc.sampling._target import Target

from ._potential import GUARD

_FEWEST_EFFECTIVE = 200  # fewer leave the diagnostics too noisy to trust
_FEWEST_STEPS = 200
_FEWEST_PARTICLES = 250
_MOST_STEPS_PER_DRAW = 200
_DRAWS_PER_CHAIN = 250  # more chains are nearly free in time, but each must warm up
_LONG_CHAIN = 800
_NUM_CHANCES = 2
_DISAGREEMENT = 1.1  # R-hat
_HIGH_NOISE = 2.0


@dataclass(frozen=True)
class Settings:
    """The options of `PseudoMarginalPosterior.sample`. None means automatic."""

    method: str = "auto"
    num_chains: int | None = None
    warmup_steps: int | None = None
    thin: int | None = None

    def updated(self, **options: Any) -> "Settings":
        """Checked settings, with every option that is not None in place of this one's."""
        given = {name: value for name, value in options.items() if value is not None}
        method = given.get("method", self.method)
        if isinstance(method, str) and method.startswith(("slice", "hmc", "nuts")):
            GUARD.refuse(f"The method {method!r}")
        choice(method, "method", ("auto", "mcmc", "smc"))
        for name, least in {"num_chains": 1, "warmup_steps": 0, "thin": 1}.items():
            if name in given:
                given[name] = count(given[name], name, least)
        return replace(self, **given)

    def chains_for(self, num_draws: int, num_observations: int) -> int:
        if self.num_chains is not None:
            return self.num_chains
        if self.method == "smc" or num_observations > 1:
            return 4
        return min(max(num_draws // _DRAWS_PER_CHAIN, 4), 32)


def run_chains(sampler: Sampler, num_draws: int, thin: int | None) -> list[PosteriorRun]:
    """Run `thin` steps for each draw, or else until the effective sample size is `num_draws`."""
    num_chains = sampler.settings()["num_chains"]
    if thin is not None:
        return sampler.run(math.ceil(num_draws / num_chains) * thin)
    wanted = max(num_draws, _FEWEST_EFFECTIVE)
    length = max(_FEWEST_STEPS, math.ceil(wanted / num_chains))
    longest = _MOST_STEPS_PER_DRAW * wanted // num_chains
    last_ess, chances = 0.0, _NUM_CHANCES
    while True:
        runs = sampler.run(length)
        # The worst of many noisy estimates would keep a whole batch running for one observation.
        ess = float(torch.stack([run.ess.min() for run in runs]).nan_to_num(0.0).quantile(0.1))
        # Chains that are stuck, or in separate modes, gain nothing from more steps.
        has_stalled = length >= _LONG_CHAIN and ess <= min(1.5 * last_ess, 4 * num_chains)
        if length >= longest or has_stalled:
            return runs
        if ess < wanted:
            growth = min(max(1.1 * wanted / max(ess, 1.0), 1.2), 4.0)
        elif chances and any(run.problems for run in runs):
            growth, chances = 2.0, chances - 1  # one long stay can spoil a short chain
        else:
            return runs
        length, last_ess = min(math.ceil(length * growth), longest), ess


def run_populations(
    estimator: LikelihoodEstimator,
    prior: Prior,
    observations: Tensor,
    num_draws: int,
    settings: Settings,
    progress: bool,
) -> list[PosteriorRun]:
    num_populations = settings.chains_for(num_draws, len(observations))
    size = math.ceil(num_draws / num_populations) * (settings.thin or 2)
    shape = num_populations, max(size, _FEWEST_PARTICLES, 24 * prior.size)
    return [
        PopulationSampler(Target(estimator, prior, x[None]), shape, None, progress).run(shape[1])[0]
        for x in observations.double()
    ]


def lie_in_separate_modes(run: PosteriorRun) -> bool:
    """Whether long chains disagree, and the estimator's noise is not to blame."""
    return bool(run.r_hat.max() > _DISAGREEMENT) and run.log_likelihood_sd < _HIGH_NOISE


def thin_evenly(run: PosteriorRun, num_draws: int) -> Tensor:
    """Equally spaced draws in random order, so that any slice of them is a fair sample."""
    draws = run.samples.flatten(0, 1)
    order = torch.randperm(num_draws, device=draws.device)
    return draws[(order + 1) * len(draws) // num_draws - 1]


def warn_of_problems(runs: list[PosteriorRun], num_draws: int | None) -> None:
    """One warning for the whole batch. `num_draws` is how many should be independent, if any."""
    troubled = {}
    for index, run in enumerate(runs):
        if run.problems:
            troubled[index] = " ".join(run.problems)
        elif num_draws is not None and run.ess.min() < num_draws / 3:
            troubled[index] = (
                f"The {num_draws:,} draws are worth only {run.ess.min():,.0f} independent ones. "
                "Set thin, or raise the estimator's num_simulations."
            )
    if not troubled:
        return
    index, message = next(iter(troubled.items()))
    if len(runs) > 1:
        message = (
            f"{len(troubled)} of {len(runs)} observations have doubtful draws; see "
            f"posterior.last_runs. For observation {index}: {message}"
        )
    warnings.warn(message, ConvergenceWarning, stacklevel=4)
