"""A posterior in a file: numbers and settings only. Code always comes from the caller."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_enkiabc import LikelihoodEstimator, PosteriorRun
from torch_enkiabc.extend import (
    Prior,
    as_estimator,
    pack_run,
    read_archive,
    rebuild_estimator,
    seeded_everywhere,
    unpack_run,
    write_archive,
)

from ._draws import DrawOptions
from ._prior import as_distribution, flatten

_VERSION = 1
_NUM_PRIOR_POINTS = 32


class Saved(NamedTuple):
    estimator: dict[str, Any]  # as `describe` gives it
    settings: dict[str, Any]
    was_tuned_blind: bool
    simulations: tuple[Tensor, Tensor] | None
    runs: tuple[PosteriorRun, ...]
    x: Tensor | None


def write_posterior(filename: Any, saved: Saved, prior: Prior) -> None:
    with seeded_everywhere(0, prior.device):
        points = prior.sample(_NUM_PRIOR_POINTS)
    tensors = {"prior/theta": points, "prior/log_prob": prior.log_prob(points)}
    if saved.x is not None:
        tensors["x"] = saved.x
    if saved.simulations is not None:
        tensors["simulations/theta"], tensors["simulations/x"] = saved.simulations
    packed = [pack_run(run) for run in saved.runs]
    for index, (_, arrays) in enumerate(packed):
        tensors |= {f"{index}/{name}": value for name, value in arrays.items()}
    header = {
        "version": _VERSION,
        "estimator": saved.estimator,
        "settings": saved.settings,
        "was_tuned_blind": saved.was_tuned_blind,
        "runs": [values for values, _ in packed],
    }
    write_archive(filename, {"sbi_posterior": header}, tensors)


def read_posterior(
    filename: Any, prior: Any, simulator: Any, summary: Any, estimator: Any
) -> tuple[Saved, LikelihoodEstimator]:
    if prior is None or (simulator is None) == (estimator is None):
        raise TypeError(
            "A saved posterior holds no code. Call load(filename, prior=prior, simulator="
            "simulator), or pass estimator= in place of simulator=."
        )
    contents, tensors = read_archive(filename)
    if "sbi_posterior" not in contents:
        raise ValueError(
            f"{filename} holds a run, not a posterior. Read it with PosteriorRun.load."
        )
    try:
        version = int(contents["sbi_posterior"]["version"])
        if version <= _VERSION:
            saved = _parse(contents["sbi_posterior"], tensors)
            points, log_prob = tensors["prior/theta"], tensors["prior/log_prob"]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{filename} is damaged ({error!r}). Restore it from a copy.") from error
    if version > _VERSION:
        raise ValueError(
            f"{filename} has posterior format {version}, and this release reads up to {_VERSION}. "
            "Upgrade torch-enkiabc."
        )
    if estimator is None:
        estimator = _rebuild(saved.estimator, simulator, summary)
    if (given := describe(as_estimator(estimator))) != saved.estimator:
        raise ValueError(
            f"The posterior was saved with the estimator {saved.estimator}, not with {given}. Pass "
            "the same estimator, or the same simulator and summary."
        )
    _check_prior(flatten(as_distribution(prior)), points, log_prob)
    return saved, estimator


def describe(estimator: LikelihoodEstimator) -> dict[str, Any]:
    return {
        "kind": type(estimator).__name__,
        "has_summary": getattr(estimator, "summary", None) is not None,
        "options": json.loads(json.dumps(estimator.describe_options())),
    }


def _parse(header: dict[str, Any], tensors: dict[str, Tensor]) -> Saved:
    def run(index: int, values: dict[str, Any]) -> PosteriorRun:
        own = (name.partition("/") for name in tensors if name.startswith(f"{index}/"))
        return unpack_run(values, {key: tensors[f"{index}/{key}"] for _, _, key in own})

    has_pairs = "simulations/theta" in tensors
    return Saved(
        {key: header["estimator"][key] for key in ("kind", "has_summary", "options")},
        asdict(DrawOptions().updated(**header["settings"])),
        bool(header["was_tuned_blind"]),
        (tensors["simulations/theta"], tensors["simulations/x"]) if has_pairs else None,
        tuple(run(index, values) for index, values in enumerate(header["runs"])),
        tensors.get("x"),
    )


def _rebuild(saved: dict[str, Any], simulator: Any, summary: Any) -> LikelihoodEstimator:
    remedy = f"Build the {saved['kind']} yourself, and pass it as estimator=."
    try:
        estimator = rebuild_estimator(simulator, summary, saved["options"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"The saved estimator cannot be rebuilt: {error} {remedy}") from error
    if type(estimator).__name__ != saved["kind"]:
        raise ValueError(f"The saved estimator needs more than a simulator. {remedy}")
    return estimator


def _check_prior(prior: Prior, points: Tensor, log_prob: Tensor) -> None:
    if points.shape[-1] != prior.size or not torch.allclose(
        prior.log_prob(points.to(prior.device)).cpu(), log_prob, rtol=1e-4, atol=1e-4
    ):
        raise ValueError("prior is not the one that this posterior was saved with. Pass that one.")
