"""Named values: dicts, DataFrames and Series as tensors, matched by name."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime._checks import as_tensor

# Columns that say when or which, and are dropped without a word if the simulator lacks them.
_INDEX_NAME = re.compile(r"t|times?|dates?|days?|years?|steps?|index|id|trial|unnamed: \d+")


class Fields(NamedTuple):
    """The names in one simulation or one θ. Fields of one shape are the columns of a table."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_dict: bool = False  # then a summary gets a dict too

    @classmethod
    def from_json(cls, values: Sequence[Any] | None) -> "Fields | None":
        return (
            None
            if values is None
            else cls(tuple(values[0]), tuple(map(tuple, values[1])), values[2])
        )

    @property
    def is_table(self) -> bool:
        return len(set(self.shapes)) == 1

    @property
    def labels(self) -> list[str]:
        """One for each column of a table, or else for each value."""
        if self.is_table:
            return list(self.names)
        sizes = zip(self.names, map(math.prod, self.shapes), strict=True)
        return [name if n == 1 else f"{name}[{at}]" for name, n in sizes for at in range(n)]

    def pack(self, parts: Sequence[Tensor]) -> Tensor:
        """From a tensor `(n, *shape)` for each field to one, `(n, *event)`."""
        if self.is_table:
            shape = self.shapes[0] if math.prod(self.shapes[0]) != 1 else ()
            return torch.stack([part.reshape(len(part), *shape) for part in parts], -1)
        return torch.cat([part.reshape(len(part), -1) for part in parts], 1)

    def unpack(self, values: Tensor) -> dict[str, Tensor]:
        """The inverse of `pack`."""
        sizes = list(map(math.prod, self.shapes))
        parts = values.unbind(-1) if self.is_table else values.split(sizes, 1)
        fields = zip(self.names, parts, self.shapes, strict=True)
        return {name: part.reshape(len(values), *shape) for name, part, shape in fields}


def names_of(value: Any) -> list[str] | None:
    """The keys of a dict, or the labels of a table if they are text."""
    if isinstance(value, Tensor):
        return None
    if isinstance(value, Mapping):
        return [str(key) for key in value]
    if not hasattr(value, "iloc"):  # so that pandas need not be imported
        return None
    keys = list(value.keys())
    return keys if keys and all(isinstance(key, str) for key in keys) else None


def read_column(value: Any, name: str, label: str) -> Tensor:
    item = next(item for key, item in value.items() if str(key) == name)
    if isinstance(item, str):
        item = [item]  # NumPy reads numbers from text
        return as_tensor(item, f"{label}[{name!r}]")[0]
    return as_tensor(item, f"{label}[{name!r}]")


def match_names(wanted: Sequence[str], given: Sequence[str]) -> list[str | None]:
    """The given name for each wanted one. Letter case and outer spaces count only to break ties."""

    def find(name: str) -> str | None:
        alike = [g for g in given if g.strip().casefold() == name.strip().casefold()]
        if given.count(name) == 1:
            return name
        return alike[0] if len(alike) == 1 and alike[0] not in wanted else None

    return [find(name) for name in wanted]


def select_columns(value: Any, wanted: Sequence[str], label: str, owner: str) -> list[Tensor]:
    """The columns of a named `value`, in the order of `wanted`."""
    given = names_of(value) or []
    found = match_names(wanted, given)
    if missing := [name for name, match in zip(wanted, found, strict=True) if match is None]:
        raise ValueError(
            f"{label} has the names {given}, but {owner} has {list(wanted)}. Give it one each of "
            f"{missing}, or pass a plain array in that order."
        )
    unused = [g for g in given if g not in found and not _INDEX_NAME.fullmatch(g.strip().lower())]
    if unused:
        warnings.warn(f"{label} has {unused}, which {owner} lacks. It is left out.", stacklevel=2)
    return [read_column(value, str(name), label) for name in found]


def read_output(raw: Any, label: str, is_batch: bool) -> tuple[Tensor, Fields | None]:
    """A copy of a batch `(n, *event)`, or of one simulation as `(1, *event)`, with its names."""
    names = names_of(raw)
    if not names or (is_batch and getattr(raw, "ndim", 2) == 1):  # a Series over the batch
        values = as_tensor(raw, label)
        # A simulator may write every result into one buffer. Anything but a tensor was copied.
        values = values.clone() if isinstance(raw, Tensor) else values
        return (values if is_batch else values[None]), None
    if not isinstance(raw, Mapping):
        try:
            values = as_tensor(raw, label)
        except TypeError:  # column by column, the error has a name
            values = torch.stack([read_column(raw, name, label) for name in names], -1)
        values = values if is_batch else values[None]
        return values, Fields(tuple(names), (tuple(values.shape[1:-1]),) * len(names))
    parts = [read_column(raw, name, label) for name in names]
    parts = parts if is_batch else [part[None] for part in parts]
    if len({part.shape[:1] for part in parts}) > 1 or parts[0].ndim == 0:
        raise ValueError(
            f"{label} must have one row for each theta in every field, but {names} have shapes "
            f"{[tuple(part.shape) for part in parts]}. If the simulator takes one theta at a "
            "time, wrap it: Simulator(fn, batched=False)."
        )
    fields = Fields(tuple(names), tuple(tuple(part.shape[1:]) for part in parts), True)
    return fields.pack(parts), fields


def arrange_data(data: Any, fields: Fields, label: str) -> Tensor:
    """Named data as `(*leading, *event)`, with the fields in the simulator's order."""
    parts = select_columns(data, fields.names, label, "the simulator's output")
    leading = set()
    for name, part, shape in zip(fields.names, parts, fields.shapes, strict=True):
        # Axes of length one say nothing: a bare number stands for a field of shape (1,).
        own, core = ([size for size in each if size != 1] for each in (part.shape, shape))
        split = len(own) - len(core)
        if split < 0 or own[split:] != core:
            raise ValueError(
                f"{label}[{name!r}] has shape {tuple(part.shape)}, but in one simulation it has "
                f"shape {shape}. Pass it in that shape, or with leading dimensions for trials."
            )
        ends = [0] + [at + 1 for at, size in enumerate(part.shape) if size != 1]
        leading.add(tuple(part.shape[: ends[split]]))
    if len(leading) > 1:
        raise ValueError(f"The fields of {label} hold different numbers of trials. Pad with NaN.")
    outer = leading.pop()
    packed = fields.pack([part.reshape(math.prod(outer), -1).double() for part in parts])
    return packed.reshape(*outer, *packed.shape[1:])
