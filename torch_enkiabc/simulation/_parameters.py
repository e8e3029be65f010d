"""Parameters by name: read θ from a table, and hand it to a simulator that wants names."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import torch

from ._labels import axes_of, match_names, names_of, split_element
from ._tables import read_unmatched, select_columns

# What an array raises when it is used as a dict.
_NOT_A_DICT = (IndexError, TypeError, AttributeError)


def group_names(names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    """From ("a", "w[0]", "w[1]") to {"a": (), "w": (2,)}."""
    return {name: shape for name, (shape, _) in _lay_out(tuple(names)).items()}


@lru_cache(maxsize=64)
def _lay_out(names: tuple[str, ...]) -> dict[str, tuple[tuple[int, ...], list[int]]]:
    """Each parameter's shape, and where its elements stand among `names`, in whatever order."""
    elements: dict[str, list[tuple[tuple[int, ...], int]]] = {}
    for at, name in enumerate(names):
        stem, index = split_element(name)
        elements.setdefault(stem, []).append((index, at))
    layout = {}
    for stem, found in elements.items():
        indices, places = zip(*sorted(found), strict=True)
        shape = tuple(last + 1 for last in indices[-1])
        if math.prod(shape) != len(indices) or tuple(product(*map(range, shape))) != indices:
            return {name: ((), [at]) for at, name in enumerate(names)}
        layout[stem] = shape, list(places)
    return layout


def are_given(names: Sequence[str]) -> bool:
    """False for the names that an unnamed prior gets."""
    return tuple(names) != tuple(f"theta[{index}]" for index in range(len(names)))


def arrange_theta(theta: Any, names: Sequence[str] | None, label: str = "theta") -> Any:
    """A dict or a table as `(..., parameters)` in the order of `names`; others as is.

    Example:
        >>> arrange_theta({"b": 2.0, "a": 1.0}, names=["a", "b"]).tolist()
        [1.0, 2.0]
    """
    if (given := names_of(theta)) is None:
        # An xarray may name the parameters along any of its dimensions.
        for axis in axes_of(theta) if names and hasattr(theta, "isel") else ():
            if None not in match_names(names or (), labels := axis.labels or ()):
                table = {name: theta.isel({axis.name: at}) for at, name in enumerate(labels)}
                return arrange_theta(table, names, label)
        return theta
    if names is None or not (are_given(names) or set(names) <= set(given)):
        if isinstance(theta, Mapping):
            raise TypeError(
                f"{label} is a dict, but the parameters have no names to match. Pass an array, or "
                "name them: give the prior as a dict, or pass Simulator(fn, names=...)."
            )
        return read_unmatched(theta, label)
    layout = _lay_out(tuple(names))
    if None not in match_names(names, given):
        layout = {name: ((), [at]) for at, name in enumerate(names)}
    columns: dict[int, torch.Tensor] = {}
    parts = select_columns(theta, list(layout), label, "the prior")
    for (name, (shape, places)), part in zip(layout.items(), parts, strict=True):
        if part.shape[part.ndim - len(shape) :] != shape:
            raise ValueError(
                f"{label}[{name!r}] must end in shape {shape}, not {tuple(part.shape)}."
            )
        flat = part.reshape(*part.shape[: part.ndim - len(shape)], -1)
        columns.update(zip(places, flat.unbind(-1), strict=True))
    return torch.stack(torch.broadcast_tensors(*(columns[at] for at in sorted(columns))), -1)


