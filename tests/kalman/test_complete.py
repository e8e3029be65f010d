import math

import numpy as np
import pytest
import torch
from scipy import stats

from torch_enkiabc import IEnKIABC
from torch_enkiabc.extend import Score
from torch_enkiabc.kalman._complete import complete_log_density


def problems(num_members=70, d=5, n=3):
    rng = np.random.default_rng(0)
    members = rng.normal(size=(n, num_members, d)) @ rng.normal(size=(d, d)) + 100
    return members, rng.normal(100, 2, size=(n, d)), rng.uniform(0.1, 1, size=d)


def score(device, *arrays):
    return complete_log_density(*(torch.from_numpy(array).to(device) for array in arrays))


def by_scipy(members, observed, sd):
    return [
        stats.multivariate_normal.logpdf(y, x.mean(0), np.cov(x.T) + np.diag(sd**2))
        for x, y in zip(members.astype(float), observed, strict=True)
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(2, 1), (70, 5), (64, 8), (500, 50, 8)])
def test_it_is_the_gaussian_density(shape, dtype, device):
    members, observed, sd = problems(*shape)
    members = members.astype(dtype)
    values = score(device, members, observed, sd)
    np.testing.assert_allclose(values.cpu(), by_scipy(members, observed, sd), rtol=1e-9)


def test_a_large_constant_has_no_variance(device):
    members, observed, sd = problems()
    expected = by_scipy(members[..., 1:], observed[:, 1:], sd[1:])
    members[..., 0], observed[:, 0], sd[0] = 1e9 / 3, 1e9 / 3, 1e-8
    values = score(device, members, observed, sd).cpu() - stats.norm.logpdf(0, scale=1e-8)
    np.testing.assert_allclose(values, expected, rtol=1e-9)


@pytest.mark.parametrize("fault", ["failure", "infinity", "gap", "collinear", "diverged"])
def test_one_hard_problem_makes_it_decline(fault, device):
    members, observed, sd = problems()
    if fault == "gap":
        observed[2, 1] = math.nan
    elif fault == "collinear":
        members[2, :, 0] = members[2, :, 1] = 1e6 * members[2, :, 1]
    else:
        members[2, 9] = {"failure": math.nan, "infinity": math.inf, "diverged": 1e12}[fault]
    assert score(device, members, observed, sd) is None


def test_a_subclass_keeps_its_own_score():
    class Halved(IEnKIABC):
        def score_ensembles(self, ensembles):
            return Score(super().score_ensembles(ensembles).log_likelihood / 2)

    members, observed, sd = problems(n=1)
    estimator = Halved(abs, epsilon=1.0, scale=sd, shifter="square_root")
    value = estimator.log_likelihood_from_ensemble(members[0], observed[0])
    assert value.item() == pytest.approx(by_scipy(members, observed, sd)[0] / 2)
