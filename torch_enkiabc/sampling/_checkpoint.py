"""Save a sampler between ticks, and resume it only for the problem that it was solving."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._random import seeded
from .._version import __version__
from . import _storage
from ._adaptation import Adaptation
from ._climbers import Climbers
from ._kernel import State
from ._metropolis import Proposal, Stretch
from ._sampler import BaseSampler, Draws, Snapshot
from ._target import Points
from ._tempering import Populations

_NUM_PRIOR_PROBES = 16
_NUM_MODEL_PROBES = 2
_RECORDS: dict[str, Any] = {
    "pool": Points,
    "points": Points,
    "populations": Populations,
    "climbers": Climbers,
    "proposal": Proposal,
    "adaptation": Adaptation,
    "ahead": Stretch,
}


class Checkpoint:
    """The file of one sampler. Creating it resumes the sampler, if the file exists."""

    def __init__(self, path: Path, sampler: BaseSampler, seed_was_given: bool) -> None:
        self._path, self._sampler = path, sampler
        if path.exists():
            self._resume(seed_was_given)
        else:
            _storage.require_writable(path)
            self._problem, self._libraries = self._describe(), _library_versions()
            self._probes = self._take_probes()

    def save(self) -> None:
        """A full disk may clear, so it gets a warning and does not end the run."""
        try:
            _storage.write(self._path, *self._contents())
        except OSError as error:
            warnings.warn(f"The checkpoint could not be saved: {error}", stacklevel=2)

    def _contents(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        sampler = self._sampler
        snapshot, runs = sampler.snapshot, sampler.results()
        header, tensors = runs[0]._contents() if runs else ({}, {})
        header["checkpoint"] = {
            "problem": self._problem,
            "libraries": self._libraries,
            "ticks": snapshot.state.ticks,
            "steps": snapshot.state.steps,
            "num_simulations": snapshot.num_simulations,
            "seconds": snapshot.seconds,
        }
        if runs and sampler.draws is not None:
            tensors["accepted"] = sampler.draws.accepted[0, :, : runs[0].samples.shape[1]]
        tensors |= _flatten(snapshot.state, "state")
        tensors |= {f"probe/{name}": value for name, value in self._probes.items()}
        return header, tensors

    def _resume(self, seed_was_given: bool) -> None:
        header, tensors = _storage.read(self._path)
        if "checkpoint" not in header:
            raise ValueError(
                f"{self._path} is a saved run, which cannot be resumed. It was left untouched: "
                "open it with PosteriorRun.load, and give checkpoint another path."
            )
        sampler, device = self._sampler, self._sampler.target.prior.device
        tensors = {name: value.to(device) for name, value in tensors.items()}
        try:
            saved = header["checkpoint"]
            self._problem, self._libraries = dict(saved["problem"]), saved["libraries"]
            self._probes = {name[6:]: v for name, v in tensors.items() if name[:6] == "probe/"}
            state = State(saved["ticks"], saved["steps"], **_unflatten(State, tensors, "state"))
            snapshot = Snapshot(state, saved["num_simulations"], saved["seconds"])
            if "accepted" in tensors:
                names = "run/samples", "run/log_likelihood", "accepted"
                sampler.draws = Draws(*(tensors[name][None] for name in names))
            if not seed_was_given:
                sampler.seed = self._problem["seed"]
        except (KeyError, TypeError) as error:
            raise _storage.damaged(self._path, error) from error
        if (difference := self._find_difference()) is not None:
            raise ValueError(
                f"The checkpoint {self._path} belongs to another problem: {difference}. It was "
                "left untouched. Repeat the original call, or give checkpoint another path."
            )
        sampler.snapshot = snapshot

    def _describe(self) -> dict[str, Any]:
        sampler, target = self._sampler, self._sampler.target
        options = target.estimator._options()
        problem = {
            **sampler.settings(),
            "seed": sampler.seed,
            "the number of parameters": target.prior.size,
            "the prior's dtype": str(target.prior.dtype),
            "the estimator": type(target.estimator).__name__,
            **{f"the estimator's {name}": value for name, value in options.items()},
        }
        return json.loads(json.dumps(problem))

    def _take_probes(self) -> dict[str, Tensor]:
        """Functions cannot be compared, so record what they return at some points."""
        target = self._sampler.target
        with seeded(0, target.prior.device):
            theta = target.prior.sample(_NUM_PRIOR_PROBES)
        probes = {
            "x_o": target.observations[0],
            "theta": theta,
            "log_prior": target.prior.log_prob(theta),
        }
        # The simulator may be unusable far from a start that the user chose.
        start = self._problem.get("initial_theta")
        where = theta if start is None else theta.new_tensor(start)
        where = where[:_NUM_MODEL_PROBES]
        output = self._probe_model(where)
        if _agree(output, self._probe_model(where)):  # some simulators ignore every seed
            probes |= {"model_theta": where, "model": output}
        return probes

    def _probe_model(self, theta: Tensor) -> Tensor:
        target = self._sampler.target
        return target.estimator._fingerprint(theta.to(target.device), target.observations[0])

    def _find_difference(self) -> str | None:
        target, probes, now = self._sampler.target, self._probes, self._describe()
        for name, then in self._problem.items():  # options that a later release adds are not here
            if now.get(name) != then:
                return f"{name} was {_brief(then)}, and is now {_brief(now.get(name))}"
        if not _agree(probes["x_o"], target.observations[0], tolerance=0):
            return "x_o differs"
        if not _agree(probes["log_prior"], target.prior.log_prob(probes["theta"])):
            return "the prior differs"
        # Another release may draw other noise from the same seed.
        is_comparable = "model" in probes and self._libraries == _library_versions()
        if is_comparable and not _agree(probes["model"], self._probe_model(probes["model_theta"])):
            return "the simulator or its summary gives other output for the same seed"
        return None


def _library_versions() -> dict[str, str]:
    return {"torch-enkiabc": __version__, "torch": torch.__version__, "numpy": np.__version__}


def _agree(first: Tensor, second: Tensor, tolerance: float = 1e-5) -> bool:
    first, second = first.cpu().double().flatten(), second.cpu().double().flatten()
    if first.shape != second.shape:
        return False
    floor = tolerance * float(first.abs().nan_to_num(0, 0).median())  # for values near zero
    return torch.allclose(first, second, tolerance, floor, equal_nan=True)


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def _flatten(record: Any, prefix: str) -> dict[str, Tensor]:
    tensors = {}
    for name, value in record._asdict().items():
        if isinstance(value, Tensor):
            tensors[f"{prefix}/{name}"] = value
        elif isinstance(value, tuple):
            tensors |= _flatten(value, f"{prefix}/{name}")
    return tensors


def _unflatten(kind: Any, tensors: dict[str, Tensor], prefix: str) -> dict[str, Any]:
    """The fields of the named tuple `kind` that the file holds."""
    fields: dict[str, Any] = {}
    for name in kind._fields:
        key = f"{prefix}/{name}"
        if key in tensors:
            fields[name] = tensors[key]
        elif name in _RECORDS and (inner := _unflatten(_RECORDS[name], tensors, key)):
            fields[name] = _RECORDS[name](**inner)
    return fields
