"""`infer` and this package's estimators, as methods of the comparison."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_enkiabc import ConvergenceWarning, LikelihoodEstimator, infer, sample_posterior

from .problem import NUM_DRAWS, Outcome, Problem

_WARMUP_SHARE = 0.2
_ESTIMATES_PER_PARTICLE = 100  # a rough figure: tempering decides its own length


def emulation(problem: Problem, budget: int) -> Outcome:
    """`infer`, with its defaults."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it goes in the note instead
        run = infer(
            problem.simulator, problem.prior, problem.x_o, max_simulations=budget, progress=False
        )
    draws = run.samples.flatten(0, 1)
    note = "warned" * bool(run.problems)
    return Outcome(draws[:: len(draws) // NUM_DRAWS], run.num_simulations, note=note)


@dataclass(frozen=True)
class PseudoMarginal:
    """`sample_posterior`, started from the prior, with as many draws as the budget pays for.

    The budget is a guide: the search for the posterior comes on top, and a run gives at least
    `NUM_DRAWS` draws. The results count every simulation.

    Attributes:
        estimator: The likelihood estimator.
        num_chains: Chains, which share each simulator call.
        method: "mcmc", or "smc" for two tempered populations, which can weigh separate modes.
        prior: In place of the problem's, if the estimator uses another parametrisation.
        x_o: Likewise, in place of the problem's.
        to_problem: Maps draws under `prior` to the problem's parameters.
    """

    estimator: LikelihoodEstimator
    num_chains: int = 40
    method: str = "mcmc"
    prior: Any = None
    x_o: Tensor | None = None
    to_problem: Callable[[Tensor], Tensor] | None = None

    def __call__(self, problem: Problem, budget: int) -> Outcome:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # it goes in the note instead
            run = sample_posterior(
                self.estimator,
                problem.prior if self.prior is None else self.prior,
                problem.x_o if self.x_o is None else self.x_o,
                progress=False,
                **self._effort(budget // self.estimator.num_simulations),
            )
        draws = run.samples.flatten(0, 1)
        draws = draws[torch.linspace(0, len(draws) - 1, NUM_DRAWS).long()]
        if self.to_problem is not None:
            draws = self.to_problem(draws)
        note = f"ESS {run.ess.min():.0f}" + ("; warned" if run.problems else "")
        return Outcome(draws, run.num_simulations, note=note)

    def _effort(self, num_estimates: int) -> dict[str, Any]:
        if self.method == "smc":
            num_particles = max(num_estimates // (2 * _ESTIMATES_PER_PARTICLE), NUM_DRAWS // 2)
            return {"method": "smc", "num_chains": 2, "num_samples": num_particles}
        num_steps = num_estimates // self.num_chains
        warmup_steps = int(_WARMUP_SHARE * num_steps)
        return {
            "method": self.method,
            "num_chains": self.num_chains,
            "warmup_steps": warmup_steps,
            "num_samples": max(num_steps - warmup_steps, -(-NUM_DRAWS // self.num_chains)),
        }
