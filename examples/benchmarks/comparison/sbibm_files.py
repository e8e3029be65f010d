"""Read data from the sbibm package (Lueckmann et al., 2021; MIT licence) without importing it."""

import os
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

PATH_VARIABLE = "SBIBM_PATH"
_VARIANTS = {
    "bernoulli_glm_raw": ("bernoulli_glm", "_raw"),
    "slcp_distractors": ("slcp", "_distractors"),
}


def _files(task: str) -> Path:
    if PATH_VARIABLE in os.environ:
        given = Path(os.environ[PATH_VARIABLE])
        roots = [given, given / "sbibm"]
    else:
        spec = find_spec("sbibm")
        roots = [Path(root) for root in spec.submodule_search_locations] if spec else []
    for root in roots:
        if (folder := root / "tasks" / task / "files").is_dir():
            return folder
    raise FileNotFoundError(
        f"The task {task} needs sbibm's data files. Run `pip install --no-deps sbibm`, or set "
        f"{PATH_VARIABLE} to its unzipped wheel."
    )


def _table(task: str, observation: int, name: str) -> Tensor:
    path = _files(task) / f"num_observation_{observation}" / name
    return torch.from_numpy(np.loadtxt(path, delimiter=",", skiprows=1)).float()


def read_observation(task: str, observation: int) -> Tensor:
    task, variant = _VARIANTS.get(task, (task, ""))
    return _table(task, observation, f"observation{variant}.csv")


def read_reference(task: str, observation: int) -> Tensor:
    task = _VARIANTS.get(task, [task])[0]
    return _table(task, observation, "reference_posterior_samples.csv.bz2")


def read_design_matrix() -> Tensor:
    return torch.load(_files("bernoulli_glm") / "design_matrix.pt", weights_only=True)
