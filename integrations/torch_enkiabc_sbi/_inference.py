"""The stand-in for sbi's trainers."""

import copy
import inspect
import os
import warnings
from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any, Self

import torch
from sbi.inference import NLE, NPE, ImportanceSamplingPosterior
from sbi.inference.posteriors.base_posterior import NeuralPosterior
from sbi.inference.posteriors.posterior_parameters import (
    ImportanceSamplingPosteriorParameters,
    MCMCPosteriorParameters,
)
from sbi.utils.user_input_checks_utils import move_distribution_to_device
from torch import Tensor

from torch_enkiabc import LikelihoodEstimator, tune
from torch_enkiabc.extend import arrange_theta, as_estimator, as_tensor, choice, open_problem

from ._draws import DrawOptions
from ._files import read_posterior
from ._pickling import PicklesClosures
from ._posterior import PseudoMarginalPosterior
from ._potential import GUARD, SimulatorPotential
from ._prior import as_distribution, flatten

_TRAINING_RECORD = (
    *("epochs_trained", "best_validation_loss", "converged"),
    *("validation_loss", "training_loss", "epoch_durations_sec"),
)


class PseudoMarginalInference(PicklesClosures):
    """Takes the place of `sbi.inference.NLE` or `NPE`, and trains no network.

    Args:
        prior: Anything that sbi or `sample_posterior` takes as a prior.
        simulator: Maps θ `(n, parameters)` to `(n, *event)`. It runs during sampling too.
        estimator: The likelihood estimator. With None, `train` chooses one.
        summary: A batched function of simulations and data, for the estimator that is chosen.
        device: Where to work. By default, where the prior is.
        show_progress_bars: Whether `train` prints what it chose.

    Attributes:
        tuning: What `train` last chose, and why; None if it has chosen nothing.

    Example:
        >>> from sbi.utils import BoxUniform
        >>> prior = BoxUniform(-torch.ones(2), torch.ones(2))
        >>> def simulator(theta):
        ...     return theta + 0.1 * torch.randn_like(theta)
        >>> inference = PseudoMarginalInference(prior, simulator, show_progress_bars=False)
        >>> type(inference.train(seed=0)).__name__
        'IEnKIABC'
        >>> inference.build_posterior().set_default_x(torch.zeros(2)).default_x.shape
        torch.Size([1, 2])
    """

    def __init__(
        self,
        prior: Any,
        simulator: Callable[..., Any] | None = None,
        estimator: LikelihoodEstimator | None = None,
        *,
        summary: Callable[[Tensor], Any] | None = None,
        device: str | torch.device | None = None,
        show_progress_bars: bool = True,
    ) -> None:
        if simulator is not None and not callable(simulator):
            raise TypeError(f"The simulator must be a function of theta, not {simulator!r}.")
        if isinstance(simulator, LikelihoodEstimator):
            raise TypeError("The second argument is the simulator. Pass estimator= by name.")
        if simulator is None and estimator is None:
            raise TypeError(
                "Pass the simulator, which runs during sampling: PseudoMarginalInference(prior, "
                'simulator), or infer(..., init_kwargs={"simulator": simulator}).'
            )
        if summary is not None and estimator is not None:
            raise ValueError("Pass summary to the estimator itself, or leave estimator out.")
        self._prior, self._device = as_distribution(prior), device
        if device is not None:
            self._prior = move_distribution_to_device(copy.deepcopy(self._prior), device)
        self._flat_prior = flatten(self._prior)
        self._simulator = simulator
        self._given = None if estimator is None else as_estimator(estimator)
        self._summary, self._is_verbose = summary, show_progress_bars
        self._simulations: tuple[Tensor, Tensor] | None = None
        self._was_tuned_blind = False
        self.tuning: Any = None

    def append_simulations(self, theta: Any, x: Any, *args: Any, **options: Any) -> Self:
        """Keep θ `(n, parameters)` and x `(n, *event)`, for `train` and as starting points.

        This is optional. The posterior does not depend on where θ came from, so `proposal` and
        the other options of sbi's trainers are accepted and have no effect.
        """
        _check_sbi_options("append_simulations", options)
        device, size = self._flat_prior.device, self._flat_prior.size
        theta = arrange_theta(theta, self._flat_prior.names)
        if hasattr(x, "keys"):  # a dict or a table, whose order is the simulator's to give
            simulator = self._simulator or getattr(self._given, "simulator", None)
            problem = open_problem(simulator, self._flat_prior, None, None, (theta, x))
            x = problem.simulations[1] if problem.simulations else x
        theta, x = as_tensor(theta, "theta", device), as_tensor(x, "x", device)
        if theta.ndim != 2 or theta.shape[1] != size or x.shape[:1] != theta.shape[:1]:
            raise ValueError(
                f"theta must have shape (n, {size}) and x shape (n, *event), not "
                f"{tuple(theta.shape)} and {tuple(x.shape)}."
            )
        if not theta.isfinite().all():
            raise ValueError("theta holds NaN or an infinite value. Remove those rows.")
        old_theta, old_x = self._simulations or (theta[:0], x[:0])
        if x.shape[1:] != old_x.shape[1:]:
            raise ValueError(
                f"x holds simulations of shape {tuple(x.shape[1:])}, but the earlier ones have "
                f"shape {tuple(old_x.shape[1:])}. Append the output of one simulator."
            )
        if len(theta):
            self._simulations = torch.cat([old_theta, theta]), torch.cat([old_x, x])
        return self

    def get_simulations(self, starting_round: int = 0) -> tuple[Tensor, Tensor, Tensor]:
        """The appended θ and x, and sbi's mask of draws from the prior, which is all true."""
        if self._simulations is None or starting_round != 0:
            raise ValueError(
                "There are only the simulations of append_simulations, and they count as round 0. "
                "Those that sampling runs are not kept."
            )
        theta, x = self._simulations
        return theta, x, torch.ones_like(theta[:, :1], dtype=torch.bool)

    @property
    def summary(self) -> dict[str, list[Any]]:
        """sbi's record of training, which is empty here, with the explanation of the `tuning`."""
        record: dict[str, list[Any]] = {key: [] for key in _TRAINING_RECORD}
        return record | {"tuning": [] if self.tuning is None else [str(self.tuning)]}

    def save(self, filename: str | os.PathLike[str]) -> None:
        """Write the estimator's settings and the simulations, as a posterior's `save` does."""
        if self._given is None and self.tuning is None:
            raise ValueError("There is nothing to save before train(). Call it first.")
        self.build_posterior().save(filename)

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
        """Read what `save` wrote. The arguments are those of `PseudoMarginalPosterior.load`."""
        saved, estimator = read_posterior(filename, prior, simulator, summary, estimator)
        inference = cls(prior, simulator, estimator, device=map_location)
        vars(inference).update(_was_tuned_blind=saved.was_tuned_blind)
        return inference.append_simulations(*saved.simulations) if saved.simulations else inference

    def train(
        self,
        *,
        x_o: Any = None,
        seed: int | None = None,
        max_simulations: int | None = None,
        robust: bool | float = False,
        **options: Any,
    ) -> LikelihoodEstimator:
        """Return the estimator. If none was given, choose one with `tune` and print the choice.

        Args:
            x_o: The data, if they are known. The tolerance and the ensemble's size then suit
                them, and their number of trials. Otherwise they suit most of the prior.
            seed: Fixes the choice.
            max_simulations: The budget of `tune`.
            robust: As in `tune`.
            options: Those of sbi's trainers, such as `max_num_epochs`. They have no effect.
        """
        _check_sbi_options("train", options)
        if self._given is not None:
            if robust:
                raise ValueError("Pass robust to the estimator itself, or leave estimator out.")
            return self._given
        assert self._simulator is not None
        self.tuning = tune(
            self._simulator,
            self._flat_prior,
            x_o,
            summary=self._summary,
            simulations=self._simulations,
            seed=seed,
            max_simulations=max_simulations,
            robust=robust,
            progress=self._is_verbose,
        )
        self._was_tuned_blind = x_o is None
        if self._is_verbose:
            print(self.tuning)
        return self.tuning.estimator

    def build_posterior(
        self,
        density_estimator: LikelihoodEstimator | None = None,
        prior: Any = None,
        sample_with: str = "mcmc",
        *,
        mcmc_method: str | None = None,
        mcmc_parameters: Mapping[str, Any] | None = None,
        posterior_parameters: Any = None,
        num_chains: int | None = None,
        warmup_steps: int | None = None,
        thin: int | None = None,
        **options: Any,
    ) -> NeuralPosterior:
        """A `PseudoMarginalPosterior`. It calls `train` first if that is still needed.

        Args:
            density_estimator: What `train` returned, or another `LikelihoodEstimator`.
            prior: In place of the one given at the start.
            sample_with: `"mcmc"` and `"direct"` give the posterior's `"auto"` method, and `"smc"`
                its SMC. `"importance"` gives sbi's
                `ImportanceSamplingPosterior`, whose `sample` resamples, as NLE's does; with
                `method="importance"` it returns draws and log weights.
                `"vi"` and `"rejection"` are refused.
            mcmc_method: sbi's default has no effect, and the others are refused: none of its
                MCMC methods is right with a noisy likelihood.
            mcmc_parameters: As `posterior_parameters`.
            posterior_parameters: sbi's settings for MCMC, of which only `num_chains` carries
                over, or for importance sampling.
            num_chains: See `PseudoMarginalPosterior`, as for `warmup_steps` and `thin`.
        """
        _check_sbi_options("build_posterior", options)
        if isinstance(posterior_parameters, ImportanceSamplingPosteriorParameters):
            sample_with = "importance"
        elif isinstance(posterior_parameters, MCMCPosteriorParameters):
            mcmc_parameters = asdict(posterior_parameters)
        elif type(posterior_parameters).__name__ not in ("NoneType", "DirectPosteriorParameters"):
            GUARD.refuse(f"The sampler that {type(posterior_parameters).__name__} configures")
        if sample_with in ("vi", "rejection"):
            GUARD.refuse(f"sample_with={sample_with!r}")
        choice(sample_with, "sample_with", ("mcmc", "smc", "importance", "direct"))
        settings = DrawOptions("smc" if sample_with == "smc" else "auto")
        settings = settings.updated(method=mcmc_method, num_chains=_chains_of(mcmc_parameters))
        settings = settings.updated(num_chains=num_chains, warmup_steps=warmup_steps, thin=thin)

        if density_estimator is None:
            density_estimator = self.train() if self.tuning is None else self.tuning.estimator
        # As in sbi, moving or changing one posterior leaves the others alone.
        estimator = copy.deepcopy(as_estimator(density_estimator))
        prior = self._prior if prior is None else prior
        posterior: NeuralPosterior
        if sample_with == "importance":
            potential = SimulatorPotential(estimator, copy.deepcopy(prior))
            given = options.get("importance_sampling_parameters") or {}
            given = vars(posterior_parameters) if posterior_parameters else given
            posterior = ImportanceSamplingPosterior(potential, potential.prior, **given)
        else:
            posterior = PseudoMarginalPosterior(
                estimator,
                prior,
                **asdict(settings),
                simulations=self._simulations,
                was_tuned_blind=self._was_tuned_blind
                and density_estimator is (self._given or self.tuning.estimator),
            )
        return posterior if self._device is None else posterior.to(self._device)


def _check_sbi_options(method: str, options: Mapping[str, Any]) -> None:
    """A script written for NLE or NPE may pass their options, but a misspelt one is an error."""
    known = [inspect.signature(getattr(trainer, method)).parameters for trainer in (NLE, NPE)]
    for name in options:
        if not any(name in parameters for parameters in known):
            raise TypeError(f"{method}() got an unexpected keyword argument {name!r}.")


def _chains_of(parameters: Mapping[str, Any] | None) -> int | None:
    """The one setting of sbi's slice sampler that means the same for a Metropolis chain."""
    if not parameters:
        return None
    method = parameters.get("method", MCMCPosteriorParameters.method)
    if method != MCMCPosteriorParameters.method:  # the default is no sign of a choice
        GUARD.refuse(f"The method {method!r}")
    if set(parameters) != {"num_chains"}:
        warnings.warn(
            "Pseudo-marginal chains take the place of sbi's slice sampler, and keep only its "
            "num_chains. To set their own options, pass build_posterior(warmup_steps=, thin=).",
            stacklevel=3,
        )
    return parameters.get("num_chains")
