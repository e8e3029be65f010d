"""The results file: one row a run, appended as each run ends."""

import csv
from dataclasses import astuple, dataclass, fields
from pathlib import Path


@dataclass(frozen=True)
class Row:
    task: str
    method: str
    budget: int
    seed: int
    device: str
    c2st: float
    mean_error: float
    simulations: int
    cpu_seconds: float
    training_cpu_seconds: float
    wall_seconds: float
    note: str

    @property
    def key(self) -> tuple[str, str, int, int, str]:
        return self.task, self.method, self.budget, self.seed, self.device


COLUMNS = [column.name for column in fields(Row)]


def _complete_lines(path: Path) -> bytes:
    """An interrupted write may have left half a row at the end."""
    content = path.read_bytes() if path.exists() else b""
    return content[: content.rfind(b"\n") + 1]


def read_rows(path: Path) -> list[Row]:
    header, *lines = list(csv.reader(_complete_lines(path).decode().splitlines())) or [COLUMNS]
    if header != COLUMNS:
        raise ValueError(f"{path} is not this benchmark's results file. Choose another --output.")
    return [
        Row(*(column.type(value) for column, value in zip(fields(Row), line, strict=True)))
        for line in lines
    ]


def append_row(path: Path, row: Row) -> None:
    size = len(_complete_lines(path))
    with path.open("a", newline="", encoding="utf-8") as file:
        file.truncate(size)
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([astuple(row)] if size else [COLUMNS, astuple(row)])
