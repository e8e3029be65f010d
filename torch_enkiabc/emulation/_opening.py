"""Read the arguments of `infer`, and try the simulator."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..simulation._ledger import Ledger
from ..simulation._observation import Observation
from ..simulation._parameters import are_given
from ..simulation._prior import as_names
from ..simulation._problem import Problem, open_problem
from ..simulation._simulator import Simulator, as_simulator
from ._conditions import as_conditions, with_split_arguments
from ._discrete import as_mixed_prior
from ._inference import Inference, Rows

_FOR_PROBES = 600  # the probes take about 4% of what they are offered


class Inputs(NamedTuple):
    """The simulator's input, in the form that `open_problem` asks of a prior."""

    rows: Rows
    names: tuple[str, ...]  # the parameters', and then the conditions'
    size: int
    device: torch.device
    dtype: torch.dtype

    def sample(self, size: int) -> Tensor:
        return self.rows.sample(size)


def read_prior(
    prior: Any, conditions: Any, names: Sequence[str] | None
) -> tuple[Inputs, tuple[str, ...]]:
    """Also returns the parameters' labels."""
    flat, is_discrete = as_mixed_prior(prior)
    labels = flat.names if names is None else as_names(names, flat.size)
    own = flat.names if are_given(flat.names) else labels
    rows = Rows(flat, is_discrete, None)
    if conditions is not None:
        values, more = as_conditions(conditions, flat.device)
        rows = Rows(flat, is_discrete, values)
        if not are_given(own):
            own = tuple(f"theta[{index}]" for index in range(rows.size))
        else:
            own += more or tuple(f"conditions[{index}]" for index in range(values.shape[1]))
        if len(set(own)) < len(own):
            raise ValueError(f"The prior and conditions share a name, in {own}. Rename one.")
    return Inputs(rows, own, rows.size, flat.device, flat.dtype), labels


def read_simulator(simulator: Any, inputs: Inputs) -> Simulator:
    if inputs.rows.conditions is not None and not isinstance(simulator, Simulator):
        simulator = with_split_arguments(simulator, inputs.rows.prior.size, inputs.names)
    return as_simulator(simulator).keeping()


def open_inference(
    simulator: Simulator | None,
    inputs: Inputs,
    x_o: Any,
    summary: Any,
    simulations: Any,
    robust: float,
    ledger: Ledger,
    is_tried: bool,
) -> tuple[Inference, Problem]:
    if x_o is None:
        raise TypeError("x_o must be the data, not None.")
    seconds = 0.0 if is_tried else ledger.seconds_left / 10
    offer = 1 if is_tried else max(_FOR_PROBES, min(ledger.remaining, 20_000) / 3)
    with Ledger(max_simulations=math.ceil(offer)):
        as_prior: Any = inputs
        problem = open_problem(simulator, as_prior, x_o, summary, simulations, seconds=seconds)
    if problem.simulations is not None:
        _require_in_prior(problem.simulations[0], inputs.rows)
    observation = Observation.of(problem.x_o, device=inputs.device)
    inference = Inference(inputs.rows, observation, problem.summary, robust)
    if problem.simulations is not None:
        x, event = problem.simulations[1], simulator and problem.simulator.event_shape
        if event and x.shape[1:] != event:
            raise ValueError(
                f"simulations' x has rows of shape {tuple(x.shape[1:])}, but the simulator gives "
                f"{event}. Pass its raw output, as in run.simulations."
            )
        inference.trials(x)
    return inference, problem


def _require_in_prior(theta: Tensor, rows: Rows) -> None:
    """Simulations outside the prior are as good as any, but some must lie inside it."""
    if not theta.isfinite().all():
        raise ValueError("simulations' theta holds NaN or an infinite value. Leave such rows out.")
    if not rows.prior.log_prob(theta[:10_000, : rows.prior.size]).isfinite().any():
        raise ValueError(
            "No row of simulations' theta lies in the prior. Check the order of the pair, "
            "(theta, x), and the parameters' order and units."
        )