class Naming(NamedTuple):
    """How a function gets its named parameters."""

    names: tuple[str, ...]
    keywords: tuple[str, ...] | None  # its argument for each; None if it takes one argument
    withheld: tuple[str, ...] = ()  # it is called as if these were not there

    @classmethod
    def of(
        cls, fn: Callable[..., Any], names: Sequence[str], spare: Sequence[str] = ()
    ) -> "Naming":
        """A function that takes its parameters by name need not take those that are `spare`."""
        groups = list(group_names(names))
        arguments, required, takes_any = _read_signature(fn)
        lacks = [
            name for name in names if match_names([split_element(name)[0]], arguments) == [None]
        ]
        if lacks and len(lacks) < len(names) and set(lacks) <= set(spare) and not takes_any:
            own = cls.of(fn, [name for name in names if name not in lacks])
            return cls(tuple(names), own.keywords, tuple(lacks))
        found = match_names(groups, arguments)
        # A lone parameter that shares the argument's name still comes as (n, parameters).
        is_lone = len(groups) == 1 and arguments[:1] == found and not _is_keyword_only(fn)
        keywords = tuple(match or name for match, name in zip(found, groups, strict=True))
        fits = (None not in found or takes_any) and set(required) <= set(keywords)
        if fits and not is_lone and not (takes_any and arguments[:1] == ["*"]):
            return cls(tuple(names), keywords)
        require_one_argument(fn, f"the prior names {groups}")
        return cls(tuple(names), None)

    def split(self, theta: Any) -> dict[str, Any]:
        """Each parameter of `(..., parameters)`, in its own shape."""
        values = {}
        for name, (shape, places) in _lay_out(self.names).items():
            span = range(places[0], places[-1] + 1)
            part = theta[..., span.start : span.stop] if places == [*span] else theta[..., places]
            values[name] = part.reshape((*theta.shape[:-1], *shape))[()]
        return values

    def adapt(self, fn: Callable[..., Any]) -> Callable[[Any], Any]:
        """A function of θ as an array. Nothing in a signature shows that it wants a dict."""
        if self.withheld:
            kept = [at for at, name in enumerate(self.names) if name not in self.withheld]
            own = Naming(tuple(self.names[at] for at in kept), self.keywords).adapt(fn)
            return lambda theta: own(theta[..., kept])
        wants_dict = False

        def call(theta: Any) -> Any:
            nonlocal wants_dict
            if self.keywords is not None:
                return fn(**dict(zip(self.keywords, self.split(theta).values(), strict=True)))
            if wants_dict:
                return fn(self.split(theta))
            try:
                return fn(theta)
            except _NOT_A_DICT as first:
                try:
                    output = fn(self.split(theta))
                except Exception as second:
                    if isinstance(second, KeyError) and not isinstance(second.args[0], str):
                        raise first from None
                    if isinstance(second, _NOT_A_DICT):
                        first.add_note(f"With a dict of the parameters, it raised {second!r}.")
                        raise first from None
                    second.add_note(f"It got a dict of {list(group_names(self.names))}.")
                    raise
            wants_dict = True
            return output

        return call


def require_one_argument(fn: Callable[..., Any], finding: str) -> None:
    if len(required := _read_signature(fn)[1]) > 1:
        raise TypeError(
            f"The simulator takes the arguments {required}, but {finding}. Give the prior as a "
            "dict with those keys, or have the simulator take one array of all parameters. Pass "
            "what was set in each trial, such as a dose, as conditions=, and fix any other "
            "arguments with functools.partial."
        )


def _parameters(fn: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(fn.forward if isinstance(fn, torch.nn.Module) else fn)
    except (TypeError, ValueError):  # compiled functions may have no signature
        return []
    return [parameter for name, parameter in signature.parameters.items() if name != "rng"]


def _is_keyword_only(fn: Callable[..., Any]) -> bool:
    return all(parameter.kind == parameter.KEYWORD_ONLY for parameter in _parameters(fn))


def _read_signature(fn: Callable[..., Any]) -> tuple[list[str], list[str], bool]:
    """The arguments ("*" for `*args`), those without a default, and whether it has `**kwargs`."""
    every = _parameters(fn)
    own = [p for p in every if p.kind != p.VAR_KEYWORD]
    required = [p.name for p in own if p.default is p.empty and p.kind != p.VAR_POSITIONAL]
    arguments = ["*" if p.kind == p.VAR_POSITIONAL else p.name for p in own]
    return arguments, required, len(own) < len(every)
