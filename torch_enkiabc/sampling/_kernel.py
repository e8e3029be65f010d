"""The pseudo-marginal chain under Pyro's MCMC, which owns the loop and asks for each step."""

import inspect
import math
import multiprocessing
import os
from collections import OrderedDict
from typing import Any

import cloudpickle
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import count
from .._runtime._random import derive_seed, resolve_seed
from .._runtime._warn import warn
from ..estimators._base import LikelihoodEstimator
from ..simulation._ledger import Ledger
from ..simulation._prior import as_prior
from ._advice import STUCK_ACCEPTANCE, ConvergenceWarning, remedy
from ._driver import attach_runs
from ._opening import Single, open_run
from ._sampler import Sampler
from ._target import Target
from .mcmc._phases import Sampling, WarmUp
from .startup._starts import as_start, make_setup


class PseudoMarginalKernel(MCMCKernel):
    """Pseudo-marginal Metropolis–Hastings, as a kernel for `pyro.infer.MCMC`.

    A point keeps the likelihood estimate L̂ with which it was accepted, so the chain's target is
    prior × E[L̂], however noisy L̂ is. The kernel moves in unconstrained space and adapts during
    warm-up only. Its one site, `"theta"`, is on the prior's own scale.

    Args:
        estimator: The likelihood estimator.
        prior: As in `sample_posterior`.
        x_o: The data, `(*event)` or `(trials, *event)`.
        num_chains: Chains that share each simulator call, which is faster than Pyro's own
            `num_chains`. With more than one, the site has shape `(chains, parameters)`.
        initial_theta: `(parameters,)` or `(chains, parameters)`. With None, a tempered
            population finds the posterior first.
        proposal: As in `sample_posterior`.
        seed: Fixes the draws of this kernel's successive runs. With None, each run draws a seed
            from torch's global generator.

    Example:
        >>> import torch
        >>> from pyro.infer import MCMC
        >>> from torch_enkiabc import IEnKIABC
        >>> estimator = IEnKIABC(lambda theta: theta + torch.randn_like(theta), epsilon=0.1)
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> kernel = PseudoMarginalKernel(estimator, prior, [1.0], initial_theta=[0.0], seed=0)
        >>> mcmc = MCMC(kernel, num_samples=50, warmup_steps=50, disable_progbar=True)
        >>> mcmc.run()
        >>> mcmc.get_samples()["theta"].shape
        torch.Size([50, 1])
    """

    @insulated
    def __init__(
        self,
        estimator: LikelihoodEstimator,
        prior: Any,
        x_o: Any,
        *,
        num_chains: int = 1,
        initial_theta: Any = None,
        proposal: str = "mixture",
        seed: int | None = None,
    ) -> None:
        super().__init__()
        prior = as_prior(prior)
        with Ledger() as ledger:
            estimator, data, initial_theta, *_ = open_run(
                estimator, prior, Single(x_o), initial_theta
            )
        self._num_probes = ledger.num_simulations
        target = Target(estimator, prior, data, Ledger())
        self._setup = make_setup(target, num_chains, None, proposal, initial_theta)
        self.transforms: dict[str, Any] = {}
        self._is_seeded, self._first_seed = seed is not None, resolve_seed(seed)
        self._process = os.getpid()
        self._sampler: Sampler | None = None
        self._position: dict[str, Tensor] | None = None
        self._num_runs = self._num_steps = self._num_accepted = 0

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """The chains' position once `setup` has run. Setting it sets the start."""
        return self._position

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        if set(params) != {"theta"}:
            raise ValueError(f"initial_params must have the one key 'theta', not {list(params)}.")
        start = as_start(params["theta"], self._setup.target.prior, 1, self._setup.num_chains)
        self._setup = self._setup._replace(start=start)

    @insulated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Begin a run: find the start, and the first proposal."""
        old, steps = self._setup.target, count(warmup_steps, "warmup_steps", minimum=0)
        self._setup = self._setup._replace(
            target=Target(old.estimator, old.prior, old.observation, Ledger()),
            plan=self._setup.plan._replace(warmup_steps=steps),
        )
        self._setup.target.ledger.resume(vars(self).pop("_num_probes", 0), 0.0)
        self._sampler = Sampler(self._setup, "mcmc", self._seed_for_run(), old.prior.names, 0)
        self._num_steps = self._num_accepted = 0
        while not isinstance(self._sampler.first.phase, WarmUp):
            self._tick(self._sampler)
        self._move_to(self._sampler.first.phase.points.theta[0])

    def _seed_for_run(self) -> int:
        self._num_runs += 1
        if (chain := _parallel_chain()) is not None:  # each holds an equal copy of this kernel
            return derive_seed(self._first_seed, "chain", chain, self._num_runs)
        if self._is_seeded:
            return derive_seed(self._first_seed, "run", self._num_runs)
        if os.getpid() != self._process:  # forked copies share the global generator's state
            name = multiprocessing.current_process().name
            return derive_seed(self._first_seed, name, self._num_runs)
        return resolve_seed(None)

    def __getstate__(self) -> dict[str, Any]:
        # Pyro may spawn its workers, and plain pickle refuses a lambda.
        return {"pickled": cloudpickle.dumps(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(cloudpickle.loads(state["pickled"]) if "pickled" in state else state)

    @insulated
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Take one step. `params` is ignored: the kernel holds the point and its estimate."""
        if self._sampler is None or self._position is None:
            raise RuntimeError("Call setup(warmup_steps) first, or run the kernel under MCMC.")
        track, index = self._sampler.first, self._num_steps - self._setup.plan.warmup_steps
        # One tick may take several steps.
        if index == track.num_draws or (index < 0 and self._num_steps == track.phase.steps):
            self._tick(self._sampler)
        if track.draws is None:
            is_last = self._num_steps + 1 == track.phase.steps  # only that one can have moved
            theta = track.phase.points.theta[0] if is_last else self._position["theta"][None]
            accepted = track.phase.accepted & is_last
        else:
            theta, _, accepted = (column[0, :, index] for column in track.draws)
        self._num_steps += 1
        self._num_accepted = self._num_accepted * (index != 0) + int(accepted.sum())
        return self._move_to(theta)

    def _tick(self, sampler: Sampler) -> None:
        try:
            with self._setup.target.ledger:
                sampler.first.tick()
        except BaseException as error:
            attach_runs(error, sampler.runs(sampler.first.num_draws), "")
            raise

    def _move_to(self, theta: Tensor) -> dict[str, Tensor]:
        self._position = {"theta": (theta if len(theta) > 1 else theta[0]).clone()}
        return self._position

    def _acceptance_rate(self) -> float:
        num_draws = self._num_steps - self._setup.plan.warmup_steps
        counted = num_draws if num_draws > 0 else self._num_steps
        return self._num_accepted / max(1, counted * self._setup.num_chains)

    def logging(self) -> OrderedDict[str, str]:
        """What Pyro's progress bar shows."""
        return OrderedDict(acceptance=f"{self._acceptance_rate():.3f}")

    def diagnostics(self) -> dict[str, Any]:
        """Acceptance, noise and cost. Pyro asks when a chain ends; a stuck one gets a warning."""
        rate, phase = self._acceptance_rate(), self._sampler and self._sampler.first.phase
        noise = float(phase.noise) if isinstance(phase, Sampling) else math.nan
        if rate < STUCK_ACCEPTANCE and isinstance(phase, Sampling):
            message = f"The chain is stuck: it accepted {rate:.1%} of its steps. {remedy(noise)}"
            warn(message, ConvergenceWarning)
        return {
            "divergences": [],  # ArviZ expects them of every kernel
            "acceptance rate": rate,
            "log-likelihood SD": noise,
            "simulations": self._setup.target.ledger.num_simulations,
        }


def _parallel_chain() -> int | None:
    """The chain's number, if one of Pyro's workers is the caller."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_qualname == "_Worker.run" and "pyro" in frame.f_globals["__name__"]:
            return frame.f_locals["self"].chain_id
        frame = frame.f_back
    return None
