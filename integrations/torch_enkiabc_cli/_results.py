"""The files that hold a study's result."""

import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from torch_enkiabc import EmulatedRun, GroupedRun, plots
from torch_enkiabc._runtime._files import replacing
from torch_enkiabc.hierarchy._run import flatten_groups
from torch_enkiabc.programs._table import write_table

from ._data import Data
from ._messages import reword

_MOST_PAIRED = 10  # parameters


def write_results(run: EmulatedRun, data: Data, folder: Path) -> None:
    run.save(folder / "run.npz")
    summary = run.summary(groups=True) if isinstance(run, GroupedRun) else run.summary()
    columns = dict(zip(run.names, run.samples.unbind(-1), strict=True))
    if isinstance(run, GroupedRun):
        draws, names = flatten_groups(run.group_samples, run.groups)
        columns.update(zip(names, draws.unbind(-1), strict=True))
    table = torch.stack([columns[name].flatten().double() for name in summary], 1)
    _write_csv(folder / "draws.csv", list(summary), table.tolist())
    rows = [[name, *row.values()] for name, row in summary.items()]
    _write_csv(folder / "summary.csv", ["parameter", *next(iter(summary.values()))], rows)
    with replacing(folder / "report.txt") as file:
        file.write(reword(f"{summary!r}\n").encode())
    figures: dict[str, Callable[[], Any]] = {
        "pairs.png": lambda: plots.plot_pairs(run) if len(run.names) <= _MOST_PAIRED else None,
        "predictive.png": lambda: _plot_predictive(run, data),
        "calibration.png": lambda: plots.plot_calibration(run) if len(run.ranks) else None,
        "groups.png": lambda: plots.plot_forest(run) if isinstance(run, GroupedRun) else None,
    }
    for name, draw in figures.items():
        (folder / name).unlink(missing_ok=True)  # none may outlive the result that it showed
        try:
            if find_spec("matplotlib") and (figure := draw()):
                figure.savefig(folder / name)
        except Exception as error:  # the numbers are written, and matter more
            warnings.warn(f"{name} was not drawn: {error}", stacklevel=1)


def _write_csv(path: Path, names: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    write_table(text := io.StringIO(), names, rows)
    with replacing(path) as file:
        file.write(text.getvalue().encode())


def _plot_predictive(run: EmulatedRun, data: Data) -> Any:
    times = None if data.are_trials is not False else data.times
    return plots.plot_predictive(
        run,
        conditions=data.conditions or None,
        groups=data.groups,
        times=times,
        names=data.names,
        seed=0,
    )
