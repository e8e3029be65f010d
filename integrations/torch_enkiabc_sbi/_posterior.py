"""The pseudo-marginal posterior, with the interface of sbi's own."""

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple, Self

import torch
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from torch import Tensor

from torch_enkiabc import LikelihoodEstimator, PosteriorRun, sample_posteriors
from torch_enkiabc.extend import (
    as_tensor,
    check_runs,
    check_tolerance,
    count,
    find_mode,
    seeded_everywhere,
)

from ._draws import (
    DrawOptions,
    thin_evenly,
    warn_of_problems,
)
from ._files import Saved, describe, read_posterior, write_posterior
from ._options import read_sampling_options, refuse_normalising, warn_of_cost
from ._pickling import PicklesClosures
from ._potential import SimulatorPotential

_WIDTH_SIMULATIONS = 64
_CHECK_SIMULATIONS = 1600  # what the check of the data can use, for each trial
_WIDEST_KERNEL = 0.5  # of the simulator's own SD; it then widens a posterior by 12%


class _Limits(NamedTuple):
    max_simulations: int | None
    max_seconds: float | None
    checkpoint: str | os.PathLike[str] | None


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
        simulations: A pair (θ, x) at hand, from which chains may start.
        was_tuned_blind: Whether the tolerance was chosen without data, and so needs a check.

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
        simulations: tuple[Tensor, Tensor] | None = None,
        was_tuned_blind: bool = False,
    ) -> None:
        super().__init__(SimulatorPotential(estimator, prior))
        self.prior = self.potential_fn.prior
        self.last_runs: tuple[PosteriorRun, ...] = ()
        self._settings = DrawOptions().updated(
            method=method, num_chains=num_chains, warmup_steps=warmup_steps, thin=thin
        )
        self._simulations, self._was_tuned_blind = simulations, was_tuned_blind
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
        max_simulations: int | None = None,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Tensor:
        """Draws `(*sample_shape, parameters)`, in the prior's dtype and in random order.

        `x` is `(*event)`, or `(trials, *event)` for iid trials; NaN marks a missing value. The
        other options replace the posterior's own for this call. A run that has not converged
        gets a `ConvergenceWarning`. The budgets and `checkpoint` are those of `sample_posterior`.
        Data that the model cannot produce get an `ObservationWarning`. The options of sbi's own
        samplers, such as `init_strategy`, are accepted and have no effect.
        """
        settings = self._settings.updated(
            method=method, num_chains=num_chains, warmup_steps=warmup_steps, thin=thin
        )
        observations = self._x_else_default_x(x)[None]
        max_seconds = read_sampling_options("sample", options, max_seconds)
        limits = _Limits(max_simulations, max_seconds, checkpoint)
        draws = self._draw(sample_shape, observations, settings, show_progress_bars, seed, limits)
        return draws[..., 0, :]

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
        max_simulations: int | None = None,
        max_seconds: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Tensor:
        """Draws `(*sample_shape, batch, parameters)`, from one posterior for each row of `x`.

        `x` is `(batch, *event)` or `(batch, trials, *event)`. The chains of all rows share each
        simulator call, and the budgets.
        """
        settings = self._settings.updated(
            method=method, num_chains=num_chains, warmup_steps=warmup_steps, thin=thin
        )
        max_seconds = read_sampling_options("sample_batched", options, max_seconds)
        limits = _Limits(max_simulations, max_seconds, checkpoint)
        return self._draw(
            sample_shape, self._process_x(x), settings, show_progress_bars, seed, limits
        )

    def log_prob(
        self,
        theta: Any,
        x: Any = None,
        track_gradients: bool = False,
        *,
        norm_posterior: bool = False,
        leakage_correction_params: Any = None,
    ) -> Tensor:
        """A noisy estimate of the unnormalised log density, with a `NoisyLikelihoodWarning`.

        It is the same as `potential`, and has no gradient. `norm_posterior=True` is refused.
        """
        refuse_normalising(norm_posterior)
        return self.potential(theta, x, track_gradients)

    def log_prob_batched(
        self,
        theta: Any,
        x: Any,
        norm_posterior: bool = False,
        track_gradients: bool = False,
        leakage_correction_params: Any = None,
    ) -> Tensor:
        """`log_prob` `(draws, batch)`, for θ `(draws, batch, parameters)` and x `(batch, ...)`."""
        refuse_normalising(norm_posterior)
        x, theta = self._process_x(x), as_tensor(theta, "theta")
        theta = theta[None] if theta.ndim == 2 else theta
        if theta.ndim != 3 or theta.shape[1] != len(x):
            raise ValueError(
                f"theta must have shape (draws, {len(x)}, parameters), with a column for each "
                f"observation, not {tuple(theta.shape)}."
            )
        pairs = zip(theta.unbind(1), x, strict=True)
        return torch.stack([self.potential(own, data, track_gradients) for own, data in pairs], 1)

    def to(self, device: str | torch.device) -> Self:
        """Move this posterior alone. sbi moves a prior in place, and others may share it."""
        self.potential_fn = copy.copy(self.potential_fn)
        self.prior = self.potential_fn.prior = copy.deepcopy(self.prior)
        super().to(device)
        return self

    def potential(self, theta: Any, x: Any = None, track_gradients: bool = False) -> Tensor:
        """log p(θ) + log p̂(x | θ), from fresh simulations for each θ of `(*batch, parameters)`."""
        return self.potential_fn.bind(self._x_else_default_x(x))(theta, track_gradients)

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Write the settings, the default x, the simulations and the last runs, without code."""
        settings = asdict(self._settings)
        saved = Saved(
            describe(self.estimator),
            settings,
            self._was_tuned_blind,
            self._simulations,
            self.last_runs,
            self.default_x,
        )
        write_posterior(filename, saved, self.potential_fn.flat_prior)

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
        saved, estimator = read_posterior(filename, prior, simulator, summary, estimator)
        known: dict[str, Any] = {
            "simulations": saved.simulations,
            "was_tuned_blind": saved.was_tuned_blind,
        }
        posterior = cls(estimator, prior, **saved.settings, **known)
        posterior.last_runs = saved.runs
        if saved.x is not None:
            posterior.set_default_x(saved.x)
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
        settings: DrawOptions,
        progress: bool,
        seed: int | None,
        limits: _Limits,
    ) -> Tensor:
        if not isinstance(sample_shape, Sequence):
            raise TypeError(f"sample_shape must be a tuple such as (1000,), not {sample_shape!r}.")
        shape = torch.Size([count(size, "sample_shape", minimum=0) for size in sample_shape])
        prior, num_draws = self.potential_fn.flat_prior, shape.numel()
        if num_draws == 0:
            return observations.new_zeros(*shape, len(observations), prior.size, dtype=prior.dtype)
        options = settings.for_sampler(num_draws, len(observations), prior.size) | limits._asdict()
        # A square batch takes one more row.
        for_check = (_WIDTH_SIMULATIONS * len(observations) + 1) * self._was_tuned_blind
        for_data = None
        if limits.max_simulations is None:
            warn_of_cost(len(observations), self.estimator.num_simulations)
        else:
            budget = count(limits.max_simulations, "max_simulations")
            for_data = max(1, min(budget // 10, _CHECK_SIMULATIONS * (10 + observations.numel())))
            options["max_simulations"] = max(1, budget - for_check - for_data)
        with seeded_everywhere(seed, observations.device):
            runs = sample_posteriors(
                self.estimator,
                prior,
                observations,
                simulations=self._simulations,
                seed=seed,
                progress=progress,
                **options,
            )
            self.last_runs = tuple(self._check_tolerance(runs) if for_check else runs)
            draws = torch.stack([thin_evenly(run, num_draws) for run in runs], 1)
            spent = check_runs(self.estimator, prior, runs, for_data)
        self.last_runs = tuple(
            replace(run, num_simulations=run.num_simulations + (spent + at) // len(runs))
            for at, run in enumerate(self.last_runs)
        )
        warn_of_problems(runs, num_draws if settings.thin is None else None)
        return draws.reshape(*shape, *draws.shape[1:]).to(self._device)

    def _check_tolerance(self, runs: list[PosteriorRun]) -> list[PosteriorRun]:
        if (ratio := check_tolerance(self.estimator, runs, _WIDTH_SIMULATIONS)) > _WIDEST_KERNEL:
            warnings.warn(
                f"The default tolerance is {ratio:.2g} times the simulator's noise near these "
                "data, so the posterior may be too wide. Tune for the data: "
                "inference.train(x_o=x_o).",
                stacklevel=4,
            )
        return [replace(r, num_simulations=r.num_simulations + _WIDTH_SIMULATIONS) for r in runs]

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
        mode = find_mode(potential.evaluate, torch.atleast_2d(as_tensor(draws, "init_method")))
        return mode.to(potential.flat_prior.dtype)[None]
