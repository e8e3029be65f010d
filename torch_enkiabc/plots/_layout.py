"""Show simulations as series over time, or as separate summaries."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._runtime._checks import choice
from ..simulation._labels import is_text
from ..simulation._summaries import summary_names
from ._inputs import as_array, as_labels

_MOST_SEPARATE = 9
_MOST_PANELS = 36


class Layout(NamedTuple):
    """One panel for each label. `times` is None where each panel holds a single summary."""

    labels: list[str]
    times: np.ndarray | None

    def by_panel(self, values: np.ndarray) -> np.ndarray:
        """From `(n, *event)` to `(panels, n, time)`; a single summary has one time."""
        return np.moveaxis(values.reshape(len(values), -1, len(self.labels)), 2, 0)


def choose_layout(
    event: Sequence[int],
    kind: str | None,
    times: Any,
    names: Sequence[str] | None,
    columns: Sequence[str] | None = None,
) -> Layout:
    """`columns` are the output's own names, which serve if they suit the kind of plot."""
    size = int(np.prod(event))
    is_series = kind == "series" or times is not None
    if names is None and columns and len(columns) == (size // event[0] if is_series else event[-1]):
        names = columns
    if kind is None:
        is_named = names is not None and not isinstance(names, str) and len(names) == size
        is_series = times is not None or (size > _MOST_SEPARATE and not is_named)
        kind = "series" if is_series else "summaries"
    if choice(kind, "kind", ("series", "summaries")) == "summaries":
        layout = Layout(
            summary_names(event, "value" if names is None and size == 1 else names), None
        )
    else:
        width = size // event[0]
        defaults = ["value"] if width == 1 else [f"column {index}" for index in range(width)]
        steps = np.arange(event[0]) if times is None else _as_times(times)
        if steps.shape != (event[0],):
            raise ValueError(f"times must have shape ({event[0]},), not {steps.shape}.")
        layout = Layout(as_labels(names, defaults, "names"), steps)
    if len(layout.labels) > _MOST_PANELS:
        raise ValueError(
            f"Summaries of shape {tuple(event)} would need {len(layout.labels)} panels. Pass a "
            f"summary that returns at most {_MOST_PANELS} columns."
        )
    return layout


def _as_times(times: Any) -> np.ndarray:
    if not is_text(times):
        return as_array(times, "times")
    try:
        return np.asarray(times).astype("datetime64[ms]")
    except (TypeError, ValueError) as error:
        raise TypeError(f"times must be numbers, or dates such as 2024-03-01: {error}") from error
