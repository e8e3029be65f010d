"""Pickling for objects that hold a simulator."""

import copy
import io
import pickle
from typing import Any, NamedTuple, Self

import cloudpickle

# Where the classes in a pickle of version 1 are now.
_MOVED_MODULES = {
    "torch_enkiabc.sampling._prior": "torch_enkiabc.simulation._prior",
    "torch_enkiabc.sampling._scipy": "torch_enkiabc.simulation._scipy",
    "torch_enkiabc.simulation._network": "torch_enkiabc.simulation.networks._network",
    "torch_enkiabc.simulation._reactions": "torch_enkiabc.simulation.networks._reactions",
}
_MOVED_NAMES = {
    ("torch_enkiabc_sbi._draws", "Settings"): ("torch_enkiabc_sbi._draws", "DrawOptions"),
    ("torch_enkiabc_sbi._starts", "Simulations"): (__name__, "_Pair"),
}


class _Pair(NamedTuple):
    theta: Any
    x: Any


class _Unpickler(pickle.Unpickler):
    """Runs only inside the caller's own `pickle.load`."""

    def find_class(self, module: str, name: str) -> Any:
        moved = _MOVED_NAMES.get((module, name), (_MOVED_MODULES.get(module, module), name))
        return super().find_class(*moved)


class PicklesClosures:
    """Lets `pickle` take lambdas and closures, such as what sbi's `process_simulator` returns."""

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 2, "attributes": cloudpickle.dumps(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_Unpickler(io.BytesIO(state["attributes"])).load())

    # A copy must not go through pickling, which would leave a simulator's executor behind.
    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = memo[id(self)] = object.__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone
