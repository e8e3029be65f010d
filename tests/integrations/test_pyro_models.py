"""Simulator sites in Pyro models, against exact posteriors."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import HMC, MCMC, NUTS, SVI, Importance, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from tests.integrations.problems import NOISE, NoisyGaussian, assert_moments, kalman
from torch_enkiabc import PosteriorRun, Simulator
from torch_enkiabc_pyro import (
    NoisyLikelihoodWarning,
    PseudoMarginalMH,
    SimulatorLikelihood,
    sample_model,
)
from torch_enkiabc_pyro._model import FlatModel
from torch_enkiabc_pyro._problem import ModelLikelihood, ModelPrior

GROUPS = torch.tensor([[1.9], [0.2], [1.1]])
EXACT = NoisyGaussian()
QUICK = {"seed": 0, "progress": False}


def site(theta, estimator=EXACT):
    return SimulatorLikelihood(estimator, theta[..., None], event_shape=(1,))


def hierarchical(x, estimator):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    tau = pyro.sample("tau", dist.LogNormal(-0.3, 0.4))
    with pyro.plate("groups", 3):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("x", site(theta, estimator), obs=x)


def exact_hierarchical():
    """Means and SDs of (mu, log tau, theta), and the log evidence: Gaussian given tau."""
    log_tau = torch.linspace(-3, 2.5, 1101, dtype=torch.float64)
    x, eye = GROUPS[:, 0].double(), torch.eye(3).double()
    prior = torch.ones(len(log_tau), 4, 4).double()
    prior[:, 1:, 1:] += (2 * log_tau).exp()[:, None, None] * eye
    predictive = prior[:, 1:, 1:] + NOISE**2 * eye
    gain = prior[:, :, 1:] @ predictive.inverse()
    variances = (prior - gain @ prior[:, 1:]).diagonal(dim1=1, dim2=2)
    joint = dist.MultivariateNormal(0 * x, predictive).log_prob(x)
    joint += dist.Normal(-0.3, 0.4).log_prob(log_tau)
    means = torch.column_stack([(gain @ x)[:, 0], log_tau, (gain @ x)[:, 1:]])
    variances = torch.column_stack([variances[:, 0], 0 * log_tau, variances[:, 1:]])
    mean = joint.softmax(0) @ means
    sd = (joint.softmax(0) @ (variances + (means - mean) ** 2)).sqrt()
    return mean, sd, float(joint.logsumexp(0) + (log_tau[1] - log_tau[0]).log())


def columns(samples):
    return torch.column_stack([samples["mu"], samples["tau"].log(), samples["theta"]])


def test_hierarchical_posterior_from_a_simulator(tmp_path):
    options = {"num_chains": 16, "num_samples": 500, "warmup_steps": 200}
    result = sample_model(hierarchical, GROUPS, kalman(), **options, **QUICK)
    run = result.run
    assert run.ess.min() > 600 and not run.problems
    assert_moments(columns(result.get_samples()), *exact_hierarchical()[:2], ess=run.ess)
    assert run.names == ("mu", "tau", "theta[0]", "theta[1]", "theta[2]")
    assert result.get_samples(group_by_chain=True)["theta"].shape == (16, 500, 3)
    assert run["tau"].equal(result.samples["tau"]) and run.x_o.equal(GROUPS[:, 0].double())
    assert result.summary()["tau"]["mean"] == pytest.approx(float(run["tau"].mean()), rel=1e-4)
    assert run.num_simulations > 16 * 700 * 3 * 100
    run.save(tmp_path / "run")
    assert PosteriorRun.load(tmp_path / "run").names == run.names


def test_noise_leaves_the_hierarchical_posterior_and_evidence_exact():
    result = sample_model(
        hierarchical, GROUPS, NoisyGaussian(0.6), method="smc", num_samples=500, **QUICK
    )
    mean, sd, log_evidence = exact_hierarchical()
    assert_moments(columns(result.get_samples()), mean, sd, ess=500)
    assert result.run.log_evidence == pytest.approx(log_evidence, abs=0.25)


def test_kernel_under_pyros_mcmc():
    def model(x):
        rate = pyro.sample("rate", dist.Gamma(3.0, 2.0))
        pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(4.0))
        pyro.sample("x", site(rate, NoisyGaussian(0.5)), obs=x)

    mcmc = MCMC(PseudoMarginalMH(model, seed=0), 900, 150, disable_progbar=True)
    mcmc.run(x=torch.tensor([0.5]))
    grid = torch.linspace(0.001, 8, 4000)
    log_density = dist.Gamma(7.0, 3.0).log_prob(grid) + dist.Normal(0.5, NOISE).log_prob(grid)
    mean = log_density.softmax(0) @ grid
    sd = (log_density.softmax(0) @ (grid - mean) ** 2).sqrt()
    assert_moments(mcmc.get_samples()["rate"], mean, sd, ess=200)
    assert mcmc.diagnostics()["log-likelihood SD"]["chain 0"] == pytest.approx(0.5, abs=0.25)


def test_kernel_seeds_starts_and_chains():
    start = {"mu": torch.zeros(2), "tau": torch.ones(2), "theta": torch.zeros(2, 3)}

    def draws(seed):
        kernel = PseudoMarginalMH(hierarchical, seed=seed)
        chains = []
        for index in range(2):
            kernel.initial_params = {name: value[index] for name, value in start.items()}
            kernel.setup(0, GROUPS, EXACT)
            assert kernel.initial_params["tau"] == 1
            chains.append(torch.stack([kernel.sample({})["mu"] for _ in range(25)]))
        return chains

    first, second = draws(0)
    assert not first.equal(second)
    assert all(map(torch.equal, (first, second), draws(0)))


def flat_density(model, values):
    """The log density that the sampler sees, at the given values of the sites."""
    flat = FlatModel(model, (), {})
    z, likelihood = flat.unconstrain(values), ModelLikelihood(flat)
    return float(ModelPrior(flat).log_prob(z) + likelihood(z, likelihood.data)), flat


@pytest.mark.parametrize("branches", [False, True])
@given(top=st.floats(0.2, 5.0), share=st.floats(0.05, 0.95))
def test_density_with_a_support_that_depends_on_another_site(branches, top, share):
    def model():
        upper = pyro.sample("upper", dist.Exponential(1.0))
        inner = pyro.sample("inner", dist.Uniform(0.0, upper))
        if branches and inner > 1e9:  # control flow, which vmap cannot follow
            inner = inner * 0
        pyro.deterministic("twice", 2 * inner)
        pyro.factor("penalty", -inner)
        with poutine.scale(scale=3.0):
            pyro.sample("y", dist.Normal(upper, 1.0), obs=torch.tensor(1.0))
        pyro.sample("x", site(inner), obs=torch.zeros(1))

    inner = torch.tensor(top * share)
    expected = -top - math.log(top) - inner + dist.Normal(0.0, NOISE).log_prob(inner)
    expected += 3 * dist.Normal(top, 1.0).log_prob(torch.tensor(1.0))
    expected += math.log(top) + math.log(top * share * (1 - share))  # the Jacobians
    density, flat = flat_density(model, {"upper": top, "inner": inner})
    assert density == pytest.approx(float(expected), abs=1e-3)
    assert flat._vectorised is not branches


MASK = torch.tensor([True, False, True])
WITH_GAP = GROUPS.where(MASK[:, None], torch.nan)


def in_plate(mu):
    with pyro.plate("groups", 3), poutine.mask(mask=MASK):
        pyro.sample("x", site(mu), obs=WITH_GAP)


def in_loop(mu):
    for index in pyro.plate("groups", 3):
        with poutine.mask(mask=bool(MASK[index])):
            pyro.sample(f"x{index}", site(mu), obs=WITH_GAP[index])


@pytest.mark.parametrize(
    "observe",
    [
        in_plate,
        in_loop,
        lambda mu: pyro.sample("x", site(mu.expand(3)).mask(MASK).to_event(1), obs=WITH_GAP),
        lambda mu: pyro.sample("x", site(mu), obs=GROUPS[MASK]),
        lambda mu: poutine.condition(pyro.sample, {"x": GROUPS[MASK]})("x", site(mu)),
    ],
)
def test_plates_masks_and_conditioning_give_one_density(observe):
    def model():
        observe(pyro.sample("mu", dist.Normal(0.0, 1.0)))

    mu = torch.tensor(0.3)
    expected = dist.Normal(0.0, 1.0).log_prob(mu)
    expected += dist.Normal(mu, NOISE).log_prob(GROUPS[MASK]).sum()
    assert flat_density(model, {"mu": mu})[0] == pytest.approx(float(expected), abs=1e-4)


def test_a_masked_prior_is_flat_for_populations_too():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0).mask(False))
        pyro.sample("x", site(mu), obs=torch.ones(1))

    result = sample_model(model, method="smc", num_samples=200, **QUICK)
    assert_moments(result.get_samples()["mu"], 1.0, NOISE)
    assert result.run.log_evidence == pytest.approx(0.0, abs=0.25)


def test_simplex_and_cholesky_sites_keep_their_priors():
    def model():
        pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))
        pyro.sample("root", dist.LKJCholesky(2, 2.0))
        pyro.sample("x", site(pyro.sample("mu", dist.Normal(0.0, 1.0))), obs=torch.ones(1))

    result = sample_model(model, method="smc", num_samples=200, **QUICK)
    samples, shares = result.get_samples(), dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0]))
    assert_moments(samples["shares"], shares.mean, shares.stddev, ess=300)
    assert_moments(samples["root"][:, 1, 0], 0.0, 5**-0.5, ess=300)
    assert "root[0,1]" not in result.run.names and not result.run.problems
    assert "shares[2]" in str(result.summary())


@pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
def test_chains_and_groups_share_one_call_and_a_checkpoint_resumes(tmp_path):
    estimator = NoisyGaussian(0.3)
    start = {"mu": 1.0, "tau": 1.0, "theta": GROUPS[:, 0]}

    def run(num_samples, x=GROUPS, **options):
        options |= {"warmup_steps": 0, "num_samples": num_samples, "initial_values": start}
        kwargs = {"estimator": estimator}
        return sample_model(hierarchical, x, model_kwargs=kwargs, **options, **QUICK)

    whole = run(12)
    assert estimator.batch_sizes[-12:] == [4 * 3] * 12
    run(6, checkpoint=tmp_path / "run")
    assert run(12, checkpoint=tmp_path / "run").samples["theta"].equal(whole.samples["theta"])
    with pytest.raises(ValueError, match="x_o differs"):
        run(12, GROUPS + 1, checkpoint=tmp_path / "run")


def test_an_overflowed_parameter_is_rejected_without_simulating():
    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.sample("x", site(mu.exp()), obs=torch.ones(1))

    assert flat_density(model, {"mu": 100.0})[0] == -math.inf


def test_predictive_runs_the_simulator():
    estimator = kalman(Simulator(lambda theta: theta + torch.arange(4.0), batched=False))

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", 3):
            pyro.sample("x", SimulatorLikelihood(estimator, mu[..., None]))

    mu = torch.randn(5)
    for parallel in (False, True):
        x = Predictive(model, {"mu": mu}, parallel=parallel)()["x"]
        assert x.equal((mu[:, None, None] + torch.arange(4.0)).expand(5, 3, 4))


def test_a_forgotten_parameter_dimension_is_noticed():
    with pytest.warns(UserWarning, match=r"theta\[..., None\]"), pyro.plate("groups", 3):
        pyro.sample("x", SimulatorLikelihood(kalman(), torch.zeros(3)))


@pytest.mark.parametrize("validates", [False, True])
def test_torchs_validation_setting_is_left_alone(validates, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", validates)
    FlatModel(one_site, (), {})
    assert torch.distributions.Distribution._validate_args is validates


def one_site(x=GROUPS[0]):
    pyro.sample("x", site(pyro.sample("mu", dist.Normal(0.0, 1.0))), obs=x)


@pytest.mark.parametrize(
    "infer",
    [
        lambda: MCMC(NUTS(one_site), 5, disable_progbar=True).run(),
        lambda: MCMC(HMC(one_site), 5, disable_progbar=True).run(),
        lambda: SVI(one_site, AutoNormal(one_site), pyro.optim.Adam({}), Trace_ELBO()).step(),
        lambda: Trace_ELBO().differentiable_loss(one_site, AutoNormal(one_site)),
    ],
)
def test_gradient_methods_are_refused(infer):
    with pyro.get_param_store().scope(), pytest.raises(ValueError, match="PseudoMarginalMH"):
        infer()


def test_unknown_callers_are_warned_and_get_no_gradient():
    theta = torch.zeros((), requires_grad=True)
    with pytest.warns(NoisyLikelihoodWarning):
        log_prob = site(theta).log_prob(GROUPS)
    assert torch.allclose(log_prob, dist.Normal(0.0, NOISE).log_prob(GROUPS[:, 0]))
    with pytest.raises(ValueError, match="gradient method"):
        (log_prob.sum() + theta).backward()


@pytest.mark.filterwarnings("error")
def test_importance_sampling_is_allowed():
    evidence = Importance(one_site, num_samples=500).run(torch.zeros(1)).get_log_normalizer()
    exact = dist.Normal(0.0, math.hypot(1, NOISE)).log_prob(torch.zeros(()))
    assert float(evidence) == pytest.approx(float(exact), abs=0.15)


def observe(mu, x=GROUPS):
    pyro.sample("x", site(mu), obs=x)


def subsampled(mu):
    with pyro.plate("groups", 3, subsample_size=2) as rows:
        observe(mu, GROUPS[rows])


def with_site(distribution):
    return lambda mu: (pyro.sample("other", distribution), observe(mu))


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        (subsampled, "subsample"),
        (poutine.scale(observe, scale=2.0), "scaled"),
        (lambda mu: observe(mu, None), "no data"),
        (lambda mu: None, "no SimulatorLikelihood"),
        (lambda mu: observe(mu, torch.zeros(3, 2)), "one simulation has shape"),
        (lambda mu: observe(mu.expand(2)), "broadcasts"),
        (lambda mu: observe(mu.expand(3), GROUPS[:, None]), "pair every theta"),
        (lambda mu: observe(mu + torch.randn(())), "different results"),
        (with_site(dist.Poisson(2.0)), "discrete"),
        (with_site(dist.ImproperUniform(dist.constraints.real, (), ())), "proper prior"),
        (lambda mu: (with_site(dist.Normal(0, 1.0)) if mu > 0 else observe)(mu), "change from"),
        (lambda mu: SimulatorLikelihood(EXACT, mu), "event_shape"),
    ],
)
def test_unsuitable_models_are_explained(rest, message):
    with pytest.raises(ValueError, match=message):
        sample_model(lambda: rest(pyro.sample("mu", dist.Normal(0.0, 1.0))), **QUICK)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"tau": -1.0}, "support"), ({"theta": 0.0}, "shape"), ({"nu": 0.0}, "each of")],
)
def test_bad_initial_values_are_explained(change, message):
    start = {"mu": 0.0, "tau": 1.0, "theta": [0, 0, 0], **change}
    with pytest.raises(ValueError, match=message):
        sample_model(hierarchical, GROUPS, EXACT, initial_values=start, **QUICK)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SimulatorLikelihood(torch.randn_like, torch.zeros(1)), "IEnKIABC"),
        (lambda: SimulatorLikelihood(EXACT, [0.0, 1.0]), "torch.stack"),
        (lambda: PseudoMarginalMH(EXACT), "sample_posterior"),
        (lambda: sample_model(one_site, initial_theta=[0.0]), "initial_values"),
        (lambda: site(torch.zeros(())).sample(), "no simulator"),
    ],
)
def test_wrong_types_are_explained(call, message):
    with pytest.raises(TypeError, match=message):
        call()
