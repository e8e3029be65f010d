"""The interface that every likelihood estimator shares."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime._ambient import insulated
from .._runtime._checks import as_tensor, count, is_finite, require_float64
from .._runtime._memory import fits_in_memory, join_chunks, require_memory, rows_per_chunk
from .._runtime._random import seeded
from ..simulation._ledger import Ledger, is_counting, record
from ..simulation._observation import Observation, as_observation
from ._renamed import link_renamed_hooks


@dataclass(frozen=True)
class Estimate:
    """Log-likelihood estimates with their diagnostics. Every field has θ's batch shape.

    Attributes:
        log_likelihood: In float64; `-inf` for a likelihood of zero, never NaN.
        num_simulations: Simulations run for each θ, over all trials.
        num_failures: Those that gave NaN or infinite output.
        num_targets: Tempering targets or filter steps visited; 1 for a one-step estimator.

    Example:
        >>> from torch_enkiabc import ABC
        >>> estimate = ABC(torch.randn_like, epsilon=1.0).estimate([[0.0], [1.0]], [0.0], seed=0)
        >>> estimate.num_simulations.tolist(), estimate.num_failures.tolist()
        ([100, 100], [0, 0])
    """

    log_likelihood: Tensor
    num_simulations: Tensor
    num_failures: Tensor
    num_targets: Tensor


# A log-likelihood alone stands for one step from `num_simulations` members, of which none failed.
Brief = Estimate | Tensor


class UnseededTuning(NamedTuple):
    """What `tune` leaves on its estimator, so that a checkpoint can restore an earlier choice."""

    options: dict[str, Any]
    theta: list[float]
    rebuild: Callable[[dict[str, Any]], "LikelihoodEstimator"]


class LikelihoodEstimator(nn.Module, ABC):
    """A random estimate of a simulator's likelihood, batched over θ.

    The work is done on θ's device. A θ that is not a tensor is put on the estimator's device.

    A subclass implements `estimate_rows`. This class cleans the input, applies the seed and cuts
    large batches to a memory budget.

    Example:
        >>> class Exact(LikelihoodEstimator):
        ...     def estimate_rows(self, theta, observation):
        ...         value = -(observation.values - theta).square().sum(1) / 2
        ...         none = torch.zeros_like(value, dtype=torch.int64)
        ...         return Estimate(value, none, none, none + 1)
        >>> Exact()([[0.0], [3.0]], x_o=[1.0]).tolist()
        [-0.5, -2.0]
    """

    _device_marker: Tensor
    unseeded_tuning: UnseededTuning | None = None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        link_renamed_hooks(cls)

    def __init__(self, *, num_simulations: int = 100) -> None:
        super().__init__()
        self.num_simulations = count(num_simulations, "num_simulations")
        self.register_buffer("_device_marker", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        """Where `.to(device)` last put the estimator."""
        return self._device_marker.device

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        """Those of a simulator that is a module. sbi asks when it takes this for a network."""
        if sys._getframe(1).f_code.co_name == "likelihood_estimator_based_potential":  # noqa: SLF001
            raise TypeError(
                f"{type(self).__name__} is a noisy estimator, not a density network. For a "
                "potential, use torch_enkiabc_sbi.SimulatorPotential(estimator, prior). For sbi's "
                "own samplers, which need an exact density, use EmulatorInference."
            )
        return super().parameters(recurse)

    def forward(self, theta: Any, x_o: Any, *, seed: int | None = None) -> Tensor:
        """The same as `log_likelihood`."""
        return self.log_likelihood(theta, x_o, seed=seed)

    def log_likelihood(self, theta: Any, x_o: Any, *, seed: int | None = None) -> Tensor:
        """Estimate log p(x_o | θ) from fresh, independent simulations for each θ.

        Args:
            theta: Shape `(*batch, parameters)`.
            x_o: Shape `(*event)`, or `(trials, *event)` for iid trials. Each trial has its own
                simulations, and the results are summed. NaN marks a missing value.
            seed: Fixes the result and leaves the global generators as they were. With None, a
                seed is drawn from torch's global generator.

        Returns:
            Shape `(*batch,)`, in float64.
        """
        found = estimate_briefly(self, theta, x_o, seed)
        return found if isinstance(found, Tensor) else found.log_likelihood

    def estimate(
        self, theta: Any, x_o: Any, *, seed: int | None = None, paired: bool = False
    ) -> Estimate:
        """As `log_likelihood`, with diagnostics.

        With `paired=True` each θ has its own data: `x_o` starts with θ's batch dimensions.
        """
        found = self._find_estimate(theta, x_o, seed, paired)
        return without_failures(found, self.num_simulations) if isinstance(found, Tensor) else found

    @insulated
    def _find_estimate(self, theta: Any, x_o: Any, seed: int | None, paired: bool) -> Brief:
        with torch.set_grad_enabled(False):
            if not paired and (single := self._estimate_one(theta, x_o, seed)) is not None:
                return single
            if not isinstance(x_o, Observation):
                theta, x_o = self._read_problem(theta, x_o, paired)
            finite = _are_finite_on_device(theta, x_o)
            device = theta.device if isinstance(theta, Tensor) else self.device
            theta = as_theta(theta, device, finite)
            observation = pair_with(x_o, theta, paired, finite)
            if theta.numel() == 0:
                none = theta.new_zeros(theta.shape[:-1], dtype=torch.int64)
                return Estimate(none.double(), none, none, none)
            with seeded(seed, theta.device), Ledger() as ledger:
                log_likelihood, *counts = self._estimate_in_chunks(theta, observation)
            if ledger.num_simulations == 0 and is_counting():  # it simulates in a way of its own
                record(int(counts[0].sum()))
            return Estimate(zero_for_undefined(log_likelihood), *counts)

    def _estimate_one(self, theta: Any, x_o: Any, seed: int | None) -> Brief | None:
        """The same estimate for one θ, with less to pay for each call; None if it cannot be had."""
        return None

    def _estimate_in_chunks(self, theta: Tensor, observation: Observation) -> list[Tensor]:
        """The fields of an `Estimate`."""
        batch = theta.shape[:-1]
        rows = theta if len(batch) == 1 else theta.reshape(-1, theta.shape[-1])
        size = chunk_size(self, self.num_simulations, observation.data_size, theta.device)
        if size < rows.shape[0]:
            chunks = zip(rows.split(size), observation.split(size), strict=True)
            return join_chunks((vars(self.estimate_rows(*each)).values() for each in chunks), batch)
        fields = vars(self.estimate_rows(rows, observation)).values()
        if len(batch) > 1:
            return [field.reshape(batch) for field in fields]
        return list(fields if batch else map(Tensor.squeeze, fields))

    def _read_problem(self, theta: Any, x_o: Any, paired: bool = False) -> tuple[Any, Any]:
        """θ and the data of a direct call, with any names matched to the model's."""
        return theta, x_o

    def prepare(
        self,
        x_o: Any,
        sample: Callable[[int], Tensor],
        names: Sequence[str] | None,
        *,
        batched: bool = False,
        seconds: float = math.inf,
    ) -> tuple["LikelihoodEstimator", Any]:
        """The estimator and the data for a run, once names are matched and the model is tried.

        `sample(n)` draws θ to try it at, for at most `seconds`, and `names` are the parameters'.
        With `batched`, `x_o` holds several data sets. It is None if they have been read already.
        """
        return self, x_o

    def log_likelihood_from_ensemble(
        self, ensemble: Any, x_o: Any, *, seed: int | None = None
    ) -> Tensor:
        """Estimate from simulations that are already at hand; black-box estimators only."""
        raise TypeError(
            f"{type(self).__name__} steers its own simulations, so it cannot use a finished "
            "ensemble. Call log_likelihood, or use a black-box estimator such as IEnKIABC."
        )

    @abstractmethod
    def estimate_rows(self, theta: Tensor, observation: Observation) -> Estimate:
        """Estimate for θ `(n, parameters)`, each row with its own data in `observation`.

        Draw noise from torch's global generator on θ's device: it is seeded already. Simulate
        through a `Simulator`, so that budgets hold to the row.
        """

    def working_floats(self, num_members: int, data_size: int) -> int:
        """How many float64 values one θ needs at once, for data with `data_size` entries."""
        return 8 * num_members * data_size

    def describe_options(self) -> dict[str, Any]:
        """The settings that define the estimate, as JSON values, for `repr` and checkpoints."""
        return {"num_simulations": self.num_simulations}

    def cost_of_estimate(self, theta: Tensor, observation: Observation) -> int:
        """The simulations in one estimate at θ `(1, parameters)`, by which budgets are planned."""
        return int(self.estimate(theta, observation).num_simulations)

    def fingerprint_model(self, theta: Tensor, observation: Observation) -> Tensor:
        """Numbers that change when the model does, under a fixed seed, for checkpoints."""
        return self.log_likelihood(theta, observation, seed=0)

    def check_randomness(self, theta: Tensor) -> None:
        """Warn if the model repeats its noise at θ `(parameters,)`."""

    def find_problems(self, theta: Tensor, observation: Observation) -> tuple[str, ...]:
        """What a run should report of one data set, given posterior draws `(n, parameters)`."""
        return ()

    def restore_tuning(self, options: dict[str, Any]) -> "LikelihoodEstimator":
        """The estimator that resumes a checkpoint which was saved with `options`.

        It is this one, unless an unseeded `tune` chose it, and so may have chosen otherwise then.
        """
        tuned = self.unseeded_tuning
        if tuned is None or tuned.options != self.describe_options():
            return self
        return tuned.rebuild(options).to(self.device)

    def draw_output(self, theta: Tensor) -> Tensor:
        """One raw simulation `(*batch, *event)` for each θ of `(*batch, parameters)`."""
        simulator: Any = getattr(self, "simulator", None)
        if simulator is None:
            raise TypeError(
                f"{type(self).__name__} has no simulator to draw from. Use a black-box "
                "estimator such as IEnKIABC for predictions, or call your simulator directly."
            )
        simulations = simulator(theta.reshape(-1, theta.shape[-1]))
        return simulations.reshape((*theta.shape[:-1], *simulations.shape[1:]))

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.describe_options().items())


