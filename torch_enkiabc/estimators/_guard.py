"""Keep a noisy likelihood away from algorithms that take it for an exact one.

sbi and Pyro call a density without saying what for, so the call stack is the only evidence.
"""

import inspect
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._runtime._warn import warn


class NoisyLikelihoodWarning(UserWarning):
    """A random estimate of a likelihood is in use where an exact value may be assumed.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=NoisyLikelihoodWarning):
        ...     Guard("", refused={}, biased={}, safe=()).check_caller()  # silenced
    """


@dataclass(frozen=True)
class Guard:
    """Which callers may evaluate a noisy likelihood, by prefixes of `module.function`.

    Attributes:
        remedy: The right call, for the end of every message.
        refused: Callers that give a wrong answer, with what to call each of them.
        biased: Callers whose error can be made small, with how to do so.
        safe: Callers that are right with an unbiased estimate.

    Example:
        >>> guard = Guard("Use a chain.", refused={"scipy.": "An optimiser"}, biased={}, safe=())
        >>> theta = torch.zeros(1, requires_grad=True)
        >>> guard.forbid_gradient(torch.zeros(()), theta).backward()
        Traceback (most recent call last):
        ValueError: A gradient method needs an exact likelihood, ... Use a chain.
    """

    remedy: str
    refused: Mapping[str, str]
    biased: Mapping[str, str]
    safe: tuple[str, ...]

    def check_caller(self) -> None:
        """Raise for a refused caller, and warn for any that is not known to be safe."""
        callers = list(_callers())
        if algorithm := _look_up(self.refused, callers):
            self.refuse(algorithm)
        if advice := _look_up(self.biased, callers):
            warn(f"{advice} {self.remedy}", NoisyLikelihoodWarning)
        elif not any(caller.startswith(self.safe) for caller in callers):
            warn(
                "This log density is a noisy estimate: every call simulates afresh. It serves "
                "for plots and importance weights, but slice, gradient, rejection and "
                f"variational samplers and optimisers go wrong with it. {self.remedy}",
                NoisyLikelihoodWarning,
            )

    def refuse(self, algorithm: str) -> NoReturn:
        raise ValueError(
            f"{algorithm} needs an exact likelihood, and would give a wrong answer with this "
            f"noisy estimate from simulations. {self.remedy}"
        )

    def forbid_gradient(self, value: Tensor, theta: Tensor) -> Tensor:
        """`value`, made to raise if differentiated: a missing gradient would pass for zero."""
        return _NoGradient.apply(value, theta, self) if theta.requires_grad else value


class _NoGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, theta: Tensor, guard: Guard) -> Tensor:
        ctx.guard = guard
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        ctx.guard.refuse("A gradient method")


def _callers() -> Iterator[str]:
    frame = inspect.currentframe()
    while frame is not None:
        yield f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}"
        frame = frame.f_back


def _look_up(table: Mapping[str, str], callers: list[str]) -> str | None:
    for prefix, entry in table.items():
        if any(caller.startswith(prefix) for caller in callers):
            return entry
    return None
