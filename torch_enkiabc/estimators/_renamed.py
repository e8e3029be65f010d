"""Subclasses may implement, and call, each hook by its former name with a leading underscore."""

from collections.abc import Callable
from typing import Any

from ..simulation._observation import Observation

_FORMER_NAMES = {
    "estimate_rows": "_estimate",
    "score_ensembles": "_score",
    "describe_options": "_options",
    "working_floats": "_working_floats",
}


def link_renamed_hooks(kind: type) -> None:
    """Make both names lead to the nearest definition of either."""
    for name, former in _FORMER_NAMES.items():
        own: Any = next((vars(c) for c in kind.__mro__ if name in vars(c) or former in vars(c)), {})
        if (name in own) == (former in own):
            continue
        found, missing = (own[name], former) if name in own else (own[former], name)
        if getattr(found, "__isabstractmethod__", False):
            continue
        if name == "estimate_rows":  # the former hook took the data as a tensor
            found = _converting(found, Observation if name in own else lambda data: data.values)
        setattr(kind, missing, found)


def _converting(hook: Callable[..., Any], convert: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda self, theta, observed: hook(self, theta, convert(observed))
