"""`infer`'s checks, for an emulator whose posterior some other sampler draws."""

from collections.abc import Sequence
from typing import Any

import torch

from .._runtime._ambient import insulated
from .._runtime._parallel import sharing_cores
from .._runtime._random import seeded
from ..checking._fit_check import measure
from ..checking._lost_information import check_information
from ..emulation._discrete import as_mixed_prior
from ..emulation._draws import FOR_DESIGN
from ..emulation._emulator import Emulator
from ..emulation._inference import Fitted, Inference, Rows
from ..simulation._observation import Observation
from ..simulation._summaries import summary_names
from ._verdict import Verdict, judge

_DRAWS = 1, 400  # populations, and particles in each


@insulated
@torch.no_grad()
@sharing_cores()
def check_emulator(
    emulator: Emulator,
    prior: Any,
    x_o: Any,
    *,
    remedy: str = "Simulate more, near the posterior.",
    seed: int | None = 0,
) -> Verdict:
    """Run the checks of `infer` on the posterior that an emulator gives for these data.

    It simulates nothing. `remedy` ends the message about a fit that more simulations can mend.

    Returns:
        A pair of tuples of messages, `of_fit` and `of_data`. Both are empty if all is well.

    Example:
        >>> _ = torch.manual_seed(0)
        >>> prior = torch.distributions.Normal(0.0, 2.0)
        >>> theta = prior.sample((1000, 1))
        >>> emulator = Emulator.fit(theta, theta + torch.randn_like(theta))
        >>> check_emulator(emulator, prior, [1.0])
        Verdict(of_fit=(), of_data=())
    """
    flat, is_discrete = as_mixed_prior(prior)
    observation = Observation.of(emulator.prepare(x_o, flat.sample, flat.names)[1])
    fitted: Fitted = emulator.fitted_to(observation.to(flat.device))
    rows = Rows(flat, is_discrete, None)
    with seeded(seed, flat.device):
        inference = Inference(rows, observation, None, 0.0, None)
        draws = inference.draw(fitted.likelihood, 1.0, None, _DRAWS, FOR_DESIGN)
        theta = rows.whole(draws.theta[0])
        measures, unused = measure(fitted, theta, 1.0), check_information(fitted, theta, remedy)
    labels: Sequence[str] = summary_names(fitted.patterns[0].seen.shape)
    marks = fitted.patterns[measures.reach.pattern].seen
    seen = [label for label, mark in zip(labels, marks, strict=False) if mark]
    return judge(measures, flat.names, seen, remedy, robust=True, doubts=unused)
