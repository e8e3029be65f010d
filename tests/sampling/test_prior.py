import math

import pyro.distributions as pyro_distributions
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sbi.utils import BoxUniform, MultipleIndependent, process_prior
from scipy import stats
from torch import distributions as d

from torch_enkiabc.simulation._prior import as_prior

one = torch.ones(1)
log_uniform = d.TransformedDistribution(d.Uniform(-2.0, 1.0), d.ExpTransform())

# Each prior for one parameter, with SciPy's version of it.
SCALARS = {
    "normal": (d.Normal(1.0, 2.0), stats.norm(1, 2)),
    "log-normal": (d.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    "half-normal": (d.HalfNormal(2.0), stats.halfnorm(scale=2)),
    "log-uniform": (log_uniform, stats.loguniform(math.exp(-2), math.e)),
    "independent": (
        d.Independent(log_uniform.expand((1,)), 1),
        stats.loguniform(math.exp(-2), math.e),
    ),
    "pyro": (pyro_distributions.Beta(2.0, 3.0).expand((1,)).to_event(1), stats.beta(2, 3)),
    "sbi": (BoxUniform(-one, 2 * one), stats.uniform(-1, 3)),
    "sbi wrapped": (process_prior(d.Gamma(3 * one, one))[0], stats.gamma(3)),
    "scipy below": (stats.gamma(3, loc=1), stats.gamma(3, loc=1)),
    "scipy above": (stats.weibull_max(2), stats.weibull_max(2)),
    "scipy new": (stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
    "mixture": (
        d.MixtureSameFamily(d.Categorical(torch.ones(2)), d.Gamma(torch.full((2,), 3.0), 1.0)),
        stats.gamma(3),
    ),
}


@pytest.mark.parametrize(("given_prior", "exact"), SCALARS.values(), ids=SCALARS)
def test_density_in_unconstrained_space_has_the_priors_mass_and_mean(given_prior, exact):
    prior = as_prior(given_prior)
    z = torch.linspace(-25, 25, 10_001, dtype=torch.float64)
    theta, log_density = prior.locate(z[:, None])
    assert torch.trapezoid(log_density.exp(), z) == pytest.approx(1, abs=1e-4)
    assert torch.trapezoid(log_density.exp() * theta[:, 0], z) == pytest.approx(exact.mean(), 1e-4)
    torch.manual_seed(0)
    draws = prior.sample(500)
    assert stats.kstest(draws[:, 0], exact.cdf).pvalue > 1e-3
    assert prior.log_prob(draws).numpy() == pytest.approx(exact.logpdf(draws[:, 0]), abs=1e-4)


MIXED = as_prior(
    {
        "a": log_uniform,
        "b": MultipleIndependent([d.Gamma(one, one), d.Beta(2 * one, 2 * one)]),
        "c": stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]),
        "d": stats.dirichlet([1, 2, 3]),
        "e": d.Normal(torch.zeros(2, 2), 1.0),
        "f": stats.uniform([0, 5], [1, 2]),
    }
)


def test_names_follow_keys_and_shapes():
    assert MIXED.names[:4] == ("a", "b[0]", "b[1]", "c[0]")
    assert MIXED.names[8:] == ("e[0,0]", "e[0,1]", "e[1,0]", "e[1,1]", "f[0]", "f[1]")
    assert (MIXED.size, MIXED.unconstrained_size, MIXED.dtype) == (14, 13, torch.float64)


@given(st.lists(st.floats(-5, 5), min_size=13, max_size=13))
def test_unconstrain_inverts_constrain(values):
    z = torch.tensor([values], dtype=torch.float64)
    assert torch.allclose(MIXED.unconstrain(MIXED.constrain(z)), z, atol=1e-4)


@given(st.lists(st.floats(-1e3, 1e3), min_size=13, max_size=13))
def test_density_is_finite_only_inside_the_prior(values):
    theta, log_density = MIXED.locate(torch.tensor([values], dtype=torch.float64))
    assert log_density < math.inf
    if log_density.isfinite():
        assert math.exp(-2) * 0.9999 < theta[0, 0] < math.e * 1.0001 and 0 < theta[0, 2] < 1


def test_every_spelling_of_a_prior_gives_the_same_target():
    low, high = torch.tensor([0.0, -1.0]), torch.tensor([1.0, 3.0])
    parts = [d.Uniform(low[:1], high[:1]), d.Uniform(low[1:], high[1:])]
    others = [
        BoxUniform(low, high),
        parts,
        {"a": parts[0], "b": stats.uniform(-1, 4)},
        MultipleIndependent(parts),
        pyro_distributions.Uniform(low, high).to_event(1),
    ]
    z = torch.tensor([[0.3, -2.0], [4.0, 1.0]], dtype=torch.float64)
    expected = as_prior(d.Uniform(low, high)).locate(z)
    for prior in others:
        torch.testing.assert_close(
            as_prior(prior).locate(z), expected, check_dtype=False, atol=1e-6, rtol=0
        )


@pytest.mark.parametrize(
    ("prior", "error", "message"),
    [
        (d.Poisson(3.0), ValueError, "prior is discrete"),
        ({"n": stats.poisson(3)}, ValueError, r"prior\['n'\] is discrete"),
        ([d.Normal(0, 1), d.Categorical(torch.ones(3))], ValueError, r"prior\[1\] is discrete"),
        (stats.norm, TypeError, "Give it its parameters"),
        (d.Normal, TypeError, "must be a torch"),
        ([(0, 1)], TypeError, "must be a torch"),
        ([], ValueError, "empty"),
        ({}, ValueError, "empty"),
    ],
)
def test_unusable_priors_are_refused(prior, error, message):
    with pytest.raises(error, match=message):
        as_prior(prior)
