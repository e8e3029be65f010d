"""Tables and labelled arrays as tensors, with their columns and rows matched by label."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime._checks import as_tensor, shortlist
from .._runtime._warn import warn
from ._labels import (
    Axes,
    Axis,
    axes_of,
    columns_of,
    in_index_order,
    is_index_name,
    is_text,
    locate,
    match_axes,
    match_names,
    names_of,
    permutation,
    split_element,
)

_OUTPUT = "the simulator's output"


class Fields(NamedTuple):
    """The labels in one simulation. Fields of one shape are the columns of a table.

    An array that has labels but no named columns is one field without a name.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    is_dict: bool = False  # then a summary gets a dict too
    axes: tuple[Axes, ...] = ()  # of each field; empty if none has any

    @classmethod
    def from_json(cls, values: Sequence[Any] | None) -> "Fields | None":
        if values is None:
            return None
        axes = tuple(
            tuple(Axis(name, labels and tuple(labels), *rest) for name, labels, *rest in field)
            for field in (values[3] if len(values) > 3 else ())
        )
        return cls(tuple(values[0]), tuple(map(tuple, values[1])), values[2], axes)

    @property
    def is_table(self) -> bool:
        return len(set(self.shapes)) == 1

    @property
    def labels(self) -> list[str] | None:
        """One for each column of a table, or else for each value."""
        if self.is_table:
            return list(self.names) or None
        sizes = zip(self.names, map(math.prod, self.shapes), strict=True)
        return [name if n == 1 else f"{name}[{at}]" for name, n in sizes for at in range(n)]

    def axes_at(self, index: int) -> Axes:
        return self.axes[index] if self.axes else ()

    def pack(self, parts: Sequence[Tensor]) -> Tensor:
        """From a tensor `(n, *shape)` for each field to one, `(n, *event)`."""
        if not self.names:
            return parts[0]
        if self.is_table:
            shape = () if self.is_dict and math.prod(self.shapes[0]) == 1 else self.shapes[0]
            return torch.stack([part.reshape(len(part), *shape) for part in parts], -1)
        return torch.cat([part.reshape(len(part), -1) for part in parts], 1)

    def unpack(self, values: Tensor) -> dict[str, Tensor]:
        """The inverse of `pack`."""
        if not self.names:
            return {"": values}
        sizes = list(map(math.prod, self.shapes))
        parts = values.unbind(-1) if self.is_table else values.split(sizes, 1)
        fields = zip(self.names, parts, self.shapes, strict=True)
        return {name: part.reshape(len(values), *shape) for name, part, shape in fields}


class _Column(NamedTuple):
    values: Tensor
    axes: Axes

    @classmethod
    def read(cls, item: Any, label: str) -> "_Column":
        if isinstance(item, str):
            return cls(as_tensor([item], label)[0], ())  # NumPy reads numbers from text
        if (names := names_of(item)) is None or hasattr(item, "iloc") or isinstance(item, tuple):
            return cls(as_tensor(item, label), axes_of(item))
        parts = torch.broadcast_tensors(*select_columns(item, names, label, label))
        return cls(torch.stack(parts, -1), (*[Axis()] * parts[0].ndim, Axis.of(names)))


def select_columns(value: Any, wanted: Sequence[str], label: str, owner: str) -> list[Tensor]:
    """The columns of a table in the order of `wanted`, with their rows in one order."""
    return [column.values for column in _aligned(_select(value, wanted, label, owner))]


