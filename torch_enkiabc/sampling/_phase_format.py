"""Phases as named arrays. The keys here are the file format, whatever the fields are called."""

from typing import Any

import torch
from torch import Tensor

from .._runtime._storage import prefixed, under
from ._target import Points
from .mcmc._adaptation import Adaptation
from .mcmc._metropolis import Proposal, Stretch
from .mcmc._phases import Sampling, WarmUp
from .smc._phases import Annealing, Seeding, Tempered
from .smc._populations import Populations
from .startup._climbers import Climbers
from .startup._phases import Climbing, Launch, Migration, Scouting, Tempering

# Each record's type, and the keys of its fields in order.
_RECORDS: dict[str, tuple[Any, str]] = {
    "pool": (Points, "z theta log_prior log_likelihood"),
    "points": (Points, "z theta log_prior log_likelihood"),
    "populations": (
        Populations,
        "points prior_sd temperature log_evidence travel moves acceptance_rate",
    ),
    "climbers": (Climbers, "points step heading rounds"),
    "proposal": (Proposal, "mean root log_step jump_probability"),
    "adaptation": (Adaptation, "history probe probe_age steps_still tally experience"),
    "latest": (Stretch, "points accepted"),
}
_PHASES: dict[str, tuple[Any, str]] = {
    "launch": (Launch, ""),
    "scouting": (Scouting, "pool"),
    "climbing": (Climbing, "populations climbers"),
    "tempering": (Tempering, "populations climbers"),
    "migration": (Migration, "populations"),
    "warm-up": (WarmUp, "points proposal adaptation steps accepted scouts"),
    "sampling": (Sampling, "latest proposal num_draws noise scouts"),
    "unseeded": (Seeding, ""),
    "seeding": (Seeding, "pool"),
    "annealing": (Annealing, "populations"),
    "tempered": (Tempered, "populations noise was_hurried"),
}
_SCALARS = {"rounds": int, "steps": int, "num_draws": int, "was_hurried": bool}


def pack_phase(phase: Any) -> tuple[str, dict[str, Tensor]]:
    size = sum(field is not None for field in phase)
    name = next(
        n for n, (k, keys) in _PHASES.items() if (k, len(keys.split())) == (type(phase), size)
    )
    return name, _flatten(phase, _PHASES[name][1])


def unpack_phase(name: str, tensors: dict[str, Tensor]) -> Any:
    return _unflatten(*_PHASES[name], tensors)


def _flatten(record: Any, keys: str) -> dict[str, Tensor]:
    tensors: dict[str, Tensor] = {}
    for key, value in zip(keys.split(), record, strict=False):
        if key in _RECORDS:
            tensors |= prefixed(f"{key}/", _flatten(value, _RECORDS[key][1]))
        else:
            tensors[key] = torch.as_tensor(value)
    return tensors


def _unflatten(kind: Any, keys: str, tensors: dict[str, Tensor]) -> Any:
    def field(key: str) -> Any:
        if key in _RECORDS:
            return _unflatten(*_RECORDS[key], under(f"{key}/", tensors))
        return _SCALARS[key](tensors[key]) if key in _SCALARS else tensors[key]

    return kind(*map(field, keys.split()))
