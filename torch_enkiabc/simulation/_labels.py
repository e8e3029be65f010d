"""Read the labels of tables and arrays, and match them. No table library is imported.

A table is a dict, a pandas or polars DataFrame, a pandas Series with text labels, an Arrow table,
an xarray Dataset, a NumPy record array, or a named tuple of numbers.
"""

import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._runtime._checks import shortlist
from .._runtime._warn import warn

# Columns that say when or which, and are dropped without a word if the simulator lacks them.
_INDEX_NAME = re.compile(
    r"(time|date|second|minute|hour|day|week|month|year|step)s?|time[_ ]\(?\w{1,5}\)?"
    r"|t|index|id|trial|unnamed: \d+"
)
_ELEMENT = re.compile(r"(.+)\[(\d+(?:,\d+)*)\]")


class Axis(NamedTuple):
    """One dimension of an array, such as the rows of a table."""

    name: str | None = None
    labels: tuple[str, ...] | None = None
    is_text: bool = False  # numbers and dates may merely count the rows, but text identifies them
    is_output: bool = False  # the labels are a column of values too, such as "day"

    @classmethod
    def of(cls, values: Iterable[Any], name: Any = None) -> "Axis":
        array = np.asarray(values, None if hasattr(values, "__array__") else object)
        items = list(array) if array.dtype.kind in "mM" else array.tolist()
        parts = [part for item in items for part in (item if type(item) is tuple else (item,))]
        is_text = any(isinstance(part, str) and not _is_number(part) for part in parts)
        return cls(None if name is None else str(name), tuple(map(_as_label, items)), is_text)


Axes = tuple[Axis, ...]  # empty if no dimension has a name or labels


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _as_label(item: Any) -> str:
    """Equal for 1 and 1.0, for a float32 and its float64, and for dates of any type."""
    if isinstance(item, tuple | list):
        return ", ".join(map(_as_label, item))
    if isinstance(item, numbers.Real):
        return str(int(float(item))) if float(item).is_integer() else f"{float(item):.7g}"
    if isinstance(item, np.datetime64):
        return str(np.datetime_as_string(item, "auto"))
    return item.isoformat().removesuffix("T00:00:00") if hasattr(item, "isoformat") else str(item)


def is_index_name(name: str) -> bool:
    return _INDEX_NAME.fullmatch(name.strip().lower()) is not None