def _select(
    table: Any, wanted: Sequence[str], label: str, owner: str, rows: Axis | None = None
) -> list[_Column]:
    """`rows` are labels to look for among the other columns."""
    columns, given = dict(columns_of(table)), names_of(table) or []
    found = [
        [match] if match is not None else _elements_of(name, given)
        for name, match in zip(wanted, match_names(wanted, given), strict=True)
    ]
    if missing := [name for name, sources in zip(wanted, found, strict=True) if not sources]:
        raise ValueError(
            f"{label} has the names {given}, but {owner} has {list(wanted)}. Give it one each of "
            f"{missing}, or pass a plain array in that order."
        )
    used = {name for sources in found for name in sources}
    key, keys = _find_rows(columns, rows, used) if rows and rows.labels else (None, [])
    if unused := [g for g in given if g not in {*used, *keys} and not _is_index(g, columns[g])]:
        warn(f"{label} has {unused}, which {owner} lacks. It is left out.")
    selected = []
    for name, sources in zip(wanted, found, strict=True):
        parts = _aligned([_Column.read(columns[each], f"{label}[{each!r}]") for each in sources])
        values, axes = parts[0]
        if match_names([name], sources) == [None]:
            indices = zip(*(split_element(each)[1] for each in sources), strict=True)
            shape = [len(set(each)) for each in indices]
            values = torch.stack([part.values for part in parts], -1).unflatten(-1, shape)
            axes = axes and (*axes, *[Axis()] * len(shape))
        selected.append(_Column(values, (key,) if key and values.ndim == 1 else axes))
    return selected


def _is_index(name: str, column: Any) -> bool:
    """A plural, such as hours or steps, may as well be a measurement, unless it is in order."""
    if not is_index_name(name) or not name.strip().lower().endswith("s"):
        return is_index_name(name)
    values = np.ravel(column)
    return values.dtype.kind not in "fiu" or bool((values[1:] >= values[:-1]).all())


def _elements_of(name: str, given: Sequence[str]) -> list[str]:
    """The columns name[0], name[1], ... of a whole array, in order. They may count from one."""
    own = [each for each in given if split_element(each)[0] == name]
    own.sort(key=lambda each: split_element(each)[1])
    indices = [split_element(each)[1] for each in own]
    if not own or len({len(index) for index in indices}) > 1 or set(indices[0]) not in ({0}, {1}):
        return []
    ranges = (range(first, last + 1) for first, last in zip(indices[0], indices[-1], strict=True))
    return own if list(product(*ranges)) == indices else []


def _find_rows(columns: dict[str, Any], rows: Axis, used: set[str]) -> tuple[Any, list[str]]:
    """The axis that some columns make, if they hold labels like `rows`, and those columns."""
    (name,) = match_names([rows.name or ""], list(columns))
    others = [each for each in columns if each not in used]
    text = [each for each in others if is_text(columns[each])]
    groups = [[name]] if name else [[each] for each in others if is_index_name(each)]
    for group in [*groups, text, text[::-1], *([each] for each in text)]:
        if group and all(hasattr(columns[each], "__len__") for each in group):
            axis = _axis_of_columns(columns, group)._replace(name=rows.name)
            if group == [name] or any(at is not None for at in locate(rows, axis)):
                return axis, group
    return None, []


def _axis_of_columns(columns: Mapping[str, Any], names: Sequence[str]) -> Axis:
    each = [Axis.of(columns[name]) for name in names]
    labels = tuple(map(", ".join, zip(*(axis.labels or () for axis in each), strict=False)))
    return Axis(names[0] if len(names) == 1 else None, labels, any(a.is_text for a in each))


def _aligned(columns: list[_Column]) -> list[_Column]:
    """The columns of a dict may each have the same labels in an order of their own."""
    model = next((column.axes for column in columns if column.axes), ())
    return [
        _Column(match_axes(*column, model, "", ""), model)
        if column.axes != model and _are_alike(column.axes, model)
        else column
        for column in columns
    ]


def _are_alike(given: Axes, wanted: Axes) -> bool:
    """Whether they differ at most in the order of their labels, or of their named dimensions."""
    if all(axis.name for axis in (*given, *wanted)):
        given, wanted = (
            tuple(sorted(axes, key=lambda a: a.name or "")) for axes in (given, wanted)
        )
    return len(given) == len(wanted) and all(
        one.labels == other.labels or permutation(one, other) is not None
        for one, other in zip(given, wanted, strict=True)
    )


