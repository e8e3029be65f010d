"""Check a tolerance that was chosen before the data were known."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch

from torch_enkiabc import PosteriorRun
from torch_enkiabc.estimators._ensemble import apply_summary
from torch_enkiabc.estimators._tolerance import bandwidth

_NUM_SIMULATIONS = 64
_WIDEST = 0.5  # of the simulator's own SD; it then widens a posterior by 12%


def warn_if_kernel_is_wide(estimator: Any, runs: Sequence[PosteriorRun]) -> None:
    """Compare the kernel with the simulator's noise at the best draw of each run."""
    best = [run.samples.flatten(0, 1)[run.log_likelihood.argmax()] for run in runs]
    theta = torch.stack(best).to(runs[0].x_o.device).repeat_interleave(_NUM_SIMULATIONS, 0)
    members = apply_summary(estimator.summary, estimator.simulator(theta))
    widths = bandwidth(estimator.epsilon, estimator.scale, members.shape[1:], members.device)
    members = members.where(members.isfinite(), torch.nan).unflatten(0, (len(runs), -1))
    noise = (members - members.nanmean(1, keepdim=True)).square().nanmean(1).sqrt()
    # A summary without noise, or with a few repeated values, is meant to have a wider kernel.
    is_continuous = (members.sort(1).values.diff(dim=1) > 0).sum(1) > _NUM_SIMULATIONS / 2
    ratio = float((widths / noise).where(is_continuous, 0.0).max())
    if ratio > _WIDEST:
        warnings.warn(
            f"The default tolerance is {ratio:.2g} times the simulator's noise near these data, "
            "so the posterior may be too wide. Tune for the data: inference.train(x_o=x_o).",
            stacklevel=4,
        )
