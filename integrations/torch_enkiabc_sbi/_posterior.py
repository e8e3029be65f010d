"""The pseudo-marginal posterior, with the interface of sbi's own."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from torch import Tensor

from torch_enkiabc import LikelihoodEstimator, PosteriorRun
from torch_enkiabc._checks import as_tensor, count
from torch_enkiabc._random import seeded
from torch_enkiabc.sampling._sampler import Sampler

from . import _files
from ._draws import (
    Settings,
    lie_in_separate_modes,
    run_chains,
    run_populations,
    thin_evenly,
    warn_of_problems,
)
from ._mode import find_mode
from ._pickling import PicklesClosures
from ._potential import SimulatorPotential
from ._starts import Simulations, find_starts
from ._width import warn_if_kernel_is_wide


class PseudoMarginalPosterior(PicklesClosures, NeuralPosterior):
    """The posterior prior(θ) × E[L̂(θ)], sampled with fresh simulations for every observation.

    Args:
        estimator: Any `LikelihoodEstimator`.
        prior: Anything that `sample_posterior` takes as a prior.
        method: `"mcmc"`, `"smc"`, or `"auto"`: chains, replaced by SMC where they end in separate
            modes, which only SMC can weigh. With `thin` set, `"auto"` keeps the chains.
        num_chains: Chains or populations. By default 4, and up to 32 chains for many draws.
        warmup_steps: For each chain, as in `sample_posterior`.
        thin: Steps or particles for each draw. By default the chains run until their effective
            sample size reaches the number of draws, and populations hold twice that number.

    Attributes:
        last_runs: The unthinned `PosteriorRun` of each observation in the last call.

    Example:
        >>> from torch_enkiabc import IEnKIABC
        >>> estimator = IEnKIABC(lambda theta: theta + torch.randn_like(theta), epsilon=0.1)
        >>> prior = torch.distributions.MultivariateNormal(torch.zeros(1), torch.eye(1))
        >>> posterior = PseudoMarginalPosterior(estimator, prior, warmup_steps=50)
        >>> theta = posterior.sample((100,), x=[2.0], show_progress_bars=False, seed=0)
        >>> theta.shape, round(float(theta.mean())), posterior.last_run.problems
        (torch.Size([100, 1]), 1, ())
    """

    potential_fn: SimulatorPotential
    _x: Tensor | None
    _map: Tensor | None

    def __init__(
        self,
        estimator: LikelihoodEstimator,
        prior: Any,
        *,
        method: str = "auto",
        num_chains: int | None = None,
        warmup_steps: int | None = None,
        thin: int | None = None,
    ) -> None:
        super().__init__(SimulatorPotential(estimator, prior))
        self.prior = self.potential_fn.prior
        self.last_runs: tuple[PosteriorRun, ...] = ()
        self._settings = Settings().updated(
            method=method, num_chains=num_chains, warmup_steps=warmup_steps, thin=thin
        )
        self._simulations: Simulations | None = None
        self._was_tuned_blind = False
        self._purpose = (
            "It runs pseudo-marginal MCMC or SMC to .sample(), and gives a noisy estimate of the "
            "_unnormalized_ density with .log_prob()."
        )

    @property
    def estimator(self) -> LikelihoodEstimator:
        """The likelihood estimator."""
        return self.potential_fn.estimator

    @property
    def last_run(self) -> PosteriorRun:
        """The unthinned draws and diagnostics of the last `sample`."""
        if len(self.last_runs) != 1:
            raise AttributeError(
                "last_run is set by sample(). After sample_batched(), read last_runs."
            )
        return self.last_runs[0]

    def sample(
        self,
        sample_shape: Sequence[int] = (),
        x: Any = None,
        show_progress_bars: bool = True,
        *,
        method: str | None = None,
        num_chains: int | None = None,
        warmup_steps: int | None = None,
        thin: int | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draws `(*sample_shape, parameters)`, in the prior's dtype and in random order.

        `x` is `(*event)`, or `(trials, *event)` for iid trials; NaN marks a missing value. The
        other options replace the posterior's own for this call. A run that has not converged
        gets a `ConvergenceWarning`.
        """
        settings = self._settings.updated(
            method=method, num_chains=num_chains, warmup_steps=warmup_steps, thin=thin
        )
        observations = self._x_else_default_x(x)[None]
        return self._draw(sample_shape, observations, settings, show_progress_bars, seed)[..., 0, :]

    def sample_batched(
        self,
        sample_shape: Sequence[int],
        x: Any,
        show_progress_bars: bool = True,
        *,
        method: str | None = None,
        num_chains: int | None = None,
        warmup_steps: int | None = None,
        thin: int | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draws `(*sample_shape, batch, parameters)`, from one posterior for each row of `x`.

        `x` is `(batch, *event)` or `(batch, trials, *event)`. The chains of all rows share each
        simulator call; `"smc"` takes the rows in turn.
        """
        settings = self._settings.updated(
            method=method, num_chains=num_chains, warmup_steps=warmup_steps, thin=thin
        )
        return self._draw(sample_shape, self._process_x(x), settings, show_progress_bars, seed)

    def log_prob(self, theta: Any, x: Any = None, track_gradients: bool = False) -> Tensor:
        """A noisy estimate of the unnormalised log density, with a `NoisyLikelihoodWarning`.

        It is the same as `potential`, and has no gradient.
        """
        return self.potential(theta, x, track_gradients)

    def potential(self, theta: Any, x: Any = None, track_gradients: bool = False) -> Tensor:
        """log p(θ) + log p̂(x | θ), from fresh simulations for each θ of `(*batch, parameters)`."""
        return self.potential_fn.bind(self._x_else_default_x(x))(theta, track_gradients)

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Write the settings, the default x, the simulations and the last runs, without code."""
        _files.save(self, filename)

    @classmethod
    def load(
        cls,
        filename: str | os.PathLike[str],
        map_location: str | torch.device | None = None,
        *,
        prior: Any = None,
        simulator: Any = None,
        summary: Any = None,
        estimator: LikelihoodEstimator | None = None,
    ) -> Self:
        """Read what `save` wrote. Nothing is unpickled, so the code comes from the caller.

        Args:
            filename: The file.
            map_location: A device to move the posterior to.
            prior: The prior. It must give the density that the saved one gave.
            simulator: With `summary`, if there was one, this rebuilds an `IEnKIABC`,
                `LocalKalmanABC`, `ABC` or `SyntheticLikelihood` with its saved options.
            summary: See `simulator`.
            estimator: The estimator itself, of any kind, in place of `simulator`.
        """
        posterior = _files.load(cls, filename, prior, simulator, summary, estimator)
        return posterior if map_location is None else posterior.to(map_location)

    def _process_x(self, x: Any) -> Tensor:
        if x is None:
            raise ValueError("x is None. Pass an observation.")
        return self.potential_fn.bind(x).x_o

    def _assert_finite_x(self, x: Tensor) -> None:
        self._process_x(x)

    def _draw(
        self,
        sample_shape: Sequence[int],
        observations: Tensor,
        settings: Settings,
        progress: bool,
        seed: int | None,
    ) -> Tensor:
        if not isinstance(sample_shape, Sequence):
            raise TypeError(f"sample_shape must be a tuple such as (1000,), not {sample_shape!r}.")
        shape = torch.Size([count(size, "sample_shape", minimum=0) for size in sample_shape])
        prior, num_draws = self.potential_fn._flat_prior, shape.numel()
        if num_draws == 0:
            return observations.new_zeros(*shape, len(observations), prior.size, dtype=prior.dtype)
        with seeded(seed, observations.device):
            runs = self._run(observations, num_draws, settings, progress)
            self.last_runs = tuple(runs)
            draws = torch.stack([thin_evenly(run, num_draws) for run in runs], 1)
            if self._was_tuned_blind:
                warn_if_kernel_is_wide(self.estimator, runs)
        warn_of_problems(runs, num_draws if settings.thin is None else None)
        return draws.reshape(*shape, *draws.shape[1:]).to(self._device)

    def _run(
        self, observations: Tensor, num_draws: int, settings: Settings, progress: bool
    ) -> list[PosteriorRun]:
        problem = self.estimator, self.potential_fn._flat_prior, observations
        if settings.method == "smc":
            return run_populations(*problem, num_draws, settings, progress)
        num_chains = settings.chains_for(num_draws, len(observations))
        sampler = Sampler(
            *problem,
            num_chains=num_chains,
            warmup_steps=settings.warmup_steps,
            initial_theta=self._simulations
            and find_starts(self._simulations, *problem, num_chains),
            progress=progress,
        )
        runs = run_chains(sampler, num_draws, settings.thin)
        if settings.method == "mcmc" or settings.thin is not None:
            return runs
        for index, run in enumerate(runs):
            if lie_in_separate_modes(run):
                (again,) = self._run(run.x_o[None], num_draws, Settings("smc"), progress)
                runs[index] = replace(
                    again,
                    num_simulations=again.num_simulations + run.num_simulations,
                    seconds=again.seconds + run.seconds,
                )
        return runs

    def _calculate_map(
        self,
        init_method: str | Tensor,
        num_init_samples: int,
        show_progress_bars: bool,
        **gradient_options: Any,
    ) -> Tensor:
        """What `map` calls. The options of sbi's gradient ascent have no use here."""
        if isinstance(init_method, str) and init_method == "proposal":
            init_method = "posterior"  # prior draws would miss a narrow posterior
        draws = self._map_inits(init_method, num_init_samples, None, show_progress_bars)
        potential = self.potential_fn.bind(self._x_else_default_x(None))
        mode = find_mode(potential._evaluate, torch.atleast_2d(as_tensor(draws, "init_method")))
        return mode.to(potential._flat_prior.dtype)[None]
