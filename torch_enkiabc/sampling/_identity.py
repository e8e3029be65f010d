"""Tell whether a checkpoint belongs to the problem at hand, and read and write it safely."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._runtime._random import seeded
from .._runtime._storage import read_archive, write_archive
from .._runtime._warn import warn
from .._version import __version__
from ..simulation._ledger import BudgetExhausted
from ..simulation._observation import Observation
from ..simulation._prior import Prior

_NUM_PRIOR_PROBES = 16
_NUM_MODEL_PROBES = 2


def read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    header, tensors = read_archive(path)
    require_checkpoint(header, path)
    return header, tensors


def require_checkpoint(header: Mapping[str, Any], path: Path) -> None:
    if "checkpoint" not in header:
        raise ValueError(
            f"{path} is a saved run, which cannot be resumed. It was left untouched: open it "
            "with PosteriorRun.load, and give checkpoint another path."
        )


def peek(path: Path | None) -> tuple[int, bool]:
    """A checkpoint's simulations, and whether their noise was shared. Resuming reports damage."""
    if path is not None and path.exists():
        with suppress(KeyError, TypeError, ValueError, OSError):
            saved = read_checkpoint(path)[0]["checkpoint"]
            return int(saved["num_simulations"]), bool(saved.get("shares_noise"))
    return 0, False


def save_or_warn(path: Path, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """A full disk may clear, so it gets a warning and does not end the run."""
    try:
        write_archive(path, header, tensors)
    except OSError as error:
        warn(f"The checkpoint could not be saved: {error}")


def another_problem(path: Path, difference: str) -> ValueError:
    return ValueError(
        f"The checkpoint {path} belongs to another problem: {difference}. It was left untouched. "
        "Repeat the original call, or give checkpoint another path."
    )


def library_versions() -> dict[str, str]:
    return {"torch-enkiabc": __version__, "torch": torch.__version__, "numpy": np.__version__}


def compare_settings(then: dict[str, Any], now: dict[str, Any]) -> str | None:
    for name, value in then.items():  # options that a later release adds are not here
        if now.get(name) != value:
            return f"{name} was {_brief(value)}, and is now {_brief(now.get(name))}"
    return None


def probe_prior(prior: Prior, device: torch.device) -> dict[str, Tensor]:
    """A prior is code, so its density at some points stands for it."""
    with seeded(0, device):
        theta = prior.sample(_NUM_PRIOR_PROBES)
    return {"theta": theta, "log_prior": prior.log_prob(theta)}


def take_probes(
    prior: Prior, data: Observation, model: Callable[[Tensor], Tensor] | None, start: Any = None
) -> dict[str, Tensor]:
    """Functions cannot be compared, so record what they return at some points."""
    probes = {"x_o": data.values} | probe_prior(prior, prior.device)
    theta = probes["theta"]
    # The simulator may be unusable far from a start that the user chose.
    where = (theta if start is None else theta.new_tensor(start))[:_NUM_MODEL_PROBES]
    if model is not None and agree(output := model(where), model(where)):  # some ignore seeds
        probes |= {"model_theta": where, "model": output}
    return probes


def compare_probes(
    probes: dict[str, Tensor],
    libraries: dict[str, str],
    prior: Prior,
    data: Observation,
    model: Callable[[Tensor], Tensor] | None,
) -> str | None:
    if not agree(probes["x_o"], data.values, tolerance=0):
        return "x_o differs"
    if not agree(probes["log_prior"], prior.log_prob(probes["theta"])):
        return "the prior differs"
    # Another release may draw other noise from the same seed.
    if model is not None and "model" in probes and libraries == library_versions():
        with suppress(BudgetExhausted):  # then nothing more will be simulated either
            if not agree(probes["model"], model(probes["model_theta"])):
                return "the simulator or its summary gives other output for the same seed"
    return None


def agree(first: Tensor, second: Tensor, tolerance: float = 1e-5) -> bool:
    first, second = first.cpu().double().flatten(), second.cpu().double().flatten()
    if first.shape != second.shape:
        return False
    floor = tolerance * float(first.abs().nan_to_num(0, 0).median())  # for values near zero
    return torch.allclose(first, second, tolerance, floor, equal_nan=True)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
