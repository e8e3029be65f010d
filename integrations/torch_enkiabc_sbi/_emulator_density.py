"""An `Emulator` in the two forms that sbi evaluates: a density and a potential."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from sbi.inference.potentials.base_potential import resolve_track_gradients
from sbi.inference.potentials.likelihood_based_potential import LikelihoodBasedPotential
from sbi.neural_nets.estimators import ConditionalDensityEstimator
from torch import Tensor, nn

from torch_enkiabc import Emulator, ObservationWarning
from torch_enkiabc.extend import Observation, Prior, as_prior, as_tensor, seeded_everywhere

_MOST_CHECKED = 20  # data sets in one batch; more are a study of calibration, with odd ones in it
_NUM_CANDIDATES, _NUM_CLIMBERS, _CLIMBING_STEPS = 1000, 20, 80


class EmulatorDensity(ConditionalDensityEstimator):
    """An `Emulator` in the place of a trained NLE network. `EmulatorInference.train` returns one.

    Args:
        emulator: Such as `run.estimator`, from `infer`.
        x_o: The data that the fit was focused on, if any. Other data then draw a warning.

    Attributes:
        emulator: The fit, which `sample_posterior` and `check_calibration` take.

    Example:
        >>> theta = torch.randn(500, 2)
        >>> density = EmulatorDensity(Emulator.fit(theta, theta + torch.randn_like(theta)))
        >>> x = density.sample((5,), condition=theta[:3])
        >>> x.shape, density.log_prob(x, condition=theta[:3]).shape
        (torch.Size([5, 3, 2]), torch.Size([5, 3]))
    """

    def __init__(self, emulator: Emulator, x_o: Any = None) -> None:
        if not isinstance(emulator, Emulator):
            raise TypeError(
                f"emulator must be an Emulator, not {type(emulator).__name__}. Pass what "
                "Emulator.fit returns, or the estimator of a run of infer."
            )
        event = emulator.event_shape or torch.Size([1])  # sbi has no scalar events
        super().__init__(emulator, event, torch.Size([emulator.num_parameters]))
        self.x_o = None if x_o is None else as_tensor(x_o, "x_o").float().cpu().reshape(-1, *event)
        # sbi reads a network's device from its first parameter.
        self._anchor = nn.Parameter(torch.zeros((), device=emulator.device), requires_grad=False)

    @property
    def emulator(self) -> Emulator:
        return self.net

    def log_prob(self, input: Tensor, condition: Tensor, **kwargs: Any) -> Tensor:
        """`(samples, batch)`, for x `(samples, batch, *event)` and θ `(batch, parameters)`."""
        x, theta, _ = self._broadcast_and_align(input, condition)
        shape = x.shape[:2]
        x = _unexpanded(x)
        x = x.reshape(*x.shape[:2], *self.emulator.event_shape)
        value = _where_finite(lambda rows: self.emulator.log_prob(x, rows), _unexpanded(theta))
        return value.expand(shape)

    def loss(self, input: Tensor, condition: Tensor, **kwargs: Any) -> Tensor:
        """The negative `log_prob`, `(batch,)`."""
        return -self.log_prob(input[None], condition)[0]

    def sample(self, sample_shape: Sequence[int], condition: Tensor, **kwargs: Any) -> Tensor:
        """Draws `(*sample_shape, batch, *event)` for θ `(batch, parameters)`; NaN for a failure."""
        self._check_condition_shape(condition)
        theta = torch.atleast_2d(condition)
        theta = theta.expand(*sample_shape, *theta.shape)
        x = self.emulator.sample(theta).to(condition.dtype)
        return x.reshape(*theta.shape[:-1], *self.input_shape)


class EmulatorPotential(LikelihoodBasedPotential):
    """NLE's potential, which also checks each new x against the fit."""

    likelihood_estimator: EmulatorDensity

    def __init__(self, density: EmulatorDensity, prior: Any) -> None:
        super().__init__(density, prior, device=str(density.emulator.device))
        self._checked: list[Tensor] = []  # the latest x, shared with the bound copies

    def bind(self, x_o: Tensor | None, x_is_iid: bool = True) -> Self:
        bound, x = copy.copy(self), self._prepare_x_o(x_o)
        bound.__dict__.update(_x_o=x, _x_is_iid=x_is_iid)
        if x is not None and not any(x.cpu().equal(seen) for seen in self._checked):
            self._check(x[None] if x_is_iid else x.unique(dim=0)[:, None])
            self._checked[:] = [x.cpu().clone()]
        return bound

    def __call__(self, theta: Tensor, track_gradients: bool | None = None) -> Tensor:
        if not self.x_is_iid:
            return super().__call__(theta, track_gradients)
        with torch.set_grad_enabled(resolve_track_gradients(track_gradients)):
            theta = torch.atleast_2d(theta).to(self.device)
            return self._log_likelihood(theta, self.x_o) + self.prior.log_prob(theta)

    def _log_likelihood(self, theta: Tensor, trials: Tensor) -> Tensor:
        emulator = self.likelihood_estimator.emulator
        trials = trials.reshape(-1, *emulator.event_shape)
        return _where_finite(lambda rows: emulator.log_likelihood(rows, trials), theta)

    def _check(self, data_sets: Tensor) -> None:
        focus = self.likelihood_estimator.x_o
        if focus is not None and not all(each.cpu().equal(focus) for each in data_sets):
            problem = (
                "This emulator was fitted near the posterior of another x, and may be poor for "
                "this one. Call train(x_o=x) for these data, or train(focus=False) for any data."
            )
        elif len(data_sets) <= _MOST_CHECKED and any(map(self._is_out_of_reach, data_sets)):
            problem = (
                "The emulator does not produce data like x at any θ that the prior allows, so "
                "this posterior is an extrapolation. Check x, the prior and the model. If they "
                "are right, simulate nearer to x, as torch_enkiabc.infer does."
            )
        else:
            return
        warnings.warn(problem, ObservationWarning, stacklevel=5)

    @torch.no_grad()
    def _is_out_of_reach(self, trials: Tensor) -> bool:
        """Judged at the best prior draws, and if those fail, at the mode that they climb to."""
        emulator, prior = self.likelihood_estimator.emulator, _climbable(self.prior)
        if prior is None:
            return False
        observation = Observation.of(trials.reshape(-1, *emulator.event_shape))

        def height(theta: Tensor) -> Tensor:
            return prior.log_prob(theta) + self._log_likelihood(theta, trials)

        with seeded_everywhere(0, emulator.device):
            theta = prior.sample(_NUM_CANDIDATES)
            best = theta[height(theta).topk(_NUM_CLIMBERS).indices]
            if not emulator.find_problems(best, observation):
                return False
            z = prior.unconstrain(best).nan_to_num(0.0, 0.0, 0.0).requires_grad_()
            # Rprop reads only the gradient's signs, so it needs no scale for the posterior.
            climber = torch.optim.Rprop([z], lr=0.1, step_sizes=(1e-9, 2.0))
            for _ in range(_CLIMBING_STEPS):
                with torch.enable_grad():
                    theta, log_prior = prior.locate(z)  # its Jacobian keeps θ off the bounds
                    depth = -(log_prior + self._log_likelihood(theta, trials)).sum()
                    z.grad = torch.autograd.grad(depth, z)[0].nan_to_num(0.0)
                climber.step()
            theta = torch.cat([best, prior.constrain(z)])
            return bool(emulator.find_problems(theta[height(theta).argmax(), None], observation))


def _climbable(given: Any) -> Prior | None:
    """None for a prior that sbi can sample with, but that is discrete or has no gradient."""
    try:
        prior = as_prior(given)
        with seeded_everywhere(0, prior.device), torch.enable_grad():
            prior.locate(prior.unconstrain(prior.sample(2)).requires_grad_())
    except (RuntimeError, TypeError, ValueError):
        return None
    return prior


def _unexpanded(values: Tensor) -> Tensor:
    """sbi repeats x for each θ and θ for each trial, and the emulator broadcasts."""
    return values[tuple(slice(None if step else 1) for step in values.stride()[:2])]


def _where_finite(log_density: Callable[[Tensor], Tensor], theta: Tensor) -> Tensor:
    """A diverging trajectory of HMC must be rejected, and not end the run."""
    is_finite = theta.isfinite().all(-1)
    value = log_density(theta.where(is_finite[..., None], 1.0))
    return value.where(is_finite, -math.inf).to(theta.dtype)
