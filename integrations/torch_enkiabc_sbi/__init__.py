"""Simulated likelihoods in sbi's workflows. Importing this package changes nothing in sbi."""

from importlib.util import find_spec

if find_spec("sbi") is None:
    raise ImportError("torch_enkiabc_sbi needs sbi: install torch-enkiabc with the 'sbi' extra.")

from torch_enkiabc.extend import NoisyLikelihoodWarning

from ._inference import PseudoMarginalInference, register
from ._neural import NeuralLikelihood
from ._posterior import PseudoMarginalPosterior
from ._potential import SimulatorDensity, SimulatorPotential

__all__ = [
    "NeuralLikelihood",
    "NoisyLikelihoodWarning",
    "PseudoMarginalInference",
    "PseudoMarginalPosterior",
    "SimulatorDensity",
    "SimulatorPotential",
    "register",
]
