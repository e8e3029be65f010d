"""The interface that every likelihood estimator shares."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import as_observation, as_tensor, count, require_memory
from .._random import seeded

# Working memory for one chunk of a batch. On a CPU, chunks near the cache's size are fastest.
_CPU_BUDGET = 16 * 2**20
_DEVICE_BUDGET = 1024 * 2**20


@dataclass(frozen=True)
class Estimate:
    """Log-likelihood estimates with their diagnostics. Every field has θ's batch shape.

    Attributes:
        log_likelihood: In float64; `-inf` for a likelihood of zero, never NaN.
        num_simulations: Simulations run for each θ, over all trials.
        num_failures: Those that gave NaN or infinite output.
        num_targets: Tempering targets or filter steps visited; 1 for a one-step estimator.
    """

    log_likelihood: Tensor
    num_simulations: Tensor
    num_failures: Tensor
    num_targets: Tensor


class LikelihoodEstimator(nn.Module, ABC):
    """A random estimate of a simulator's likelihood, batched over θ.

    The work is done on θ's device. A θ that is not a tensor is put on the estimator's device.

    A subclass implements `_estimate`. This class cleans the input, applies the seed and cuts
    large batches to a memory budget.
    """

    _device_marker: Tensor

    def __init__(self, *, num_simulations: int = 100) -> None:
        super().__init__()
        self.num_simulations = count(num_simulations, "num_simulations")
        self.register_buffer("_device_marker", torch.empty(0), persistent=False)

    @property
    def device(self) -> torch.device:
        """Where `.to(device)` last put the estimator."""
        return self._device_marker.device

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
        return self.estimate(theta, x_o, seed=seed).log_likelihood

    @torch.no_grad()
    def estimate(
        self, theta: Any, x_o: Any, *, seed: int | None = None, paired: bool = False
    ) -> Estimate:
        """As `log_likelihood`, with diagnostics.

        With `paired=True` each θ has its own data: `x_o` starts with θ's batch dimensions.
        """
        theta = self._as_theta(theta)
        batch, rows = theta.shape[:-1], theta.reshape(-1, theta.shape[-1])
        observed = as_observation(x_o, theta.device)
        if not paired:
            observed = observed.expand(len(rows), *observed.shape)
        elif observed.shape[: len(batch)] == batch:
            observed = observed.reshape(len(rows), *observed.shape[len(batch) :])
        else:
            raise ValueError(
                f"With paired=True, x_o must start with theta's batch shape {tuple(batch)}, but "
                f"it has shape {tuple(observed.shape)}. Give one observation for each theta."
            )
        if len(rows) == 0:
            none = rows.new_zeros(batch, dtype=torch.int64)
            return Estimate(none.double(), none, none, none)

        size = self._chunk_size(self.num_simulations, observed.shape[1:].numel(), theta.device)
        with seeded(seed, theta.device):
            chunks = zip(rows.split(size), observed.split(size), strict=True)
            parts = (vars(self._estimate(*chunk)).values() for chunk in chunks)
            log_likelihood, *counts = join_chunks(parts, batch)
        return Estimate(zero_for_undefined(log_likelihood), *counts)

    def log_likelihood_from_ensemble(
        self, ensemble: Any, x_o: Any, *, seed: int | None = None
    ) -> Tensor:
        """Estimate from simulations that are already at hand; black-box estimators only."""
        raise TypeError(
            f"{type(self).__name__} steers its own simulations, so it cannot use a finished "
            "ensemble. Call log_likelihood, or use a black-box estimator such as IEnKIABC."
        )

    @abstractmethod
    def _estimate(self, theta: Tensor, observed: Tensor) -> Estimate:
        """Estimate for θ `(n, parameters)`, each row with its own data.

        `observed` is float64, `(n, *event)` or `(n, trials, *event)`, and may hold NaN. Draw
        noise from torch's global generator on θ's device: it is seeded already.
        """

    def _working_floats(self, num_members: int, data_size: int) -> int:
        """How many float64 values one θ needs at once, for data with `data_size` entries."""
        return 8 * num_members * data_size

    def _options(self) -> dict[str, Any]:
        """The settings that define the estimate, as JSON values, for `repr` and checkpoints."""
        return {"num_simulations": self.num_simulations}

    def _fingerprint(self, theta: Tensor, observed: Tensor) -> Tensor:
        """Numbers that change when the model does, under a fixed seed."""
        return self.log_likelihood(theta, observed, seed=0)

    def _check_randomness(self, theta: Tensor) -> int:
        """Warn if the model repeats its noise at θ `(parameters,)`. Returns simulations used."""
        return 0

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._options().items())

    def _as_theta(self, theta: Any) -> Tensor:
        device = None if isinstance(theta, Tensor) else self.device
        theta = torch.atleast_1d(as_tensor(theta, "theta", device))
        if theta.shape[-1] == 0:
            raise ValueError("theta has no parameters. Its shape must be (*batch, parameters).")
        if not theta.isfinite().all():
            raise ValueError("theta holds NaN or an infinite value. Pass finite parameters.")
        return theta

    def _chunk_size(self, num_members: int, data_size: int, device: torch.device) -> int:
        num_bytes = 8 * self._working_floats(num_members, data_size)
        require_memory(
            num_bytes,
            f"One estimate from {num_members:,} simulations of {data_size:,} values",
            "Lower num_simulations, or have the simulator return fewer values.",
        )
        _keep_heap_between_chunks()
        return max(1, (_CPU_BUDGET if device.type == "cpu" else _DEVICE_BUDGET) // num_bytes)


@cache
def _keep_heap_between_chunks() -> None:
    """Free one untouched block, to the size of which glibc adapts the heap that it holds on to.

    Otherwise each chunk's memory returns to the system, and faulting it in again takes half the
    time of a cheap simulator's estimate.
    """
    torch.empty(_CPU_BUDGET, dtype=torch.uint8, device="cpu")


def join_chunks(chunks: Iterable[Iterable[Tensor]], batch: torch.Size) -> list[Tensor]:
    """Concatenate each of the chunks' vectors, as they come, into a tensor of shape `batch`.

    Small results that are kept between large temporaries fragment the heap: a list of them can pin
    gigabytes.
    """
    joined: list[Tensor] = []
    start = 0
    for chunk in chunks:
        vectors = list(chunk)
        joined = joined or [vector.new_empty(batch.numel()) for vector in vectors]
        stop = start + len(vectors[0])
        for whole, vector in zip(joined, vectors, strict=True):
            whole[start:stop] = vector
        start = stop
    return [whole.reshape(batch) for whole in joined]


def zero_for_undefined(log_likelihood: Tensor) -> Tensor:
    """Overflow in a hopeless fit leaves NaN, which means a likelihood of zero."""
    return log_likelihood.double().nan_to_num(-math.inf, -math.inf, -math.inf)


def split_trials(observed: Tensor, event: Sequence[int]) -> Tensor:
    """Read `observed`, with one row for each θ, as `(n, trials, *event)`."""
    given, event = tuple(observed.shape[1:]), tuple(event)
    # A trailing 1 says nothing: a scalar and a one-column table hold what their arrays hold.
    given_core, core = _without_trailing_ones(given), _without_trailing_ones(event)
    if core not in (given_core, given_core[1:]):
        raise ValueError(
            f"x_o has shape {given}, but one simulation has shape {event}. Pass x_o in that "
            "shape, or with one more leading dimension for iid trials. If the simulator's "
            "output is summarised, pass the raw data: the summary is applied to both."
        )
    return observed.reshape(len(observed), -1, *event)


def _without_trailing_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    while shape and shape[-1] == 1:
        shape = shape[:-1]
    return shape
