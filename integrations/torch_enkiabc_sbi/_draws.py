"""Nearly independent draws, which is what sbi's tools take a posterior's samples to be."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch
from sbi.inference.posteriors.posterior_parameters import MCMCPosteriorParameters
from torch import Tensor

from torch_enkiabc import ConvergenceWarning, PosteriorRun
from torch_enkiabc.extend import choice, count

from ._potential import GUARD

_FEWEST_EFFECTIVE = 200  # fewer leave the diagnostics too noisy to trust
_FEWEST_STEPS = 200
_FEWEST_PARTICLES = 250
_DRAWS_PER_CHAIN = 250  # more chains are nearly free in time, but each must warm up


@dataclass(frozen=True)
class DrawOptions:
    """The options of `PseudoMarginalPosterior.sample`. None means automatic."""

    method: str = "auto"
    num_chains: int | None = None
    warmup_steps: int | None = None
    thin: int | None = None

    def updated(self, **options: Any) -> "DrawOptions":
        """Checked settings, with every option that is not None in place of this one's."""
        given = {name: value for name, value in options.items() if value is not None}
        if given.get("method") == MCMCPosteriorParameters.method:  # sbi's default is no choice
            del given["method"]
        method = given.get("method", self.method)
        if isinstance(method, str) and method.startswith(("slice", "hmc", "nuts")):
            GUARD.refuse(f"The method {method!r}")
        choice(method, "method", ("auto", "mcmc", "smc"))
        for name, least in {"num_chains": 1, "warmup_steps": 0, "thin": 1}.items():
            if name in given:
                given[name] = count(given[name], name, least)
        return replace(self, **given)

    def for_sampler(self, num_draws: int, num_observations: int, size: int) -> dict[str, Any]:
        """The options of `sample_posteriors` that give so many draws of `size` parameters."""
        num_chains = self.num_chains or 4
        if self.num_chains is None and self.method != "smc" and num_observations == 1:
            num_chains = min(max(num_draws // _DRAWS_PER_CHAIN, 4), 32)
        each = math.ceil(num_draws / num_chains)
        if self.method == "smc":
            particles = max(each * (self.thin or 2), _FEWEST_PARTICLES, 24 * size)
            return {"method": "smc", "num_chains": num_chains, "num_samples": particles}
        options = {"num_chains": num_chains, "warmup_steps": self.warmup_steps}
        if self.thin is not None:
            return options | {"num_samples": each * self.thin}
        goal = {"num_samples": _FEWEST_STEPS, "min_ess": max(num_draws, _FEWEST_EFFECTIVE)}
        return options | goal | {"method": self.method}


def thin_evenly(run: PosteriorRun, num_draws: int) -> Tensor:
    """Equally spaced draws in random order, so that any slice of them is a fair sample."""
    draws = run.samples.flatten(0, 1)
    order = torch.randperm(num_draws, device=draws.device)
    return draws[((order + 1) * len(draws) - 1) // num_draws]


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
