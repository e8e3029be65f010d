"""A study's state as the values and tensors of its file, and whether a file is of this problem."""

import hashlib
import inspect
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from .._runtime._journal import Record
from .._runtime._random import derive_seed
from .._runtime._storage import prefixed, under
from ..emulation._race import History
from ..emulation._rounds import State
from ..emulation._table import PROBE, STORED, Table
from ..hierarchy._rows import GroupedRows
from ..sampling._identity import (
    agree,
    another_problem,
    compare_settings,
    probe_prior,
    require_checkpoint,
)
from ..sampling._run import PosteriorRun
from ..simulation._fingerprint import fingerprint
from ..simulation._problem import Problem

_COLUMNS = ("inputs", "outputs", "is_told", "rounds", "seeds")  # a table's, as the file names them


def pack(
    state: State, problem: Problem | None, notes: Mapping[str, Any], run: PosteriorRun | None
) -> Record:
    """`notes` are JSON values. With `run`, the file also opens as a saved run."""
    history, warm_starts = state.history.pack()
    saved = {
        "problem": _describe(state, problem),
        "study": {"num_closed": state.num_closed, "stride": state.stride, "history": history},
        "notes": notes,
    }
    tensors = prefixed("probe/", probe_prior(state.rows.joint, state.rows.prior.device))
    tensors |= prefixed("table/", dict(zip(_COLUMNS, state.table, strict=True)))
    tensors |= prefixed("history/", warm_starts)
    if state.inference is not None:
        tensors["probe/x_o"] = state.inference.observation.values
    if state.guides is not None:
        tensors["guides"] = state.guides
    if run is None:
        return Record({"checkpoint": saved}, tensors)
    values, own = run.pack()
    return Record({"checkpoint": saved, "run": values}, tensors | own)


def upgrade(archive: Record, path: Path) -> Record:
    """In the newest format. Any other kind of file is refused."""
    require_checkpoint(archive.values, path)
    if "rounds" in archive.values["checkpoint"]:
        return _from_format_2(archive)
    if "study" not in archive.values["checkpoint"]:
        raise another_problem(path, "it was written by sample_posterior")
    return archive


def find_difference(archive: Record, state: State, problem: Problem | None) -> str | None:
    probes, prior = under("probe/", archive.tensors), state.rows.prior
    then = {"the digest of groups": None} | archive.values["checkpoint"]["problem"]
    if problem is None or problem.simulations is None:  # the file has them
        then.pop("the digest of simulations")
    if difference := compare_settings(then, _describe(state, problem)):
        return difference
    data = None if state.inference is None else state.inference.observation.values
    if data is not None and "x_o" in probes and not agree(probes["x_o"], data, tolerance=0):
        return "x_o differs"
    is_same = agree(
        probes["log_prior"], state.rows.joint.log_prob(probes["theta"].to(prior.device))
    )
    return None if is_same else "the prior differs"


def unpack(archive: Record, state: State) -> State:
    """`state` gives what a file does not hold: the problem, the budget and the number of rounds."""
    saved, device = archive.values["checkpoint"]["study"], state.rows.prior.device
    inputs, outputs, *others = (archive.tensors[f"table/{name}"] for name in _COLUMNS)
    warm_starts = {k: v.to(device) for k, v in under("history/", archive.tensors).items()}
    guides = archive.tensors.get("guides")
    return state._replace(
        table=Table(inputs.to(device), outputs.to(device), *others),
        num_closed=saved["num_closed"],
        guides=None if guides is None else guides.to(device),
        stride=saved["stride"],
        history=History.unpack(saved["history"], warm_starts),
    )


def describe_code(fn: Any) -> list[str | None]:
    return [sys.version, fingerprint(fn)]


def has_changed(fn: Any, then: list[str | None] | None) -> bool:
    """An object that holds the same function, to count or log its calls, is no change."""
    if then is None or then[0] != sys.version:
        return False
    held = [] if inspect.isroutine(fn) else filter(callable, getattr(fn, "__dict__", {}).values())
    return all(
        then[1] not in (fingerprint(each), _digest_of_format_2(each)) for each in (fn, *held)
    )


def _describe(state: State, problem: Problem | None) -> dict[str, Any]:
    rows, table = state.rows, state.table
    prior, conditions = rows.prior, rows.conditions
    is_stored = table.rounds == STORED
    stored = problem and problem.simulations
    if stored is None and is_stored.any():
        stored = table.inputs[is_stored], table.outputs[is_stored]
    return {
        "method": "infer",
        "seed": state.seed,
        "the number of parameters": prior.size,
        "the prior's dtype": str(prior.dtype),
        "the digest of groups": _digest(rows.index) if isinstance(rows, GroupedRows) else None,
        "the digest of conditions": None if conditions is None else _digest(conditions),
        "the digest of simulations": None if stored is None else _digest(*stored),
    }


def _digest(*tensors: Tensor) -> str:
    data = (each.cpu().double().nan_to_num().contiguous().numpy().tobytes() for each in tensors)
    return hashlib.sha256(b"".join(data)).hexdigest()[:16]


def _from_format_2(archive: Record) -> Record:
    """It held the finished rounds as one pair, the round in flight by blocks, and the probes."""
    saved, old = archive.values["checkpoint"], under("rounds/", archive.tensors)
    rounds, seed = saved["rounds"], saved["problem"]["seed"]
    table, first = Table.of(old["blocks"]), old["first/theta"]
    if "finished/x" in old:
        table = table.add(old["finished/theta"], 0, seed, old["finished/x"])
    for at, block in enumerate(old["blocks"].split(rounds["blocks"])):
        table = table.add(block, max(rounds["number"] - 1, 0), seed, old.get(f"outputs/{at}"))
    # The user's own rows came before the first block, which is run again to know the simulator.
    start = int((table.inputs == first[0]).all(1).nonzero()[0])
    table.rounds[:start], table.seeds[start] = STORED, derive_seed(derive_seed(seed, 0, "x"), 0)
    if "probes/x" in old:
        table = table.add(old["probes/theta"], PROBE, seed, old["probes/x"])
    if (
        archive.values.get("run", {}).get("method", "emulation") != "emulation"
    ):  # the chains' simulations came last
        theta, x = (archive.tensors[f"run/{name}"] for name in ("theta", "x"))
        if len(theta) > (known := int(table.is_told.sum())):
            table = table.add(theta[known:], PROBE, seed, x[known:])
    notes = {name: saved[name] for name in ("seconds", "form", "libraries", "code")}
    notes["num_lost"] = saved["num_simulations"] - int(table.is_told[start:].sum())
    notes["first_block"] = list(range(start, start + len(first)))
    study = {"num_closed": 0, "stride": rounds["stride"], "history": None}
    tensors = prefixed("table/", dict(zip(_COLUMNS, table, strict=True)))
    tensors |= {"guides": old["guides"]} if "guides" in old else {}
    values = {"problem": saved["problem"], "study": study, "notes": notes}
    return Record({**archive.values, "checkpoint": values}, {**archive.tensors, **tensors})


def _digest_of_format_2(fn: Any) -> str | None:
    """What those files knew a simulator by: its instructions, numbers and names."""
    if (code := getattr(fn, "__code__", None)) is None:
        return None
    numbers = [value for value in code.co_consts if isinstance(value, int | float)]
    return hashlib.sha256(code.co_code + repr((numbers, code.co_names)).encode()).hexdigest()[:16]