def estimate_briefly(
    estimator: LikelihoodEstimator, theta: Any, x_o: Any, seed: int | None
) -> Brief:
    """As `estimate`. Making its counts would take a tenth of the time of a small one."""
    if getattr(estimator.estimate, "__func__", None) is not LikelihoodEstimator.estimate:
        return estimator.estimate(theta, x_o, seed=seed)
    return estimator._find_estimate(theta, x_o, seed, False)  # noqa: SLF001


def without_failures(log_likelihood: Tensor, num_members: int) -> Estimate:
    full = log_likelihood.new_full
    counts = [full(log_likelihood.shape, each, dtype=torch.int64) for each in (num_members, 0, 1)]
    return Estimate(log_likelihood, *counts)


def as_estimator(estimator: Any) -> LikelihoodEstimator:
    """`estimator` itself, or an error that says how to make one.

    Example:
        >>> as_estimator(abs)
        Traceback (most recent call last):
        TypeError: estimator must be a LikelihoodEstimator, ...
    """
    if not isinstance(estimator, LikelihoodEstimator):
        raise TypeError(
            f"estimator must be a LikelihoodEstimator, not {type(estimator).__name__}. Wrap a "
            "simulator as IEnKIABC(simulator, epsilon=...), and a trained NLE network as "
            "torch_enkiabc_sbi.NeuralLikelihood(network)."
        )
    return estimator


