"""Ready problems. Each function returns a `Task`."""

from ._gaussian import gaussian
from ._lotka_volterra import lotka_volterra
from ._ma2 import ma2
from ._task import Task

__all__ = ["Task", "gaussian", "lotka_volterra", "ma2"]
