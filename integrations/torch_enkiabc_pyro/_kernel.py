"""The pseudo-marginal kernel for a Pyro model with named sites."""

import multiprocessing
from collections.abc import Callable, Mapping
from typing import Any

import cloudpickle
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from torch_enkiabc import PseudoMarginalKernel
from torch_enkiabc.extend import count, derive_seed, resolve_seed

from ._model import FlatModel, check_model
from ._problem import ModelLikelihood, ModelPrior


class PseudoMarginalMH(MCMCKernel):
    """Takes the place of `NUTS(model)` for a model with `SimulatorLikelihood` sites.

    All latent sites move together, by the transition of `PseudoMarginalKernel`. It runs one
    chain at a time, as Pyro's kernels do; `sample_model` is faster for several.

    Args:
        model: A Pyro model. It gets the arguments of `MCMC.run`.
        seed: Fixes the draws of successive runs. With None, torch's global generator does.

    Example:
        >>> import pyro, torch
        >>> from torch_enkiabc import IEnKIABC
        >>> from torch_enkiabc_pyro import SimulatorLikelihood
        >>> estimator = IEnKIABC(lambda theta: theta * torch.randn_like(theta), epsilon=0.1)
        >>> def model(x):
        ...     sigma = pyro.sample("sigma", pyro.distributions.LogNormal(0.0, 1.0))
        ...     pyro.sample("x", SimulatorLikelihood(estimator, sigma[None]), obs=x)
        >>> mcmc = pyro.infer.MCMC(PseudoMarginalMH(model, seed=0), 30, disable_progbar=True)
        >>> mcmc.run(torch.ones(1))
        >>> mcmc.get_samples()["sigma"].shape
        torch.Size([30])
    """

    def __init__(self, model: Callable[..., Any], *, seed: int | None = None) -> None:
        super().__init__()
        self.model = check_model(model)
        self.transforms: dict[str, Any] = {}
        self._is_seeded, self._seed, self._num_runs = seed is not None, resolve_seed(seed), 0
        self._start: Mapping[str, Tensor] | None = None
        self._values: dict[str, Tensor] | None = None
        self._kernel: PseudoMarginalKernel | None = None

    @property
    def initial_params(self) -> dict[str, Tensor] | None:
        """The latent sites' values once `setup` has run. Setting it sets the start.

        Unlike those of Pyro's HMC, the values are on the sites' own, constrained scales.
        """
        return self._values

    @initial_params.setter
    def initial_params(self, params: Mapping[str, Tensor]) -> None:
        self._start = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Begin a run: read the model, and find the start."""
        warmup_steps = count(warmup_steps, "warmup_steps", minimum=0)
        self._flat = FlatModel(self.model, args, kwargs)
        likelihood = ModelLikelihood(self._flat)
        self._kernel = PseudoMarginalKernel(
            likelihood,
            ModelPrior(self._flat),
            likelihood.data,
            initial_theta=None if self._start is None else self._flat.unconstrain(self._start),
            seed=self._seed_for_run(),
        )
        self._kernel.setup(warmup_steps)
        self._position = self._kernel.initial_params
        self._values = self._constrain()

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Take one step. `params` is ignored: the kernel holds the point and its estimate."""
        if self._kernel is None or self._position is None or self._values is None:
            raise RuntimeError("Call setup(warmup_steps) first, or run the kernel under MCMC.")
        before, self._position = self._position, self._kernel.sample(self._position)
        if not self._position["theta"].equal(before["theta"]):
            self._values = self._constrain()
        return self._values

    def logging(self) -> Any:
        """What Pyro's progress bar shows."""
        return None if self._kernel is None else self._kernel.logging()

    def diagnostics(self) -> dict[str, Any]:
        """Acceptance, noise and cost. A stuck chain gets a warning."""
        return {} if self._kernel is None else self._kernel.diagnostics()

    def _constrain(self) -> dict[str, Tensor]:
        assert self._position is not None
        values = self._flat.evaluate(self._position["theta"][None]).values
        return {name: value[0] for name, value in values.items()}

    def _seed_for_run(self) -> int | None:
        self._num_runs += 1
        # The inner kernel tells Pyro's parallel chains apart.
        if self._is_seeded:
            return derive_seed(self._seed, "MainProcess", self._num_runs)
        if multiprocessing.parent_process() is not None:  # forked copies share the global generator
            return derive_seed(self._seed, multiprocessing.current_process().name, self._num_runs)
        return None

    def __getstate__(self) -> dict[str, Any]:
        # Pyro may spawn its workers, and plain pickle refuses a lambda or a local model.
        return {"pickled": cloudpickle.dumps(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(cloudpickle.loads(state["pickled"]) if "pickled" in state else state)