def read_unmatched(table: Any, label: str) -> Tensor:
    """A table whose names match nothing: its columns as they stand, but w[0] before w[1]."""
    values, names = _Column.read(table, label).values, names_of(table) or []
    return values[..., in_index_order(names)]


def read_output(raw: Any, label: str, is_batch: bool) -> tuple[Tensor, Fields | None]:
    """A copy of a batch `(n, *event)`, or of one simulation as `(1, *event)`, with its labels."""
    names = names_of(raw)
    if not names or (is_batch and hasattr(raw, "iloc") and raw.ndim == 1):  # a Series of a batch
        values, axes = as_tensor(raw, label), axes_of(raw)[is_batch:]
        # A simulator may write every result into one buffer. Anything but a tensor was copied.
        values = values.clone() if isinstance(raw, Tensor) else values
        values = values if is_batch else values[None]
        if not any(axis.name or axis.labels for axis in axes):
            return values, None
        return values, Fields((), (tuple(values.shape[1:]),), False, (axes,))
    columns = _read_columns(raw, names, label, is_batch)
    parts = [column.values if is_batch else column.values[None] for _, column in columns]
    if len({part.shape[:1] for part in parts}) > 1 or parts[0].ndim == 0:
        raise ValueError(
            f"{label} must have one row for each theta in every field, but {names} have shapes "
            f"{[tuple(part.shape) for part in parts]}. If the simulator takes one theta at a "
            "time, wrap it: Simulator(fn, batched=False)."
        )
    each = tuple(column.axes[is_batch:] for _, column in columns)
    fields = Fields(
        tuple(name for name, _ in columns),
        tuple(tuple(part.shape[1:]) for part in parts),
        isinstance(raw, Mapping),
        each if any(each) else (),
    )
    return fields.pack(parts), fields


def _read_columns(
    raw: Any, names: list[str], label: str, is_batch: bool
) -> list[tuple[str, _Column]]:
    """In one simulation, columns of text that tell its rows apart are their labels."""
    try:
        if hasattr(raw, "iloc"):  # far quicker than column by column
            rows = axes_of(raw)[:-1] if raw.ndim == 2 else ()
            rows = rows if rows and rows[0].labels else ()
            columns = [_Column(part, rows) for part in as_tensor(raw, label).unbind(-1)]
        else:
            columns = [_Column.read(item, f"{label}[{name!r}]") for name, item in columns_of(raw)]
    except TypeError:
        items = dict(columns_of(raw))
        text = [] if is_batch else [name for name in names if is_text(items[name])]
        key = _axis_of_columns(items, text)
        is_key = len(text) < len(names) and len(set(key.labels or ())) == len(key.labels or ()) > 1
        names = [name for name in names if not (is_key and name in text)]
        columns = [_Column.read(items[name], f"{label}[{name!r}]") for name in names]
        if is_key:
            columns = [c._replace(axes=(key,)) if c.values.ndim == 1 else c for c in columns]
    if not is_batch and not isinstance(raw, Mapping) and not columns[0].axes:
        for name, (values, _) in zip(names, columns, strict=True):
            if is_index_name(name) and values.shape[:1] > (2,) and (values.diff() > 0).all():
                key = Axis.of(values.tolist(), name)._replace(is_output=True)
                return [(n, c._replace(axes=(key,))) for n, c in zip(names, columns, strict=True)]
    return list(zip(names, _aligned(columns), strict=True))


