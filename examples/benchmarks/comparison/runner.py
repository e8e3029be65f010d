"""Run, time and score one method on one problem."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .problem import NUM_DRAWS, Outcome, Problem
from .results import Row
from .scores import c2st, mean_error


def _seed_everything(seed: int) -> None:
    torch.manual_seed(seed)
    np.random.seed(seed)  # sbi's slice sampler and kernel density estimate draw from NumPy


def reference_draws(problem: Problem, folder: Path, task: str) -> Tensor:
    """Computed once for each observation, then read from `folder`."""
    data = hashlib.sha256(problem.x_o.cpu().numpy().tobytes()).hexdigest()[:8]
    path = folder / f"{task}-reference-{data}.npy"
    if not path.exists():
        _seed_everything(0)
        draws = torch.as_tensor(problem.reference()).cpu()
        if draws.ndim != 2 or len(draws) < NUM_DRAWS:
            raise ValueError(
                f"The reference of {task} has shape {tuple(draws.shape)}. It must be "
                f"(draws, parameters), with at least {NUM_DRAWS} draws."
            )
        # Shuffled, as only the first draws go to the classifier and a chain's are correlated.
        np.save(path, draws[torch.randperm(len(draws))].numpy())
    return torch.from_numpy(np.load(path))


def measure(
    problem: Problem,
    method: Callable[[Problem, int], Outcome],
    key: tuple[str, str, int, int, str],
    folder: Path,
) -> Row:
    """The clocks cover simulation, training and sampling. The draws are saved in `folder`."""
    task, _, budget, seed, _ = key
    reference = reference_draws(problem, folder, task)
    _seed_everything(seed)
    cpu_start, wall_start = time.process_time(), time.perf_counter()
    outcome = method(problem, budget)
    draws = outcome.draws.detach().cpu()  # waits for a device to finish
    cpu_seconds, wall_seconds = time.process_time() - cpu_start, time.perf_counter() - wall_start
    np.save(folder / f"{'-'.join(map(str, key[:4]))}.npy", draws.numpy())
    return Row(
        *key,
        c2st=round(c2st(draws, reference), 3),
        mean_error=round(mean_error(draws, reference), 3),
        simulations=outcome.simulations,
        cpu_seconds=round(cpu_seconds, 2),
        training_cpu_seconds=round(outcome.training_cpu_seconds, 2),
        wall_seconds=round(wall_seconds, 2),
        note=outcome.note,
    )
