"""Simulators as observed sites of Pyro models."""

from torch_enkiabc.extend import NoisyLikelihoodWarning

from ._kernel import PseudoMarginalMH
from ._sampling import ModelRun, sample_model
from ._site import SimulatorLikelihood

__all__ = [
    "ModelRun",
    "NoisyLikelihoodWarning",
    "PseudoMarginalMH",
    "SimulatorLikelihood",
    "sample_model",
]