def reorder(values: Tensor, given: Fields, wanted: Fields) -> Tensor:
    """Simulations `(n, *event)`, with their labels in the order of the first simulation's."""
    if given == wanted:
        return values
    if set(given.names) != set(wanted.names):
        raise ValueError(
            f"The simulator returned the names {list(wanted.names)}, and then "
            f"{list(given.names)}. Return the same ones every time, with NaN if need be."
        )
    parts, ordered = given.unpack(values), []
    for at, name in enumerate(wanted.names or ("",)):
        own, model = given.axes_at(list(parts).index(name)), wanted.axes_at(at)
        part = parts[name]
        if own != model and _are_alike(own, model) and not model[0].is_output:
            part = match_axes(part, (Axis(), *own), model, "", "")
        elif part.shape[1:] == wanted.shapes[at]:
            for first, later in zip(model, own, strict=False):
                if first.is_text and later.is_text and permutation(first, later) is None:
                    raise ValueError(
                        f"The simulator returned rows labelled {shortlist(first.labels or ())}, "
                        f"and then {shortlist(later.labels or ())}. Return the same ones every "
                        "time, with NaN if need be, and give any other result as a number."
                    )
        ordered.append(part)
    shapes = tuple(tuple(part.shape[1:]) for part in ordered)
    return wanted._replace(shapes=shapes).pack(ordered)


def arrange_data(data: Any, fields: Fields | None, label: str) -> Any:
    """Labelled data as `(*leading, *event)`, in the simulator's order; other data as they are."""
    if isinstance(data, list | tuple) and not axes_of(data) and len(data):
        if fields is None or (names_of(data[0]) is None and not axes_of(data[0])):
            return data
        return torch.stack([as_tensor(arrange_data(each, fields, label), label) for each in data])
    if fields is None or not fields.names:
        return _arrange_array(data, fields.axes_at(0) if fields else (), label)
    if (table := _as_table(data, fields)) is None:
        return _arrange_array(data, (*fields.axes_at(0), Axis()) if fields.is_table else (), label)
    rows = next((axes[0] for axes in fields.axes if len(axes) == 1), None)
    columns = _aligned(_select(table, fields.names, label, _OUTPUT, rows))
    parts, leading = [], set()
    for at, (name, shape) in enumerate(zip(fields.names, fields.shapes, strict=True)):
        part = match_axes(*columns[at], fields.axes_at(at), label, _OUTPUT)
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
        parts.append(part)
    if len(leading) > 1:
        raise ValueError(f"The fields of {label} hold different numbers of trials. Pad with NaN.")
    outer = leading.pop()
    packed = fields.pack([part.reshape(math.prod(outer), -1).double() for part in parts])
    return packed.reshape(*outer, *packed.shape[1:])


def _arrange_array(data: Any, wanted: Axes, label: str) -> Any:
    names = names_of(data)
    if isinstance(data, Mapping) and len(data) == 1:
        return _arrange_array(next(iter(data.values())), wanted, label)
    is_matched = bool(wanted and wanted[-1].labels)
    if isinstance(data, Mapping) and not is_matched:
        raise TypeError(
            f"{label} is a dict of {names}, but the simulator's output has no names to match. Have "
            f"the simulator return a dict too, or pass {label} as an array."
        )
    if names is None and not axes_of(data):
        return data
    if names and not is_matched and (text := [n for n, c in columns_of(data) if is_text(c)]):
        raise TypeError(
            f"{label} has text or dates in {text}, and the simulator's output has no names to say "
            "which columns are data. Select those that it gives, and code categories as numbers."
        )
    values, axes = _Column.read(data, label)
    if names is not None and not is_matched:
        values = values[..., in_index_order(names)]
    if len(wanted) == 1 and len(wanted[0].labels or ()) > 1 and values.shape[1:] == (1,):
        values, axes = values[:, 0], axes[:1]  # a table of one column stands for a Series
    return match_axes(values, axes, wanted, label, _OUTPUT)


def _as_table(data: Any, fields: Fields) -> Any:
    """The data with the fields' names on their columns; None if they have no names at all."""
    names, axes = names_of(data), axes_of(data)
    if names is not None and None not in match_names(fields.names, names):
        return data
    for axis in axes:
        if axis.is_text and None not in match_names(fields.names, axis.labels or ()):
            labels = axis.labels or ()
            if hasattr(data, "iloc"):
                return {name: data.iloc[row] for row, name in enumerate(labels)}
            if isinstance(data, tuple):
                return dict(zip(labels, data, strict=True))
            return {name: data.isel({axis.name: row}) for row, name in enumerate(labels)}
    return None if names is None else data
