"""Plots of results. Each function returns a matplotlib `Figure`, and needs the `plot` extra."""

from ._pairs import plot_pairs
from ._trace import plot_trace

__all__ = ["plot_pairs", "plot_trace"]
