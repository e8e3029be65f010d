"""The data's table, and how the table of an output is matched with it."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from torch_enkiabc.programs._table import Table
from torch_enkiabc.simulation._labels import is_index_name

from ._file import StudyFile, suggest

_NUMBERED = re.compile(r"(\D*)(\d+)\]?")
_ROW_COUNTERS = ("id", "index", "trial")  # unlike a time, these may number independent trials


class Outputs(NamedTuple):
    """What a table of output holds of the data's columns."""

    source: str
    lines: list[int]
    values: np.ndarray  # (rows, columns)
    is_named: bool  # then its columns are the data's, in their order
    labels: dict[str, np.ndarray]


class Data:
    """The data's columns by their roles.

    Attributes:
        names: The observed columns, which an output must have too.
        values: Those columns, `(rows, columns)`.
        labels: Columns that say which row is which: text, or a rising time or number.
        are_trials: Whether one run gives one row; None if the output is to show it.
    """

    def __init__(self, file: StudyFile) -> None:
        self._file = file
        self.table = table = Table.read(file.path.parent / file.values["data"])
        if table.names is None and len(table.lines) == 1:
            table.transpose()
        table.refuse_total()
        every = table.names or [f"column {at + 1}" for at in range(len(table.columns))]
        self._every = every
        self.conditions = {name: self._condition(name) for name in file.names("conditions")}
        self.groups = self._groups(file.values["groups"]) if "groups" in file.values else None

        set_aside = {
            self._find(n, key) for key in ("conditions", "groups") for n in file.names(key)
        }
        set_aside |= {self._find(name, "noise") for name in self._noise_columns()}
        free = [at for at in range(len(every)) if at not in set_aside]
        chosen = [self._find(name, "columns") for name in file.names("columns")]
        free = [at for at in free if any(table.columns[at]) and at not in chosen]
        labels = [at for at in free if self._is_label(at)]
        if not (chosen := chosen or [at for at in free if at not in labels]):
            chosen = [at for at in labels if not table.holds_text(at)][-1:]
        if not chosen:
            raise file.error(f"{table.source} has no column of observed numbers.")
        self.names = [every[at] for at in chosen]
        self.values = np.stack([self.column(name, "columns") for name in self.names], 1)
        self.labels = {every[at]: _label_values(table, at) for at in labels if at not in chosen}
        self._numeric = sorted({*chosen, *(at for at in labels if not table.holds_text(at))})
        self.are_trials = self._are_trials()
        if self.are_trials:  # a trial's own SD must travel with it
            self.conditions |= {n: self._condition(n) for n in self._noise_columns()}

    def _find(self, name: str, key: str) -> int:
        at = self.table.find(name) if self.table.names else None
        if at is None and name not in self._every:
            raise self._file.error(
                f"{key} names {name!r}, which is no column of {self.table.source}. "
                + suggest(name, self._every)
            )
        return self._every.index(name) if at is None else at

    def column(self, name: str, key: str) -> np.ndarray:
        """A column of numbers that the study file's `key` names."""
        values = self.table.numbers(at := self._find(name, key))
        self._refuse(np.isinf(values), at, "it is infinite. Correct it, or write NA")
        return values

    def _refuse(self, is_faulty: Any, column: int, cause: str) -> None:
        for row in np.flatnonzero(is_faulty)[:1]:
            raise ValueError(f"{self.table.place(row, column)}: {cause}.")

    def _condition(self, name: str) -> np.ndarray:
        values = self.column(name, "conditions")
        self._refuse(np.isnan(values), self._find(name, ""), "a condition cannot be missing")
        return values

    def _groups(self, name: str) -> list[Any]:
        cells = self.table.columns[at := self._find(name, "groups")]
        self._refuse([cell in ("", "NA") for cell in cells], at, "a group cannot be missing")
        spellings: dict[str, str] = {}
        is_odd = [spellings.setdefault(cell.casefold(), cell) != cell for cell in cells]
        self._refuse(is_odd, at, "an earlier row has this group in another letter case")
        is_whole = all(re.fullmatch(r"0|[1-9][0-9]*", cell) for cell in cells)
        return list(map(int, cells)) if is_whole else list(cells)

    def _noise_columns(self) -> list[str]:
        noise, prior = self._file.values.get("noise"), self._file.values.get("prior", {})
        if isinstance(noise, dict):
            noise = [] if "distribution" in noise else list(noise.values())
        scales = noise if isinstance(noise, list) else [noise]
        return [scale for scale in scales if isinstance(scale, str) and scale not in prior]

    def _is_label(self, at: int) -> bool:
        if self.table.holds_text(at) or self._every[at].lower() in ("date", "id", "trial"):
            return True
        if not is_index_name(self._every[at]) or len(self.table.lines) < 2:
            return False
        return bool((np.diff(self.table.numbers(at)) >= 0).all())

    def _are_trials(self) -> bool | None:
        said = self._file.values.get("trials")
        if self.conditions or self.groups:
            if said is False:
                raise self._file.error("with conditions or groups, each row is a trial.")
            return True
        return False if said is None and any(map(_is_time, self.labels)) else said

    @property
    def times(self) -> np.ndarray | None:
        """Of the rows, if a column gives them."""
        return next((v for n, v in self.labels.items() if _is_time(n) and v.dtype != object), None)

    def by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """From `(..., columns)`."""
        return {name: values[..., at] for at, name in enumerate(self.names)}

    def for_each_column(self, setting: Any, key: str) -> list[Any]:
        """A setting for all observed columns, or a list or a table with one for each."""
        if isinstance(setting, dict):
            given = {self._every[self._find(name, key)]: value for name, value in setting.items()}
            if set(given) == set(self.names):
                return [given[name] for name in self.names]
        elif not isinstance(setting, list):
            return [setting] * len(self.names)
        elif len(setting) == len(self.names):
            return setting
        elif self.values.shape == (len(setting), 1):
            return [[[value] for value in setting]]
        raise self._file.error(f"{key} must have one entry for each of the columns {self.names}.")

    def select(self, table: Table) -> dict[str, np.ndarray]:
        """One run's output, by the data's names."""
        return self.by_name(self.arrange(self.pick(table), np.arange(len(table.lines))))

    def pick(self, table: Table, skipped: Collection[int | None] = ()) -> Outputs:
        """Match columns by name if both tables have names, and otherwise by position."""
        found = [table.find(name) for name in self.names] if self.table.names else [None]
        if None not in found:
            columns = [at for at in found if at is not None]
        else:
            every = [at for at in range(len(table.columns)) if at not in skipped]
            numeric = [at for at in every if not table.holds_text(at)] or every
            columns = [at for at in numeric if at not in map(table.find, self.labels)]
            if table.names and self.table.names:
                columns = self._in_numbered_order(table, columns, found)
        if not columns:
            raise ValueError(f"{table.source} has no column of outputs.")
        places = {name: at for name in self.labels if (at := table.find(name)) is not None}
        labels = {
            name: _label_values(table, at) for name, at in places.items() if at not in skipped
        }
        values = np.stack([table.numbers(at) for at in columns], 1)
        return Outputs(table.source, table.lines, values, None not in found, labels)

    def _in_numbered_order(self, table: Table, columns: list[int], found: list[Any]) -> list[int]:
        """Other names than the data's will do only if they leave no doubt, as y1, y2, y3 do."""
        names = table.names or []
        numbered = {at: _NUMBERED.fullmatch(names[at].lower()) for at in columns}
        if found.count(None) == len(found):
            if len(columns) == len(found) == 1:
                return columns
            numbers = {at: int(match[2]) for at, match in numbered.items() if match}
            if len(numbers) == len(columns) and len({m[1] for m in numbered.values() if m}) == 1:
                return sorted(columns, key=numbers.__getitem__)
        missing = [name for name, at in zip(self.names, found, strict=True) if at is None]
        raise ValueError(
            f"{table.source}, line {table.header_line}: it has the columns {names}, and lacks the "
            f"data's {missing}. Use the same names, or list the observed columns in "
            f"{self._file.path.name}, as columns = [...]."
        )

    def arrange(self, outputs: Outputs, rows: np.ndarray) -> np.ndarray:
        """Some rows as one run: `(rows, columns)` like the data, or `(1, columns)` for a trial."""
        whole, trial = self.values.shape, (1, len(self.names))
        shapes = {None: [whole, trial], False: [whole], True: [trial]}[self.are_trials]
        values = outputs.values[rows]
        if np.isnan(values).all():  # a lone NA is a failed run
            return np.full(values.shape if values.shape in shapes else shapes[0], np.nan)
        if not outputs.is_named and values.shape not in shapes:
            if 1 in values.shape and values.T.shape in shapes:
                return values.T
            if values.shape[1] == len(self._numeric):
                lines = [outputs.lines[row] for row in rows]
                outputs = self._with_labels(outputs._replace(values=values, lines=lines))
                values, rows = outputs.values, np.arange(len(rows))
        if outputs.labels and whole in shapes and len(rows) >= whole[0]:
            values = outputs.values[self._match_rows(outputs, rows)]
        elif values.shape in shapes and "columns" not in self._file.values:
            for name in filter(_is_time, outputs.labels):
                raise self._file.error(
                    f"both the data and the output have a column {name!r}, which may only count "
                    "the rows. List the observed columns, as columns = [...]."
                )
        if values.shape in shapes:
            return values
        wanted = " or ".join(f"{r} × {c}" for r, c in dict.fromkeys(shapes))
        remedy = " If a column only says which row is which, name it time in both."
        if values.shape == trial:
            remedy = " If each row of the data is an independent trial, set trials = true."
        raise ValueError(
            f"{outputs.source}, line {outputs.lines[rows[0]]}: this run has "
            f"{len(values)} × {values.shape[1]} values (rows × columns), but the data's columns "
            f"{self.names} need {wanted}.{remedy}"
        )

    def _with_labels(self, outputs: Outputs) -> Outputs:
        """For an output without a header that has the data's time column too."""
        names = [self._every[at] for at in self._numeric]
        labels = {
            name: outputs.values[:, at] for at, name in enumerate(names) if name in self.labels
        }
        values = outputs.values[:, [names.index(name) for name in self.names]]
        return outputs._replace(values=values, labels=labels)

    def _match_rows(self, outputs: Outputs, rows: np.ndarray) -> np.ndarray:
        """For each row of the data, the one among `rows` that has the same labels."""
        own = list(zip(*(values[rows] for values in outputs.labels.values()), strict=True))
        wanted = list(zip(*(self.labels[name] for name in outputs.labels), strict=True))
        if len(own) == len(wanted) and all(map(_agree, own, wanted)):
            return rows
        source, names = outputs.source, ", ".join(outputs.labels)
        if len(own) > len(wanted) and len(set(own)) < len(own):
            line = outputs.lines[rows[0]]
            raise ValueError(f"{source}, line {line}: this run has several rows with one {names}.")
        candidates = iter(sorted(range(len(own)), key=lambda at: _key(own[at])))
        matched = np.empty(len(wanted), dtype=int)
        for at in sorted(range(len(wanted)), key=lambda at: _key(wanted[at])):
            if (found := next((c for c in candidates if _agree(own[c], wanted[at])), None)) is None:
                raise ValueError(
                    f"{source}, line {outputs.lines[rows[0]]}: this run has no row with "
                    f"{names} = {', '.join(map(str, wanted[at]))}, as in {self.table.source}, line "
                    f"{self.table.lines[at]}. Give the output the data's rows. If that column is "
                    "itself observed, list it with the others, as columns = [...]."
                )
            matched[at] = rows[found]
        return matched


def _is_time(name: str) -> bool:
    return is_index_name(name) and name.lower() not in _ROW_COUNTERS


def _label_values(table: Table, at: int) -> np.ndarray:
    if table.holds_text(at):
        return np.array([cell.casefold() for cell in table.columns[at]], dtype=object)
    return table.numbers(at)


def _key(labels: Sequence[Any]) -> list[tuple[bool, Any]]:
    return [(isinstance(label, str), label) for label in labels]


def _agree(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Times may have been rounded, or summed in single precision."""
    return all(
        a == b or (str not in (type(a), type(b)) and abs(a - b) <= 1e-6 * abs(b))
        for a, b in zip(first, second, strict=True)
    )
