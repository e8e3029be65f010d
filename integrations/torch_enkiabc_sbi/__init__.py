"""Emulated and simulated likelihoods in sbi's workflows. Importing this changes nothing in sbi."""

from importlib.util import find_spec

if find_spec("sbi") is None:
    raise ImportError("torch_enkiabc_sbi needs sbi: install torch-enkiabc with the 'sbi' extra.")

from torch_enkiabc.extend import NoisyLikelihoodWarning

from ._emulator_density import EmulatorDensity
from ._emulator_inference import EmulatorInference
from ._inference import PseudoMarginalInference
from ._neural import NeuralLikelihood
from ._posterior import PseudoMarginalPosterior
from ._potential import SimulatorDensity, SimulatorPotential
from ._register import register

__all__ = [
    "EmulatorDensity",
    "EmulatorInference",
    "NeuralLikelihood",
    "NoisyLikelihoodWarning",
    "PseudoMarginalInference",
    "PseudoMarginalPosterior",
    "SimulatorDensity",
    "SimulatorPotential",
    "register",
]
