"""Pilot simulations, summarised beside the data exactly as an estimator would see them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime._checks import as_tensor
from ..simulation._ledger import affordable
from ..simulation._observation import split_trials
from ..simulation._parameters import arrange_theta
from ..simulation._problem import Problem, connect
from ..simulation._simulator import Simulator, as_simulator
from ..simulation._summaries import apply_summary, summarise, summarise_data


class Match(NamedTuple):
    """The trials that share one pattern of missing values, and simulations with those gaps."""

    members: Tensor  # (n, d); the row of a failed simulation is NaN
    observed: Tensor  # (trials, d), without NaN
    columns: Tensor  # (d,), places in the flattened summaries


class Pilot:
    """Runs a simulator beside the data, whose shape is read at the first run."""

    def __init__(self, problem: Problem) -> None:
        self.simulator: Simulator = problem.simulator
        self.summary, self.x_o, self._problem = problem.summary, problem.x_o, problem
        self.batch = 1000  # the size of a pilot run
        self.reserve = 0.0  # the part of a budget that later stages need
        self.report: Callable[[], None] = lambda: None  # shows progress
        self._summarised: dict[int, tuple[Tensor, Tensor]] = {}

    @property
    def columns(self) -> list[str] | None:
        """The names in the output, if it is not summarised."""
        fields = self.simulator.fields
        return None if self.summary else fields.labels if fields else self._problem.columns

    def labels(self, event: Sequence[int]) -> list[str]:
        return self._problem._replace(columns=self.columns).labels(event)

    @property
    def spare(self) -> float:
        """The simulations that this stage may still use. A square batch takes one more."""
        return affordable() - self.reserve - 1

    def simulate(self, theta: Tensor) -> Tensor:
        """Raw simulations `(n, *event)` for θ `(n, parameters)`."""
        simulations = self.simulator(theta)
        self._example = simulations[0].clone()
        self.report()
        return simulations

    def count_successes(self, simulations: Tensor) -> int:
        """Without data, the first success stands in for them."""
        if self.x_o is None:
            finite = simulations[simulations.isfinite().reshape(len(simulations), -1).all(1)]
            if len(finite):
                finite = finite[apply_summary(self.summary, finite).isfinite().flatten(1).all(1)]
            if not len(finite):
                return 0
            self.observe(finite[0])
        return min(len(successes(match.members)) for match in self.matches(simulations))

    def observe(self, simulation: Tensor) -> None:
        """Take a simulation `(*event)` as the data from now on."""
        self.x_o = simulation.double()
        for derived in ("trials", "observed", "_patterns", "_shared_trial"):
            vars(self).pop(derived, None)

    @cached_property
    def trials(self) -> Tensor:
        """The raw data `(trials, *event)`, rounded as the simulator rounds its own output."""
        assert self.x_o is not None
        trials = split_trials(self.x_o[None], self._example.shape)[0]
        trials = trials[~trials.isnan().reshape(len(trials), -1).all(1)]
        return trials.to(self._example).double()

    def summaries(self, simulations: Tensor, trial: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Summaries of the simulations `(n, *event)`, NaN where one failed, and of a raw trial.

        The trial lends its gaps to the simulations. By default, only the gaps that all share.
        """
        trial = self._shared_trial if trial is None else trial
        if id(trial) not in self._summarised:  # holding the trial keeps its id from being reused
            own = summarise_data(trial[None], self.summary, simulations.dtype)
            self._summarised[id(trial)] = own, trial
        own = self._summarised[id(trial)][0]
        ensembles = summarise(simulations[None], trial[None], self.summary, own)
        members, observed = ensembles.members[0], ensembles.observed[0]
        if ensembles.valid is not None:
            failed = ~ensembles.valid.reshape(-1, *[1] * observed.ndim)
            members = members.masked_fill(failed, math.nan)
        return members, observed

    @cached_property
    def _shared_trial(self) -> Tensor:
        first = self.trials[0]
        return first.where(~first.isnan(), self.trials.nanmedian(0).values)

    @cached_property
    def observed(self) -> list[Tensor]:
        """The summaries `(*event)` of each trial."""
        return list(summarise_data(self.trials, self.summary, self._example.dtype))

    @property
    def present(self) -> Tensor:
        """Which of the flattened summaries some trial has."""
        return torch.stack(self.observed).flatten(1).isfinite().any(0)

    def matches(self, simulations: Tensor) -> list[Match]:
        """One `Match` for each pattern of missing values in the data."""
        return [
            Match(self.summaries(simulations, trial)[0].flatten(1)[:, columns], observed, columns)
            for trial, observed, columns in self._patterns
        ]

    @cached_property
    def _patterns(self) -> list[tuple[Tensor, Tensor, Tensor]]:
        groups: dict[bytes, list[tuple[Tensor, Tensor]]] = {}
        for trial, observed in zip(self.trials, self.observed, strict=True):
            gaps = torch.cat([trial.isnan().flatten(), observed.isnan().flatten()])
            groups.setdefault(bytes(gaps.tolist()), []).append((trial, observed.flatten()))
        patterns = []
        for group in groups.values():
            observed = torch.stack([summaries for _, summaries in group])
            columns = observed[0].isfinite().nonzero()[:, 0]
            patterns.append((group[0][0], observed[:, columns], columns))
        return patterns


def successes(members: Tensor) -> Tensor:
    """The simulations that did not fail. A failed one is NaN throughout."""
    return members[~members.isnan().flatten(1).all(1)]


def pilot_at(simulator: Any, x_o: Any, summary: Any, theta: Any, name: str) -> tuple[Pilot, Tensor]:
    """A pilot and the draws, where no prior is at hand, so that θ brings its own names."""
    simulator = as_simulator(simulator)
    own = getattr(theta, "names", None) if hasattr(theta, "samples") else None
    names = simulator.names_for(theta) or own
    if hasattr(theta, "samples") and own and names and sorted(own) == sorted(names):
        theta = {key: theta.samples[..., at] for at, key in enumerate(own)}
    draws = as_draws(arrange_theta(theta, names, name), name)
    return Pilot(connect(simulator, summary, x_o, partial(draw_from, draws), names)), draws


def as_draws(theta: Any, name: str = "theta") -> Tensor:
    """Rows `(n, parameters)` from one θ, from draws, or from a run."""
    draws = torch.atleast_1d(as_tensor(getattr(theta, "samples", theta), name))
    if draws.numel() == 0 or not draws.isfinite().all():
        raise ValueError(f"{name} is empty, or holds NaN or an infinite value.")
    return draws.reshape(-1, draws.shape[-1])


def draw_from(draws: Tensor, size: int) -> Tensor:
    return draws[torch.randint(len(draws), (size,), device=draws.device)]
