"""Ensemble Kalman mathematics on tensors."""

from ._inversion import Inversion, ienki

__all__ = ["Inversion", "ienki"]