def _are_finite_on_device(theta: Any, x_o: Any) -> bool:
    """Check both with one wait for their device. False leaves each to its own check."""
    if not isinstance(theta, Tensor) or theta.is_cpu or not isinstance(x_o, Tensor):
        return False
    return x_o.device == theta.device and math.isfinite(abs((theta.sum() + x_o.sum()).item()))


def as_theta(theta: Any, default_device: torch.device, known_finite: bool = False) -> Tensor:
    device = None if isinstance(theta, Tensor) else default_device
    require_float64(device or theta.device, "theta, or the estimator,")
    theta = as_tensor(theta, "theta", device)
    theta = theta if theta.ndim else theta[None]
    if theta.shape[-1] == 0:
        raise ValueError("theta has no parameters. Its shape must be (*batch, parameters).")
    if not (known_finite or is_finite(theta)):
        raise ValueError("theta holds NaN or an infinite value. Pass finite parameters.")
    return theta


def pair_with(x_o: Any, theta: Tensor, paired: bool, known_finite: bool = False) -> Observation:
    """The data for each row of θ, once its batch is flattened."""
    batch = theta.shape[:-1]
    if isinstance(x_o, Observation) and len(x_o) in (1, batch.numel()):
        return x_o.to(theta.device).repeat(batch.numel() if len(x_o) == 1 else 1)
    values = x_o.values if isinstance(x_o, Observation) else x_o
    observed = as_observation(values, theta.device, known_finite)
    if not paired and not isinstance(x_o, Observation):
        return Observation(observed[None]).repeat(batch.numel())
    if observed.shape[: len(batch)] != batch:
        raise ValueError(
            f"With paired=True, x_o must start with theta's batch shape {tuple(batch)}, but "
            f"it has shape {tuple(observed.shape)}. Give one observation for each theta."
        )
    return Observation(observed.reshape(batch.numel(), *observed.shape[len(batch) :]))


def chunk_size(
    estimator: LikelihoodEstimator, num_members: int, data_size: int, device: torch.device
) -> int:
    num_bytes = 8 * estimator.working_floats(num_members, data_size)
    if not fits_in_memory(num_bytes):
        require_memory(
            num_bytes,
            f"One estimate from {num_members:,} simulations of {data_size:,} values",
            "Lower num_simulations, or have the simulator return fewer values.",
        )
    return rows_per_chunk(num_bytes, device)


def zero_for_undefined(log_likelihood: Tensor) -> Tensor:
    """Overflow in a hopeless fit leaves NaN, which means a likelihood of zero."""
    if log_likelihood.dtype != torch.float64:
        log_likelihood = log_likelihood.double()
    if log_likelihood.is_cpu and is_finite(log_likelihood):
        return log_likelihood
    return log_likelihood.nan_to_num(-math.inf, -math.inf, -math.inf)
