"""Calls from sbi's guides, and models and data as users have them, through the sbi adapter."""

import math

import pandas as pd
import pytest
import torch
from sbi.inference import NLE, likelihood_estimator_based_potential
from sbi.utils import BoxUniform
from torch.distributions import Normal

from tests.integrations.problems import (
    NOISE,
    PRIOR,
    X_O,
    NoisyGaussian,
    assert_follows,
    assert_moments,
    exact_posterior,
    kalman,
    simulator,
)
from torch_enkiabc import ConvergenceWarning, ObservationWarning
from torch_enkiabc.extend import Ledger
from torch_enkiabc_sbi import NoisyLikelihoodWarning, PseudoMarginalInference

QUIET = {"show_progress_bars": False}
FAST = {"num_chains": 16, "warmup_steps": 60}
EXACT = exact_posterior(X_O)


def build(estimator=None, prior=PRIOR, **options):
    inference = PseudoMarginalInference(prior, estimator=estimator or NoisyGaussian())
    return inference.build_posterior(**FAST | options)


def test_options_of_sbis_samplers_leave_the_draws_alone():
    posterior = build(mcmc_method="slice_np_vectorized").set_default_x(X_O)
    options = {"init_strategy": "resample", "max_sampling_batch_size": 10, "seed": 0, **QUIET}
    with pytest.warns(UserWarning, match=r"Simulator\(simulator, num_workers"):
        draws = posterior.sample((300,), num_workers=2, reject_outside_prior=True, **options)
    assert torch.equal(draws, posterior.sample((300,), seed=0, **QUIET))
    assert_follows(draws, EXACT)
    assert_follows(posterior.sample_batched((300,), X_O[None], **options)[:, 0], EXACT)
    with pytest.raises(TypeError, match="init_stratgy"):
        posterior.sample((1,), init_stratgy="resample")


def test_batched_log_prob_is_the_joint_density():
    theta, x = PRIOR.sample((5, 3)), PRIOR.sample((3,))
    exact = PRIOR.log_prob(theta) + Normal(theta, NOISE).log_prob(x).sum(2)
    with pytest.warns(NoisyLikelihoodWarning):
        values = build().log_prob_batched(theta, x)
        single = build().log_prob(theta[:, 0], x[0], norm_posterior=False)
    assert torch.allclose(values.float(), exact) and torch.allclose(single.float(), exact[:, 0])
    with pytest.raises(ValueError, match="log_evidence"):
        build().log_prob(theta[0], x[0], norm_posterior=True)


def test_the_trainer_keeps_saves_and_loads_as_nle_does(simulations):
    ours = PseudoMarginalInference(PRIOR, simulator, **QUIET).append_simulations(*simulations)
    theirs = NLE(PRIOR).append_simulations(*simulations)
    assert all(map(torch.equal, ours.get_simulations(), theirs.get_simulations()))
    with pytest.raises(ValueError, match=r"before train\(\)"):
        ours.save("trainer.npz")
    estimator = ours.train(seed=0)
    assert set(theirs.summary) <= set(ours.summary)
    ours.save("trainer.npz")
    loaded = PseudoMarginalInference.load("trainer.npz", prior=PRIOR, simulator=simulator)
    assert loaded.train()(X_O, X_O, seed=0) == estimator(X_O, X_O, seed=0)
    assert torch.equal(loaded.get_simulations()[1], simulations[1])


def test_nles_potential_is_refused_with_the_remedy():
    with pytest.raises(TypeError, match="SimulatorPotential"):
        likelihood_estimator_based_potential(kalman(), PRIOR, X_O)


@pytest.mark.filterwarnings("ignore::torch_enkiabc_sbi.NoisyLikelihoodWarning")
@pytest.mark.filterwarnings("ignore:.*deprecated")
def test_importance_sampling_returns_what_nles_does():
    draws = build(sample_with="importance").sample((400,), x=X_O, oversampling_factor=256, **QUIET)
    assert_follows(draws, EXACT)
    weighted = build(
        sample_with="importance", importance_sampling_parameters={"method": "importance"}
    )
    points, log_weights = weighted.sample((20_000,), x=X_O, **QUIET)
    assert torch.allclose(log_weights.softmax(0) @ points, EXACT.mean, atol=0.04)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_cost_of_lc2st_is_reported_before_it_is_spent():
    with Ledger() as ledger, pytest.raises(UserWarning, match=r"LC2ST.*EmulatorInference"):
        build(kalman()).sample_batched((1,), PRIOR.sample((10_000,)), **QUIET)
    assert ledger.num_simulations == 0


