"""Pickling for objects that hold a simulator."""

import copy
import pickle
from typing import Any, Self

import cloudpickle


class PicklesClosures:
    """Lets `pickle` take lambdas and closures, such as what sbi's `process_simulator` returns."""

    def __getstate__(self) -> dict[str, Any]:
        return {"version": 1, "attributes": cloudpickle.dumps(vars(self))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(pickle.loads(state["attributes"]))

    # A copy must not go through pickling, which would leave a simulator's executor behind.
    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = memo[id(self)] = object.__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone
