"""Check a tolerance that was chosen before the data were known."""

from collections.abc import Sequence
from typing import Any

import torch

from ..estimators._tolerance import bandwidth
from ..sampling._run import PosteriorRun
from ..simulation._summaries import apply_summary


def check_tolerance(estimator: Any, runs: Sequence[PosteriorRun], num_simulations: int) -> float:
    """How many times the kernel's SD is the simulator's, at worst, at each run's best draw.

    Example:
        >>> from torch_enkiabc import IEnKIABC, sample_posterior
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> estimator = IEnKIABC(simulator, epsilon=0.5, shifter="square_root")
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> run = sample_posterior(estimator, prior, [1.0], seed=0, progress=False)
        >>> round(check_tolerance(estimator, [run], num_simulations=10_000), 1)
        0.5
    """
    if not hasattr(estimator, "epsilon"):
        return 0.0
    best = [run.samples.flatten(0, 1)[run.log_likelihood.argmax()] for run in runs]
    theta = torch.stack(best).to(runs[0].x_o.device).repeat_interleave(num_simulations, 0)
    members = apply_summary(estimator.summary, estimator.simulator(theta))
    widths = bandwidth(estimator.epsilon, estimator.scale, members.shape[1:], members.device)
    members = members.where(members.isfinite(), torch.nan).unflatten(0, (len(runs), -1))
    noise = (members - members.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
    # A summary without noise, or with a few repeated values, is meant to have a wider kernel.
    is_continuous = (members.sort(1).values.diff(dim=1) > 0).sum(1) > num_simulations / 2
    return float((widths / noise).where(is_continuous, 0.0).max())
