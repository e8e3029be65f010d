"""Rewrite a checkpoint of format version 1 as version 2."""

from typing import Any

import torch
from torch import Tensor

from .._runtime._storage import prefixed, under
from ._phase_format import pack_phase, unpack_phase
from .startup._climbers import pick_climbers
from .startup._phases import Climbing

_CLIMBING_ROUNDS = 20  # version 1 counted one more once the climbers were planted
_POINTS = ("z", "theta", "log_prior", "log_likelihood")


def from_version_1(saved: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """In place. Version 1 had one state for all phases, which held only the arrays in use."""
    problem, state = saved["problem"], under("state/", tensors)
    is_smc, warmup_steps = problem["method"] == "smc", problem.get("warmup_steps", 0)
    track = {"ticks": saved["ticks"], "phase": _find_phase(state, is_smc)}
    if "points/z" in state:
        state.setdefault("scouts", state["points/theta"][:, :0])
        state.setdefault("accepted", torch.zeros_like(state["points/log_prior"], dtype=torch.bool))
    saved["length"] = num_draws = max(0, saved["steps"] - warmup_steps)
    if track["phase"] == "sampling":
        for old, new in {"run/samples": "theta", "run/log_likelihood": "log_likelihood"}.items():
            tensors[f"first/draws/{new}"] = tensors[old][None]
        tensors["first/draws/accepted"] = tensors["accepted"][None]
        for key in (*(f"points/{name}" for name in _POINTS), "accepted"):
            state[f"latest/{key}"] = state.get(f"ahead/{key}", state[key][:, :, None])
        # The whole cycle had been simulated, but only some of its steps were counted.
        rest = -num_draws % state["latest/accepted"].shape[2]
        num_draws, track["ticks"] = num_draws + rest, track["ticks"] + rest
    if track["phase"] == "climbing" and "climbers/rounds" not in state:
        populations = unpack_phase("migration", state).populations
        state = pack_phase(Climbing(populations, pick_climbers(populations)))[1]
    counters = {"steps": saved["steps"], "num_draws": num_draws, "was_hurried": False}
    state |= {name: torch.tensor(value) for name, value in counters.items()}
    tensors |= prefixed("first/phase/", state)
    saved["first"] = track


def _find_phase(state: dict[str, Tensor], is_smc: bool) -> str:
    if "pool/z" in state:
        return "seeding" if is_smc else "scouting"
    if is_smc:
        return "tempered" if "noise" in state else "annealing"
    if "points/z" in state:
        return "sampling" if "noise" in state else "warm-up"
    return "migration" if state.get("climbers/rounds", 0) > _CLIMBING_ROUNDS else "climbing"
