"""The regression and its parts, against the functions that made the data."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import LogNormal, MultivariateNormal, Normal

from tests.emulation.toys import training_of
from torch_enkiabc.emulation.families._curve import Curve
from torch_enkiabc.emulation.families._dictionary import Dictionary
from torch_enkiabc.emulation.families._grid import Grid, Interval
from torch_enkiabc.emulation.families._regression import Regression
from torch_enkiabc.emulation.families._ridge import SparseRidge, Terms


def divergence(truth, theta, family=None):
    """The fit's Kullback-Leibler divergence from the truth, on fresh simulations, and the fit."""
    torch.manual_seed(1)
    theta = theta.double()
    x, half = truth(theta).sample(), len(theta) // 2
    fit = (family or Regression()).fit(training_of(theta[:half], x[:half]))
    exact = truth(theta[half:]).log_prob(x[half:]).reshape(half, -1).sum(1)
    return float((exact - fit.log_prob(theta[half:], x[half:])).mean()), fit


def box(size, width):
    return 4 * torch.rand(size, width, generator=torch.Generator().manual_seed(0)) - 2


def correlated(theta):
    rho = 0.8 * theta[:, 0].tanh()
    covariance = torch.eye(2) + rho[:, None, None] * (1 - torch.eye(2))
    return MultivariateNormal(theta, covariance)


@pytest.mark.parametrize(
    "truth",
    [
        lambda t: Normal(t[:, :1] * t[:, 1:] + t[:, :1] ** 3, 0.01),
        lambda t: Normal(t.abs(), 0.1),
        lambda t: Normal(t[:, :1], t[:, 1:].exp()),
        lambda t: LogNormal(2 * t, 0.5),
        correlated,
    ],
    ids=["polynomial", "kink", "changing spread", "needs a logarithm", "changing correlation"],
)
def test_it_learns(truth):
    assert abs(divergence(truth, box(2000, 2))[0]) < 0.06


def test_a_line_needs_few_of_the_terms():
    loss, fit = divergence(lambda t: Normal(t, 1.0), box(2000, 6))
    assert loss < 0.03
    assert int(fit.margins.location.any(1).sum()) < 40  # of 300


def test_a_learnt_curve_follows_what_polynomials_cannot_and_declines_a_line():
    def truth(theta):
        size, middle, rate, time = theta.T[..., None]
        return Normal((3 + size) * (rate.exp() * (time - middle)).sigmoid(), 0.05)

    theta = box(6000, 4)
    loss, fit = divergence(truth, theta, Curve())
    assert loss < 0.15 and loss < divergence(truth, theta)[0] / 4
    same = theta[:1].double().expand(4000, -1)
    assert abs(fit.sample(same).mean() - truth(same[:1]).mean) < 0.05
    assert Curve().fit(training_of(theta, Normal(theta[:, :1], 1.0).sample())) is None


def test_the_ridge_nears_weighted_least_squares_and_its_leverage():
    torch.manual_seed(0)
    theta, weights = torch.randn(50, 2).double(), 1e4 * torch.randn(50, 3).double().exp()
    targets = theta @ torch.randn(2, 3).double() + 1 + torch.randn(50, 3) / weights.sqrt()
    terms = Terms.of(Dictionary.of(theta, 20), theta)
    ridge = SparseRidge(terms, 3)
    ridge.solve(weights, weights * targets, 4)
    for at, root in enumerate(weights.sqrt().T):
        design = terms.values[:, :3] * root[:, None]
        hat = design @ design.pinverse()
        torch.testing.assert_close(
            ridge.fitted[:, at], hat @ (root * targets[:, at]) / root, atol=1e-3, rtol=0
        )
        torch.testing.assert_close(
            ridge.leverage(weights)[:, at], hat.diag().clamp(max=0.9), atol=0.01, rtol=0
        )


@given(st.integers(1, 60))
def test_a_shorter_dictionary_gives_the_same_leading_terms(size):
    theta = box(200, 3).double()
    whole = Dictionary.of(theta, 80)
    torch.testing.assert_close(whole.leading(size)(theta)[:, :size], whole(theta)[:, :size])


@given(st.floats(-15, 15), st.floats(0.03, 1e4))
def test_the_mass_of_an_interval_matches_scipy(lower, width):
    near, far = min(lower + width, -lower), min(lower, -lower - width)
    exact = stats.norm.logcdf(near) + math.log(
        -math.expm1(stats.norm.logcdf(far) - stats.norm.logcdf(near))
    )
    found = Interval(*torch.tensor([lower, lower + width, 0.0], dtype=torch.float64)).log_normal()
    assert float(found) == pytest.approx(exact, rel=1e-6 if near > -10 else 0.01, abs=1e-9)


def test_a_grid_tells_counts_shares_and_limits_from_continuous_values():
    torch.manual_seed(0)
    values = torch.randn(500).double()
    counts = torch.poisson(values.exp())
    grid = Grid.of(torch.stack([values, counts, counts / 20, values.clamp(min=-1)], 1))
    assert grid.step.tolist() == pytest.approx([0, 1, 0.05, 0])
    assert grid.low.tolist() == [-math.inf, 0, 0, -1]
