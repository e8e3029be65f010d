"""The checkpoint of `infer`: every finished block, and the plan of the round in flight."""

import hashlib
import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._runtime._random import derive_seed
from .._runtime._storage import damaged, prefixed, require_writable, under
from ..sampling._identity import (
    agree,
    another_problem,
    compare_probes,
    compare_settings,
    library_versions,
    read_checkpoint,
    save_or_warn,
    take_probes,
)
from ..sampling._run import PosteriorRun
from ..simulation._ledger import Ledger
from ..simulation._simulator import Simulator
from ._rounds import Round, Rounds
from ._run import EmulatedRun


class RoundsCheckpoint:
    def __init__(self, path: Path, ledger: Ledger, device: torch.device) -> None:
        """Reads the file, if there is one, and charges its cost to the ledger."""
        self.path, self._ledger = path, ledger
        self.path_of_chains = path.with_name(f"{path.name}.chains")
        self._run: dict[str, Any] | None = None
        self.saved: dict[str, Any] | None = None
        self._tensors: dict[str, Tensor] = {}
        self._identity: dict[str, Any] = {}
        require_writable(path)
        if not path.exists():
            return
        header, tensors = read_checkpoint(path)
        self._tensors = {name: value.to(device) for name, value in tensors.items()}
        self._run = header.get("run")
        try:
            if "rounds" not in (saved := header["checkpoint"]):
                raise another_problem(path, "it was written by sample_posterior")
            ledger.resume(saved["num_simulations"], saved["seconds"])
            self.saved, self.seed, self.form = saved, saved["problem"]["seed"], saved["form"]
        except (KeyError, TypeError) as error:
            raise damaged(path, error) from error

    def attach(self, rounds: Rounds, stored: tuple[Tensor, Tensor] | None) -> None:
        """Put the rounds where the file left them, if it is of the same problem."""
        inference, self._rounds = rounds.inference, rounds
        prior, conditions = inference.rows.prior, inference.rows.conditions
        problem = {
            "method": "infer",
            "seed": rounds.seed,
            "the number of parameters": prior.size,
            "the prior's dtype": str(prior.dtype),
            "the digest of conditions": None if conditions is None else _digest(conditions),
            "the digest of simulations": None if stored is None else _digest(*stored),
        }
        self._identity = {"problem": problem, "libraries": library_versions()}
        self._identity["code"] = _describe_code(rounds.simulator)
        self._probes = take_probes(prior, inference.observation, None)
        if self.saved is None:
            return
        try:
            saved, probes = self.saved, under("probe/", self._tensors)
            difference = compare_settings(saved["problem"], problem) or compare_probes(
                probes, saved["libraries"], prior, inference.observation, None
            )
            if difference is None:
                _unpack(rounds, saved["rounds"], under("rounds/", self._tensors))
                difference = self._compare_simulator(saved)
                self._identity["libraries"] = saved["libraries"]
        except (KeyError, TypeError) as error:
            raise damaged(self.path, error) from error
        if difference is not None:
            raise another_problem(self.path, difference)

    def run_by_chains(self) -> EmulatedRun | None:
        """The finished run, if chains drew it: the rounds alone cannot make that again."""
        if self._run is None or self._run["method"] == "emulation":
            return None
        return EmulatedRun(**EmulatedRun.unpack_fields(self._run, self._tensors))

    def save(self, run: PosteriorRun | None = None) -> None:
        """A run that failed at once leaves no file, which would refuse the repaired simulator."""
        rounds = self._rounds
        if rounds.first_block is None:
            return
        values, tensors = _pack(rounds)
        saved = self._identity | {
            "num_simulations": self._ledger.num_simulations,
            "seconds": self._ledger.seconds,
            "form": rounds.simulator and rounds.simulator.form,
            "rounds": values,
        }
        header: dict[str, Any] = {"checkpoint": saved}
        tensors = prefixed("rounds/", tensors) | prefixed("probe/", self._probes)
        if run is not None:
            header["run"], own = run.pack()
            tensors |= own
        save_or_warn(self.path, header, tensors)

    def _compare_simulator(self, saved: dict[str, Any]) -> str | None:
        """Run the first few rows again. Another release may draw other noise from their seed."""
        rounds = self._rounds
        simulator, first = rounds.simulator, rounds.first_block
        if simulator is None or first is None or saved["libraries"] != library_versions():
            return None
        if self._ledger.remaining < 2 * len(first[0]):
            then, now = saved["code"], self._identity["code"]
            if then and now and then[0] == now[0] and then != now:
                return (
                    "the simulator's code has changed, and no budget is left to compare its output"
                )
            return None

        def rerun() -> Tensor:
            ((_, output),) = simulator.stream({0: first[0]}, derive_seed(rounds.seed, 0, "x"))
            return output

        if not agree(output := rerun(), first[1]) and agree(output, rerun()):  # some ignore seeds
            return "the simulator gives other output for the same seed"
        return None


def _pack(rounds: Rounds) -> tuple[dict[str, Any], dict[str, Tensor]]:
    number, blocks, guides, stride, skipped = rounds.round
    values = {
        "number": number,
        "stride": stride,
        "skipped": sorted(skipped),
        "blocks": [len(block) for block in blocks],
        "done": sorted(rounds.outputs),
    }
    tensors = {f"outputs/{index}": output for index, output in rounds.outputs.items()}
    tensors |= {"blocks": torch.cat(blocks)} | ({} if guides is None else {"guides": guides})
    pairs = {"finished": rounds.finished, "first": rounds.first_block, "probes": rounds.probes}
    for name, pair in pairs.items():
        if pair is not None:
            tensors |= {f"{name}/theta": pair[0], f"{name}/x": pair[1]}
    return values, tensors


def _unpack(rounds: Rounds, values: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    def pair(name: str) -> tuple[Tensor, Tensor] | None:
        return (tensors[f"{name}/theta"], tensors[f"{name}/x"]) if f"{name}/x" in tensors else None

    blocks, skipped = tensors["blocks"].split(values["blocks"]), frozenset(values["skipped"])
    rounds.round = Round(values["number"], blocks, tensors.get("guides"), values["stride"], skipped)
    rounds.outputs = {index: tensors[f"outputs/{index}"] for index in values["done"]}
    rounds.finished, rounds.first_block, rounds.probes = map(pair, ("finished", "first", "probes"))


def _digest(*tensors: Tensor) -> str:
    data = (each.cpu().double().nan_to_num().contiguous().numpy().tobytes() for each in tensors)
    return hashlib.sha256(b"".join(data)).hexdigest()[:16]


def _describe_code(simulator: Simulator | None) -> list[str] | None:
    """The interpreter, and a digest of the function's instructions and numbers."""
    code = getattr(simulator and simulator.fn, "__code__", None)
    if code is None:
        return None
    numbers = [value for value in code.co_consts if isinstance(value, int | float)]
    text = code.co_code + repr((numbers, code.co_names)).encode()
    return [sys.version, hashlib.sha256(text).hexdigest()[:16]]
