"""What each command does, with `Study`, `infer` and `Command`."""

import inspect
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import chdir
from typing import Any

import numpy as np
import torch

from torch_enkiabc import Batch, Command, ConvergenceWarning, EmulatedRun, Study, infer
from torch_enkiabc.programs._table import write_table

from ._data import Data
from ._distributions import read_group_prior, read_noise, read_prior
from ._file import STUDY_KEYS, StudyFile
from ._messages import reword, say
from ._results import write_results
from ._told import read_told

_STATE = "study.npz"
_MOST_ROWS_SHOWN = 20


def check(file: StudyFile, seeds: bool) -> None:
    data = Data(file)
    command = _command(file, data, on_error="raise")
    arguments = _arguments(file, data)
    del arguments["checkpoint"]
    batch = Study(**arguments).ask()
    row, seed = _inputs(batch)[:1], int(batch.seeds[0])
    noise = arguments.get("noise")
    of_noise = inspect.signature(noise).parameters if callable(noise) else ()
    spare = [name for name in batch.names if name.partition("[")[0] in of_noise]
    simulator = command.named(batch.names, spare)
    settings = (f"{n} = {v:.6g}" for n, v in zip(batch.names, row[0].tolist(), strict=True))
    say(f"Running once, with {', '.join(settings)} and seed {seed}.")
    started = time.monotonic()
    ((_, output),) = simulator.stream({0: row}, {0: seed})
    seconds = time.monotonic() - started
    _show_beside(data, output.reshape(-1, len(data.names)))
    if not output.isfinite().all():
        warnings.warn(
            "The output holds NA or an infinity, so the run counts as failed.", stacklevel=1
        )
    _warn_if_unseeded(file, command)
    if seeds:
        say("Running twice more, with the same seed and with another.")
        again = dict(simulator.stream({0: row, 1: row}, {0: seed, 1: int(batch.seeds[1])}))
        same, other = (
            "the same" if np.array_equal(again[n], output, equal_nan=True) else "different"
            for n in (0, 1)
        )
        print(f"With the same seed the output was {same}, and with another it was {other}.")
    print(f"The run took {seconds:.3g} s.")


def run(file: StudyFile, strict: bool) -> int:
    data = Data(file)
    command, limit = _command(file, data), file.values.get("max_seconds")
    _warn_if_unseeded(file, command)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the report lists the problems
    return _report(file, data, infer(command, **_arguments(file, data), max_seconds=limit), strict)


def ask(file: StudyFile, move_on: bool) -> None:
    study = Study(**_arguments(file, Data(file)))
    if move_on:
        study.move_on()
    batch = study.ask()
    rows = zip(batch.ids.tolist(), batch.seeds.tolist(), _inputs(batch).tolist(), strict=True)
    write_table(sys.stdout, ["id", "seed", *batch.names], ([a, b, *rest] for a, b, rest in rows))
    if len(batch.ids):
        say(f"{len(batch.ids):,} runs are wanted. Next: enkiabc tell {file.path} OUTPUTS")
    else:
        say(f"All done. Next: enkiabc result {file.path}")


def tell(file: StudyFile, files: Sequence[str]) -> None:
    data = Data(file)
    study = _existing_study(file, data)
    ids, outputs = read_told(files, data, _input_names(file, data))
    study.tell(ids, data.by_name(outputs))
    failed = int((~torch.from_numpy(outputs).isfinite()).flatten(1).any(1).sum())
    say(f"Read {len(ids):,} runs, of which {failed:,} failed. Next: enkiabc ask {file.path}")


def result(file: StudyFile, strict: bool) -> int:
    warnings.simplefilter("ignore", ConvergenceWarning)
    data = Data(file)
    return _report(file, data, _existing_study(file, data).result(), strict)


def _arguments(file: StudyFile, data: Data) -> dict[str, Any]:
    """Those that `Study` and `infer` share."""
    arguments = {key: file.values[key] for key in STUDY_KEYS if key in file.values}
    arguments |= {"prior": read_prior(file), "x_o": data.by_name(data.values)}
    for name in _input_names(file, data):
        if name.lower() in ("id", "seed"):
            raise file.error(f"every run has its own {name}, so give that input another name.")
    if data.conditions:
        arguments["conditions"] = data.conditions
    if data.groups:
        group_prior, above = read_group_prior(file)
        inputs = [name for name in _input_names(file, data) if name not in above]
        if "simulator" in file.values:  # so that ask and run agree
            inputs += sorted(above & _command(file, data).placeholders)
        inputs = file.names("inputs") or inputs
        arguments |= {"groups": data.groups, "group_prior": group_prior, "inputs": inputs}
    if "noise" in file.values:
        arguments["noise"] = read_noise(file, data)
    return arguments | {"checkpoint": file.folder / _STATE}


def _input_names(file: StudyFile, data: Data) -> list[str]:
    return [*file.values.get("prior", ()), *file.values.get("group_prior", ()), *data.conditions]


def _existing_study(file: StudyFile, data: Data) -> Study:
    if not (file.folder / _STATE).exists():
        raise file.error("nothing has been asked for yet. Begin with enkiabc ask, or run.")
    return Study(**_arguments(file, data))


def _command(file: StudyFile, data: Data, **changes: Any) -> Command:
    if "simulator" not in file.values:
        raise file.error("it needs a [simulator] with a command. Without one, use ask and tell.")
    try:
        with chdir(file.path.parent):
            return Command(**file.values["simulator"] | changes).selecting(data.select)
    except (TypeError, ValueError, FileNotFoundError) as error:
        raise file.error(f"[simulator]: {error}") from error


def _warn_if_unseeded(file: StudyFile, command: Command) -> None:
    if "seed" not in command.placeholders and "noise" not in file.values:
        warnings.warn(
            "The program gets no {seed}, and no noise is declared. If it is random, seed it with "
            "{seed}: a fixed seed makes the posterior wrong. If it is deterministic, give the "
            "measurement error as noise = in the study file.",
            stacklevel=1,
        )


def _inputs(batch: Batch) -> torch.Tensor:
    return (
        batch.theta if batch.conditions is None else torch.cat([batch.theta, batch.conditions], 1)
    )


def _show_beside(data: Data, output: torch.Tensor) -> None:
    columns = [
        [name, *data.table.columns[data.table.find(name) or 0]]
        for name in (data.labels if data.table.names else ())
    ]
    for name, observed, simulated in zip(data.names, data.values.T, output.T.tolist(), strict=True):
        blanks = [""] * (len(observed) - len(simulated))
        columns.append([f"{name} (data)", *(f"{value:.6g}" for value in observed)])
        columns.append([f"{name} (run)", *(f"{value:.6g}" for value in simulated), *blanks])
    columns = [column[: 1 + _MOST_ROWS_SHOWN] for column in columns]
    widths = [max(map(len, column)) for column in columns]
    for cells in zip(*columns, strict=True):
        print("  ".join(map(str.rjust, cells, widths)).rstrip())
    rows = len(data.values)
    if len(output) < len(data.values):
        print(f"\nOne run gives one row, so the data's {rows} rows count as independent trials.")
    else:
        print(f"\nOne run gives all the data: {rows} × {len(data.names)} values.")


def _report(file: StudyFile, data: Data, run: EmulatedRun, strict: bool) -> int:
    write_results(run, data, file.folder)
    say(f"The draws, their summary and the saved run are in {file.folder}.")
    print(reword(str(run)))
    return 3 if strict and run.problems else 0
