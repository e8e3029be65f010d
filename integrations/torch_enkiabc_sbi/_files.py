"""A posterior in a file: numbers and settings only. Code always comes from the caller."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from torch_enkiabc import (
    ABC,
    IEnKIABC,
    LikelihoodEstimator,
    LocalKalmanABC,
    PosteriorRun,
    SyntheticLikelihood,
)
from torch_enkiabc._random import seeded
from torch_enkiabc.sampling import _storage
from torch_enkiabc.sampling._prior import Prior
from torch_enkiabc_pyro._site import check_estimator

from ._draws import Settings
from ._starts import Simulations

if TYPE_CHECKING:
    from ._posterior import PseudoMarginalPosterior

Posterior = TypeVar("Posterior", bound="PseudoMarginalPosterior")

_VERSION = 1
_NUM_PRIOR_POINTS = 32
_REBUILDABLE = {
    kind.__name__: kind for kind in (IEnKIABC, LocalKalmanABC, ABC, SyntheticLikelihood)
}


def save(posterior: "PseudoMarginalPosterior", filename: Any) -> None:
    prior = posterior.potential_fn._flat_prior
    with seeded(0, prior.device):
        points = prior.sample(_NUM_PRIOR_POINTS)
    tensors = {"prior/theta": points, "prior/log_prob": prior.log_prob(points)}
    if posterior.default_x is not None:
        tensors["x"] = posterior.default_x
    if posterior._simulations is not None:
        tensors |= _with_prefix("simulations/", posterior._simulations._asdict())
    runs = []
    for index, run in enumerate(posterior.last_runs):
        fields, arrays = run._contents()
        runs.append(fields["run"])
        tensors |= _with_prefix(f"{index}/", arrays)
    header = {
        "version": _VERSION,
        "estimator": _describe(posterior.estimator),
        "settings": asdict(posterior._settings),
        "was_tuned_blind": posterior._was_tuned_blind,
        "runs": runs,
    }
    _storage.write(_storage.as_path(filename, "filename"), {"sbi_posterior": header}, tensors)


def load(
    kind: type[Posterior], filename: Any, prior: Any, simulator: Any, summary: Any, estimator: Any
) -> Posterior:
    if prior is None or (simulator is None) == (estimator is None):
        raise TypeError(
            "A saved posterior holds no code. Call load(filename, prior=prior, simulator="
            "simulator), or pass estimator= in place of simulator=."
        )
    path = _storage.as_path(filename, "filename")
    contents, tensors = _storage.read(path)
    if "sbi_posterior" not in contents:
        raise ValueError(f"{path} holds a run, not a posterior. Read it with PosteriorRun.load.")
    try:
        header = contents["sbi_posterior"]
        version = int(header["version"])
        if version <= _VERSION:
            saved = {key: header["estimator"][key] for key in ("kind", "has_summary", "options")}
            settings = Settings().updated(**header["settings"])
            was_tuned_blind = bool(header["was_tuned_blind"])
            runs = tuple(_run(fields, tensors, at) for at, fields in enumerate(header["runs"]))
            points, log_prob = tensors["prior/theta"], tensors["prior/log_prob"]
            simulations = _under("simulations/", tensors)
            appended = Simulations(**simulations) if simulations else None
    except (KeyError, TypeError, ValueError) as error:
        raise _storage.damaged(path, error) from error
    if version > _VERSION:
        raise ValueError(
            f"{path} has posterior format {version}, and this release reads up to {_VERSION}. "
            "Upgrade torch-enkiabc."
        )
    if estimator is None:
        estimator = _rebuild(saved, simulator, summary)
    if (given := _describe(check_estimator(estimator))) != saved:
        raise ValueError(
            f"The posterior was saved with the estimator {saved}, not with {given}. Pass the same "
            "estimator, or the same simulator and summary."
        )
    posterior = kind(estimator, prior, **asdict(settings))
    _check_prior(posterior.potential_fn._flat_prior, points, log_prob)
    posterior.last_runs, posterior._simulations = runs, appended
    posterior._was_tuned_blind = was_tuned_blind
    if "x" in tensors:
        posterior.set_default_x(tensors["x"])
    return posterior


def _describe(estimator: LikelihoodEstimator) -> dict[str, Any]:
    return {
        "kind": type(estimator).__name__,
        "has_summary": getattr(estimator, "summary", None) is not None,
        "options": json.loads(json.dumps(estimator._options())),
    }


def _rebuild(saved: dict[str, Any], simulator: Any, summary: Any) -> LikelihoodEstimator:
    remedy = f"Build the {saved['kind']} yourself, and pass it as estimator=."
    if saved["kind"] not in _REBUILDABLE:
        raise ValueError(f"The saved estimator needs more than a simulator. {remedy}")
    try:
        return _REBUILDABLE[saved["kind"]](simulator, summary=summary, **saved["options"])
    except (TypeError, ValueError) as error:
        raise ValueError(f"The saved estimator cannot be rebuilt: {error} {remedy}") from error


def _check_prior(prior: Prior, points: Tensor, log_prob: Tensor) -> None:
    if points.shape[-1] != prior.size or not torch.allclose(
        prior.log_prob(points.to(prior.device)).cpu(), log_prob, rtol=1e-4, atol=1e-4
    ):
        raise ValueError("prior is not the one that this posterior was saved with. Pass that one.")


def _run(fields: dict[str, Any], tensors: dict[str, Tensor], index: int) -> PosteriorRun:
    arrays = _under(f"{index}/run/", tensors)
    return PosteriorRun(**{**fields, "names": tuple(fields["names"]), **arrays})


def _with_prefix(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + name: value for name, value in tensors.items()}


def _under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        name.removeprefix(prefix): value
        for name, value in tensors.items()
        if name.startswith(prefix)
    }
