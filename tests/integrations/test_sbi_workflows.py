"""Scripts written for sbi, run with the real sbi."""

import pickle

import matplotlib.pyplot as plt
import pytest
import sbi.inference
import torch
from sbi.analysis import conditional_corrcoeff, conditional_pairplot, pairplot
from sbi.diagnostics import check_sbc, check_tarp, run_sbc, run_tarp
from sbi.inference import NPE, EnsemblePosterior, infer, simulate_for_sbi
from sbi.inference.posteriors.posterior_parameters import (
    MCMCPosteriorParameters,
    VIPosteriorParameters,
)
from sbi.utils import BoxUniform, process_simulator
from sbi.utils.metrics import c2st
from torch.distributions import Normal

from tests.integrations.problems import (
    PRIOR,
    X_O,
    NoisyGaussian,
    assert_follows,
    assert_moments,
    exact_posterior,
    kalman,
    simulator,
)
from torch_enkiabc import IEnKIABC
from torch_enkiabc_sbi import PseudoMarginalInference, register

QUIET = {"show_progress_bars": False}
FAST = {"num_chains": 16, "warmup_steps": 60}
EXACT = exact_posterior(X_O)


@pytest.fixture(scope="module")
def posterior(simulations):
    inference = PseudoMarginalInference(PRIOR, simulator, **QUIET)
    estimator = inference.append_simulations(*simulations).train(seed=0)
    return inference.build_posterior(estimator, **FAST).set_default_x(X_O)


@pytest.fixture(scope="module")
def draws(posterior):
    return posterior.sample((1000,), seed=0, **QUIET)


@pytest.fixture(scope="module")
def npe(train):
    return train(NPE)[0]


def test_draws_cannot_be_told_from_exact_ones(draws):
    assert_follows(draws, EXACT)
    assert c2st(draws[:400], EXACT.sample((400,)), classifier="rf", n_folds=2) < 0.57


def test_plots(posterior, draws):
    _, axes = pairplot(draws)
    assert axes[0, 0].get_xlim()[0] < EXACT.mean[0] < axes[0, 0].get_xlim()[1]
    limits = torch.stack([EXACT.mean - 2, EXACT.mean + 2], 1)
    with pytest.warns(UserWarning, match="noisy"):
        _, axes = conditional_pairplot(posterior, draws[:1], limits, resolution=15)
        correlation = conditional_corrcoeff(posterior, limits, draws[:1], resolution=15)
    image = torch.tensor(axes[0, 1].images[0].get_array().data)
    assert (torch.tensor(divmod(int(image.argmax()), 15)) - 7).abs().max() <= 1
    assert abs(correlation[0, 1]) < 0.1
    plt.close("all")


def test_calibration(posterior, monkeypatch):
    theta = PRIOR.sample((100,))
    x = simulator(theta)
    monkeypatch.setattr(posterior, "_settings", posterior._settings.updated(num_chains=4))
    options = {"num_posterior_samples": 100, "show_progress_bar": False}
    ranks, averaged = run_sbc(theta, x, posterior, **options)
    runs = posterior.last_runs
    assert check_sbc(ranks, theta, averaged, 100, num_c2st_repetitions=1)["ks_pvals"].min() > 0.01
    # A hundred ranks would miss an error of 20% in the width. All the draws together do not.
    exact = exact_posterior(x[:, None])
    errors = (
        torch.stack([run.samples.flatten(0, 1) for run in runs], 1) - exact.mean
    ) / exact.stddev
    assert errors.mean((0, 1)).abs().max() < 0.04
    assert (errors.std((0, 1)) - 1).abs().max() < 0.05


def test_tarp():
    theta = PRIOR.sample((200,))
    inference = PseudoMarginalInference(PRIOR, estimator=NoisyGaussian(0.7))
    posterior = inference.build_posterior(warmup_steps=60)
    coverage, levels = run_tarp(
        theta, simulator(theta), posterior, num_posterior_samples=100, show_progress_bar=False
    )
    assert check_tarp(coverage, levels, num_tarp_samples=200)[1] > 0.01


def test_ensemble_with_npe(posterior, npe):
    ensemble = EnsemblePosterior([npe.build_posterior(), posterior]).set_default_x(X_O)
    assert_follows(ensemble.sample((400,), **QUIET), EXACT)
    assert ensemble.sample_batched((10,), torch.zeros(2, 2), **QUIET).shape == (10, 2, 2)
    with pytest.raises(ValueError, match="gradient ascent"):
        ensemble.map(init_method=EXACT.sample((5,)))


