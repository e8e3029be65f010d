"""Subclasses that were written for the hooks' former names keep working."""

import math

import pytest
import torch

from torch_enkiabc import ABC, compare_estimators
from torch_enkiabc.estimators._ensemble import EnsembleEstimator, Score, marginalise
from torch_enkiabc.kalman._moments import moments


class IndependentGaussians(EnsembleEstimator):
    def _score(self, ensembles):
        def score(part, columns):
            fit = moments(part.members, part.valid)
            variance = fit.anomalies.square().sum(1, keepdim=True) / fit.dof
            distance = (part.observed[:, None] - fit.mean).square() / variance
            return Score(-0.5 * (distance + (2 * math.pi * variance).log()).sum((1, 2)))

        return marginalise(score, ensembles)

    def _options(self):
        return super()._options() | {"mine": 1}


def simulator(theta):
    return theta + torch.randn_like(theta)


def test_score_and_options():
    estimator = IndependentGaussians(simulator, num_simulations=10_000)
    value = estimator.log_likelihood([0.0, 0.0], [0.0, math.nan], seed=0)
    assert value == pytest.approx(-0.5 * math.log(2 * math.pi), abs=0.05)
    assert repr(estimator) == "IndependentGaussians(num_simulations=10000, mine=1)"
    assert compare_estimators([estimator], [0.0], seed=0).best is estimator


def test_estimate_that_calls_its_parent_from_a_mixin():
    class Shifted:
        def _estimate(self, theta, observed):
            return super()._estimate(theta, observed + 1)

    class Mine(Shifted, ABC):
        pass

    mine, plain = (kind(simulator, epsilon=1.0) for kind in (Mine, ABC))
    assert mine([0.0], [1.0], seed=0) == plain([0.0], [2.0], seed=0)
