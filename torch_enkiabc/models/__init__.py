"""Ready problems. Each function returns a `Task`."""

from ._g_and_k import g_and_k
from ._gaussian import gaussian
from ._lotka_volterra import lotka_volterra
from ._ma2 import ma2
from ._ricker import ricker
from ._sir import sir
from ._task import Task

__all__ = ["Task", "g_and_k", "gaussian", "lotka_volterra", "ma2", "ricker", "sir"]