def test_as_the_proposal_of_an_npe_round(posterior, npe):
    theta, x = simulate_for_sbi(
        simulator, posterior, 400, simulation_batch_size=None, seed=0, show_progress_bar=False
    )
    assert_follows(theta, EXACT)
    npe.append_simulations(theta, x, proposal=posterior).train(max_num_epochs=2)
    assert_moments(npe.build_posterior().sample((200,), x=X_O, **QUIET), EXACT.mean, EXACT.stddev)


@pytest.mark.filterwarnings("error")
def test_a_wide_prior_does_not_inflate_the_posterior(capsys):
    prior = BoxUniform(-1000 * torch.ones(2), 1000 * torch.ones(2))
    theta = prior.sample((500,))
    inference = PseudoMarginalInference(prior, process_simulator(simulator, prior, False))
    estimator = inference.append_simulations(theta, simulator(theta), proposal=prior).train(
        training_batch_size=50
    )
    assert isinstance(estimator, IEnKIABC) and str(inference.tuning) in capsys.readouterr().out
    posterior = pickle.loads(
        pickle.dumps(pickle.loads(pickle.dumps(inference)).build_posterior(**FAST))
    )
    assert_moments(posterior.sample((600,), x=X_O, **QUIET), X_O, 0.5)


def test_a_default_tolerance_that_does_not_suit_the_data_is_reported():
    def quiet_near_zero(theta):
        return theta + torch.randn_like(theta) * torch.where(theta.abs() < 0.5, 0.01, 1.0)

    inference = PseudoMarginalInference(Normal(0.0, 100.0), quiet_near_zero, **QUIET)
    with pytest.warns(UserWarning, match=r"too wide.*train\(x_o=x_o\)"):
        inference.build_posterior(**FAST).sample((100,), x=[0.0], thin=20, **QUIET)
    inference.train(x_o=[0.0])
    assert inference.tuning.epsilon * inference.tuning.scale < 0.002


def test_settings_for_sbis_samplers():
    inference = PseudoMarginalInference(PRIOR, simulator, NoisyGaussian())
    assert inference.train() is inference.train() and inference.tuning is None
    with pytest.warns(UserWarning, match="only its num_chains"):
        posterior = inference.build_posterior(
            posterior_parameters=MCMCPosteriorParameters(num_chains=7), warmup_steps=20
        )
    posterior.sample(x=X_O, **QUIET)
    assert len(posterior.last_run.samples) == 7
    theta, log_weights = inference.build_posterior(sample_with="importance").sample(
        (9000,), x=X_O, method="importance"
    )
    assert torch.allclose(log_weights.softmax(0) @ theta, EXACT.mean, atol=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"sample_with": "vi"},
        {"sample_with": "rejection"},
        {"mcmc_method": "slice_np"},
        {"posterior_parameters": MCMCPosteriorParameters(method="nuts_pyro")},
        {"posterior_parameters": VIPosteriorParameters()},
    ],
)
def test_unsafe_samplers_are_refused(options):
    with pytest.raises(ValueError, match=r"noisy.*build_posterior\(\)"):
        PseudoMarginalInference(PRIOR, simulator).build_posterior(**options)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda i: PseudoMarginalInference(PRIOR), TypeError, "init_kwargs"),
        (lambda i: PseudoMarginalInference(PRIOR, kalman()), TypeError, "estimator="),
        (lambda i: PseudoMarginalInference(PRIOR, None, kalman(), summary=abs), ValueError, "summ"),
        (lambda i: i.train(xo=X_O), TypeError, "'xo'"),
        (lambda i: i.build_posterior(chains=2), TypeError, "'chains'"),
        (lambda i: i.build_posterior(torch.nn.Identity()), TypeError, "NeuralLikelihood"),
        (lambda i: i.append_simulations(torch.zeros(4, 2), torch.zeros(5)), ValueError, "shape"),
        (lambda i: i.append_simulations(torch.zeros(4, 2), torch.zeros(4)), ValueError, "earlier"),
        (lambda i: i.append_simulations([[0, torch.nan]], [[0, 0]]), ValueError, "NaN"),
    ],
)
def test_bad_arguments(simulations, call, error, message):
    with pytest.raises(error, match=message):
        call(PseudoMarginalInference(PRIOR, simulator).append_simulations(*simulations))


@pytest.mark.filterwarnings("ignore:We discourage")
def test_register_makes_infer_work(monkeypatch):
    assert not hasattr(sbi.inference, "IENKI_ABC")  # although the package is imported
    for name in ("EMULATOR", "IENKI_ABC"):
        monkeypatch.setattr(sbi.inference, name, None, raising=False)  # removed afterwards
    register()
    posterior = infer(simulator, PRIOR, "ienki_abc", 200, init_kwargs={"simulator": simulator})
    assert_follows(posterior.sample((300,), x=X_O, seed=0, **FAST, **QUIET), EXACT)