@pytest.mark.parametrize("sample_with", ["mcmc", "importance"])
def test_moving_a_posterior_leaves_its_siblings(sample_with, second_device):
    prior = BoxUniform(-torch.ones(2), torch.ones(2))
    inference = PseudoMarginalInference(prior, estimator=NoisyGaussian())
    moved, sibling = (inference.build_posterior(sample_with=sample_with) for _ in range(2))
    moved.to(second_device)
    assert moved.potential_fn.prior.sample().device == second_device
    assert {each.sample().device.type for each in (prior, sibling.potential_fn.prior)} == {"cpu"}


def test_every_new_x_is_checked(recwarn):
    def with_a_constant(theta):
        return torch.cat([simulator(theta), torch.full((len(theta), 1), 0.1)], 1)

    posterior = build(kalman(with_a_constant))
    posterior.sample((100,), x=torch.tensor([1.0, -0.5, 0.1]), seed=0, **QUIET)
    assert not recwarn
    bad = torch.tensor([1.0, -0.5, 7.0])
    with pytest.warns(ObservationWarning, match=r"summary\[2\] is 7"):
        posterior.sample((100,), x=bad, seed=0, **QUIET)
    with pytest.warns(ObservationWarning, match=r"summary\[2\]"):
        posterior.sample_batched((20,), torch.stack([bad.clamp(max=0.1), bad]), seed=0, **QUIET)


def test_a_robust_trainer_discounts_an_outlier():
    x_o = torch.tensor([1.2, 0.4, 1.9, 20.0, 0.7, 1.1, 0.2, 1.5])
    prior = BoxUniform(-10 * torch.ones(1), 10 * torch.ones(1))
    inference = PseudoMarginalInference(prior, lambda t: t + torch.randn(len(t), 8), **QUIET)
    inference.train(x_o=x_o, robust=True, seed=0)
    with pytest.warns(ConvergenceWarning, match=r"cannot match summary\[3\]"):
        draws = inference.build_posterior(**FAST).sample((150,), x=x_o, seed=0, **QUIET)
    assert_moments(draws, 1.0, 7**-0.5)


def test_names_are_matched_for_parameters_simulations_and_data():
    def by_name(b, a):
        return {"u": simulator(a), "v": simulator(b)}

    prior = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 1.0)}
    inference = PseudoMarginalInference(prior, by_name, **QUIET)
    theta, x = pd.DataFrame({"b": [1, 2], "a": [3, 4]}), pd.DataFrame({"v": [1, 2], "u": [3, 4]})
    stored = inference.append_simulations(theta, x).get_simulations()
    assert stored[0].tolist() == stored[1].tolist() == [[3, 1], [4, 2]]
    x_o = pd.Series({"v": -0.5, "u": 1.0})
    inference.train(x_o=x_o, seed=0)
    posterior = inference.build_posterior(**FAST)
    assert_follows(posterior.sample((200,), x=x_o, seed=0, **QUIET), EXACT)
    table = pd.DataFrame({"v": [-0.5, 0.5], "u": [1.0, -1.0]})
    draws = posterior.sample_batched((100,), table, seed=0, **QUIET)
    assert_follows(draws[:, 0], EXACT)
    assert_follows(-draws[:, 1], EXACT)


def test_the_simulator_of_sbis_tutorials_is_called_row_by_row():
    def shared(theta):
        return theta + NOISE * torch.randn(2)

    posterior = build(kalman(shared, num_simulations=25), num_chains=4)
    with pytest.warns(UserWarning, match="shares noise"):
        assert_follows(posterior.sample((100,), x=X_O, seed=0, **QUIET), EXACT)


def test_a_prior_without_support_is_refused():
    class Formula:
        def sample(self, shape=()):
            return torch.empty(*shape, 1).exponential_()

        def log_prob(self, value):
            return -value.sum(-1)

    with pytest.raises(ValueError, match="has no support"):
        PseudoMarginalInference(Formula(), simulator)


def test_nan_padding_is_refused():
    def padded(rate):
        return torch.rand(len(rate), 60).where(torch.arange(60) < torch.poisson(rate), math.nan)

    estimator = kalman(padded, summary=lambda x: x.isfinite().sum(1))
    posterior = build(estimator, BoxUniform(torch.ones(1), 20 * torch.ones(1)))
    with pytest.raises(ValueError, match="cannot be used as padding"):
        posterior.sample((10,), x=torch.tensor([0.5] * 12 + [math.nan] * 48), **QUIET)