def split_element(name: str) -> tuple[str, tuple[int, ...]]:
    """From "w[0,1]" to ("w", (0, 1)), and from "a" to ("a", ())."""
    match = _ELEMENT.fullmatch(name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else (name, ())


def in_index_order(names: Sequence[str]) -> list[int]:
    """Positions in `names`, with the elements of each vector, such as w[1] and w[0], sorted."""
    places: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        places.setdefault(split_element(name)[0], []).append(at)
    order = list(range(len(names)))
    for group in places.values():
        ranked = sorted(group, key=lambda at: split_element(names[at])[1])
        for place, at in zip(group, ranked, strict=True):
            order[place] = at
    return order


def names_of(value: Any) -> list[str] | None:
    """The keys of a dict, or the labels of a table's columns if they are text."""
    if isinstance(value, Tensor | list | float):
        return None
    if isinstance(value, np.ndarray | np.void):
        return None if value.dtype.names is None else list(value.dtype.names)
    if isinstance(value, Mapping):
        return [str(key) for key in value]
    if isinstance(value, tuple):
        are_numbers = hasattr(value, "_fields") and all(map(_is_scalar, value))
        return list(value._fields) if are_numbers else None  # type: ignore[attr-defined]
    if hasattr(value, "iloc"):
        keys = list(value.keys())
    elif hasattr(value, "collect_schema"):
        keys = list(value.collect_schema())
    else:
        keys = list(getattr(value, "column_names", ()))
    return keys if keys and all(isinstance(key, str) for key in keys) else None


def _is_scalar(item: Any) -> bool:
    return isinstance(item, numbers.Real) or getattr(item, "ndim", None) == 0


def columns_of(table: Any) -> list[tuple[str, Any]]:
    """Each name that `names_of` gives, with its column as the table holds it."""
    if isinstance(table, Mapping) or hasattr(table, "iloc"):
        return [(str(key), item) for key, item in table.items()]
    if isinstance(table, tuple):
        return list(zip(names_of(table) or (), table, strict=True))
    if hasattr(table, "collect_schema") and hasattr(table, "collect"):  # a lazy frame
        table = table.collect()
    return [(name, table[name]) for name in names_of(table) or ()]


def axes_of(value: Any) -> Axes:
    """Of a pandas object, an xarray DataArray, or a named tuple."""
    if isinstance(value, Tensor | np.ndarray | list | float | Mapping):
        return ()
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        rest = getattr(value[0], "ndim", None)
        return (Axis.of(value._fields), *[Axis()] * (np.ndim(value[0]) if rest is None else rest))
    if hasattr(value, "iloc"):
        axes = tuple(map(_read_index, value.axes))
        return axes if any(axis.labels for axis in axes) else ()
    if hasattr(value, "dims") and hasattr(value, "coords"):
        return tuple(
            Axis.of(value[name].values, name) if name in value.coords else Axis(str(name))
            for name in value.dims
        )
    return ()


def _read_index(index: Any) -> Axis:
    """pandas numbers the rows of a table that was given no labels."""
    is_count = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return Axis() if is_count and index.name is None else Axis.of(index, index.name)


def has_labels(value: Any) -> bool:
    """Whether there is anything to match, on any axis."""
    return type(value) is not Tensor and (names_of(value) is not None or bool(axes_of(value)))


def match_names(wanted: Sequence[str], given: Sequence[str]) -> list[str | None]:
    """The given name for each wanted one. Letter case and outer spaces count only to break ties."""
    counts, exact = Counter(given), set(wanted)
    folded: dict[str, list[str]] = {}
    for name in given:
        folded.setdefault(name.strip().casefold(), []).append(name)

    def find(name: str) -> str | None:
        if counts[name] == 1:
            return name
        alike = folded.get(name.strip().casefold(), [])
        return alike[0] if len(alike) == 1 and alike[0] not in exact else None

    return [find(name) for name in wanted]


def locate(wanted: Axis, given: Axis) -> list[int | None]:
    """Where each wanted label stands among the given. A repeated label keeps its rows' order."""
    own, labels = wanted.labels or (), given.labels or ()
    places: dict[str, list[int]] = {}
    for at in reversed(range(len(labels))):
        places.setdefault(labels[at], []).append(at)
    distinct = list(dict.fromkeys(own))
    spelling = dict(zip(distinct, match_names(distinct, list(places)), strict=True))
    return [left.pop() if (left := places.get(spelling[each] or each)) else None for each in own]


def permutation(wanted: Axis, given: Axis) -> list[int] | None:
    """The order that gives the wanted labels, if the two have the same."""
    if not wanted.labels or not given.labels or len(wanted.labels) != len(given.labels):
        return None
    if wanted.labels == given.labels:
        return list(range(len(given.labels)))
    order = [at for at in locate(wanted, given) if at is not None]
    return order if len(order) == len(given.labels) else None


def match_axes(values: Tensor, given: Axes, wanted: Axes, label: str, owner: str) -> Tensor:
    """`values` with the wanted axes last, and each in the wanted order."""
    places = [_find_axis(axis, given, at - len(wanted)) for at, axis in enumerate(wanted)]
    for axis, place in zip(wanted, places, strict=True):
        if place is not None and places.count(place) == 1:
            values = _match_labels(values, place, given[place], axis, label, owner)
    found = [place for place in places if place is not None]
    if len(set(found)) == len(wanted) > 0:
        return values.movedim(found, list(range(-len(wanted), 0)))
    return values


def _find_axis(axis: Axis, given: Axes, usual: int) -> int | None:
    """By its name, else by its labels, else by its place from the end."""
    named = [at for at, each in enumerate(given) if axis.name and each.name == axis.name]
    alike = [at for at, each in enumerate(given) if permutation(axis, each) is not None]
    for candidates in (named, alike):
        if len(candidates) == 1:
            return candidates[0]
    return len(given) + usual if len(given) + usual >= 0 else None


def _match_labels(
    values: Tensor, dim: int, given: Axis, wanted: Axis, label: str, owner: str
) -> Tensor:
    if not wanted.labels or not given.labels or wanted.labels == given.labels:
        return values
    found = locate(wanted, given)
    missing = [name for name, at in zip(wanted.labels, found, strict=True) if at is None]
    unused = [given.labels[at] for at in sorted(set(range(len(given.labels))) - set(found))]
    if wanted.is_output and (missing or unused):
        return values
    if missing and unused:
        finding = (
            f"{label} has rows labelled {shortlist(unused)}, where {owner} has "
            f"{shortlist(missing)}."
        )
        is_unrelated = len(missing) == len(found)
        if len(missing) != len(unused) or (wanted.is_text and not is_unrelated):
            raise ValueError(f"{finding} Give both the same labels, or pass a plain array.")
        if not is_unrelated or (wanted.is_text and given.is_text):
            warn(f"{finding} The rows are taken in the order they stand.")
        return values
    if unused:
        message = f"{label} has the rows {shortlist(unused)}, which {owner} lacks."
        warn(f"{message} They are left out.")
    if missing:
        message = f"{label} lacks the rows {shortlist(missing)}, which {owner} has."
        warn(f"{message} They count as missing values.")
        values = torch.cat([values, torch.full_like(values.narrow(dim, 0, 1), torch.nan)], dim)
    order = [len(given.labels) if at is None else at for at in found]
    return values.index_select(dim, torch.tensor(order, device=values.device))


def is_text(column: Any) -> bool:
    """Whether it holds one word or date for each row, and so may label them."""
    if isinstance(column, Tensor) or _is_scalar(column) or isinstance(column, str):
        return False
    try:
        array = np.asarray(column)
    except (TypeError, ValueError, RuntimeError):
        return False
    if array.ndim != 1 or array.dtype.kind not in "OUSM" or not len(array):
        return False
    return array.dtype.kind == "M" or hasattr(array[0], "isoformat") or Axis.of(array).is_text


def align_rows(value: Any, like: Any, label: str, owner: str) -> Any:
    """`value`, with its rows in the order of `like`'s, if both label them.

    The labels are an index, or a column that both have and that holds text or has a name like "id".

    Example:
        >>> align_rows({"id": [2, 1], "y": [0.2, 0.1]}, {"id": [1, 2]}, "x", "theta")
        {'id': [1, 2], 'y': [0.1, 0.2]}
    """
    if not (has_labels(value) and has_labels(like)):
        return value
    (index, keys), (own_index, own_keys) = _row_keys(like), _row_keys(value)
    pairs = [(key, own_keys[name]) for name, key in keys.items() if name in own_keys]
    for wanted, given in [*pairs, (index, own_index)]:
        if (order := permutation(wanted, given)) is not None:
            return _take_rows(value, order)
    size = len(index.labels or own_index.labels or ())
    if index.is_text and own_index.is_text and len(own_index.labels or ()) == size:
        match_axes(torch.zeros(size), (own_index,), (index,), label, owner)  # says what differs
    if hasattr(value, "iloc") and hasattr(like, "iloc") and len(value) == len(like):
        count = Axis.of(range(size))
        order = permutation(*(each if each.labels else count for each in (index, own_index)))
        if order is not None and order != sorted(order):
            warn(
                f"The index of {label} is in another order than that of {owner}, so their rows are "
                "matched by it. To match them by position, call reset_index(drop=True) on both."
            )
            return _take_rows(value, order)
    return value


def _row_keys(value: Any) -> tuple[Axis, dict[str, Axis]]:
    """The index, and each column that tells the rows apart."""
    columns = columns_of(value) if names_of(value) and getattr(value, "ndim", 2) != 0 else []
    sources = [column for _, column in columns] if isinstance(value, Mapping) else [value]
    index = next((axes[0] for each in sources if (axes := axes_of(each))), Axis())
    keys = [
        Axis.of(column, name)
        for name, column in columns
        if is_text(column) or (is_index_name(name) and np.ndim(column) == 1)
    ]
    return index, {
        key.name: key
        for key in (*keys, index)
        if key.name and key.labels and len(set(key.labels)) == len(key.labels)
    }


def _take_rows(value: Any, order: list[int]) -> Any:
    if order == sorted(order):
        return value
    if isinstance(value, Mapping):
        return {name: _take_rows(column, order) for name, column in value.items()}
    if isinstance(value, list | tuple):
        return [value[at] for at in order]
    if hasattr(value, "iloc"):
        return value.iloc[order]
    if hasattr(value, "collect"):
        value = value.collect()
    return value.take(order) if hasattr(value, "column_names") else value[order]
