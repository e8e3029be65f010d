"""Bayesian inference for stochastic simulators by ensemble Kalman inversion."""

from importlib import import_module
from typing import Any

from ._version import __version__ as __version__

_HOMES = {
    "Estimate": "estimators._base",
    "LikelihoodEstimator": "estimators._base",
    "IEnKIABC": "estimators._ienki",
    "ABC": "estimators._abc",
    "SyntheticLikelihood": "estimators._synthetic",
    "RareEventABC": "estimators._rare_event",
    "LocalKalmanABC": "estimators._local",
    "ParticleFilter": "estimators._particle_filter",
    "EnsembleKalmanFilter": "estimators._kalman_filter",
    "compare_estimators": "estimators._comparison",
    "Simulator": "simulation._simulator",
    "ReactionNetwork": "simulation._network",
    "StateSpaceModel": "simulation._state_space",
    "ienki": "kalman",
    "sample_posterior": "sampling._posterior",
    "PseudoMarginalKernel": "sampling._kernel",
    "PosteriorRun": "sampling._run",
    "ConvergenceWarning": "sampling._advice",
    "tune": "sampling._tuning",
    "check_observation": "sampling._observation_check",
    "Tuning": "sampling._tuning",
    "Comparison": "estimators._comparison",
    "ParameterInversion": "sampling._inversion",
    "ObservationCheck": "sampling._observation_check",
    "ObservationWarning": "sampling._observation_check",
    "Inversion": "kalman",
    "Trajectory": "estimators._ienki",
    "invert_parameters": "sampling._inversion",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
