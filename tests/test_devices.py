"""Models and samplers keep their work on the device. The contract test covers the estimators."""

import math
from collections import Counter

import pytest
import torch
from pyro.infer import MCMC
from scipy import stats

import torch_enkiabc as te
from tests.contract_cases import CASES, THETA, X_O, Autoregression
from tests.emulated_device import DEVICE, emulation
from torch_enkiabc import models
from torch_enkiabc._runtime._random import seeded

MODELS = [name for name in models.__all__ if name != "Task"]
GROWTH = 32


def synchronisations(work, *sizes):
    """How often `work` makes the host wait for the emulated device."""
    with emulation() as counts, seeded(0):
        work(*sizes)
    return counts.total()


def barely_grow(work, batch, num_members):
    """Whether waits stay level as either size grows. One for each row would add 62 or more.

    They need not be equal: a loop runs until the slowest of its rows has finished.
    """
    allowed = synchronisations(work, batch, num_members) + GROWTH
    return (
        synchronisations(work, GROWTH * batch, num_members) < allowed
        and synchronisations(work, batch, GROWTH * num_members) < allowed
    )


class TestSynchronisation:
    @pytest.mark.parametrize("name", CASES)
    def test_estimators_do_not_wait_for_each_theta_or_member(self, name):
        gappy = [X_O[0], [math.nan, -1.0], X_O[2]]

        def work(batch, num_members):
            model = Autoregression(failure_rate=0.1)
            estimator = CASES[name].build(model, num_simulations=num_members).to(DEVICE)
            estimator([THETA] * batch, gappy, seed=0)

        assert barely_grow(work, 2, 20)

    @pytest.mark.parametrize("batch", [(), (64,)])
    def test_a_closed_form_estimate_waits_before_and_after_its_simulations(self, batch):
        operations = Counter()
        estimator = te.IEnKIABC(torch.randn_like, epsilon=0.1, shifter="square_root")
        with emulation(operations) as waits:
            theta, x_o = torch.zeros(*batch, 8, device=DEVICE), torch.zeros(8, device=DEVICE)
            estimator.to(DEVICE)(theta, x_o)  # the first call also looks for repeated noise
            operations.clear()
            waits.clear()
            estimator(theta, x_o)
        computing = sum(count for operation, count in operations.items() if not operation.is_view)
        print(f"{computing} operations, {operations.total()} with views, {waits.total()} waits")
        assert waits.total() <= 2 and computing <= 40

    @pytest.mark.parametrize("length", [50, 100])
    def test_the_local_estimator_does_not_wait_for_each_fit(self, length):
        def work():
            task = models.ricker(length, device=DEVICE)
            te.LocalKalmanABC(task.simulator, epsilon=1.0, stationary=True)(
                task.theta_true, task.x_o
            )

        waits = synchronisations(work)
        print(f"{waits} waits")
        assert waits <= 25

    def test_a_planted_wait_for_each_theta_is_caught(self):
        def work(batch, num_members):
            for row in torch.ones(batch, num_members, device=DEVICE):
                row.sum().item()

        assert not barely_grow(work, 2, 20)

    def test_a_reaction_network_does_not_wait_for_each_path(self):
        decay = te.ReactionNetwork(["A -> 0"], {"A": 20}, [1.0, 2.0])

        def work(batch, num_members):
            decay(torch.ones(batch * num_members, 1, device=DEVICE))

        assert barely_grow(work, 2, 20)

    @pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
    def test_a_step_does_not_wait_for_each_chain(self):
        def work(num_samples, num_chains, num_members):
            task = models.gaussian(2, device=DEVICE)
            estimator = closed_form(task, num_simulations=num_members)
            options = {"num_samples": num_samples, "num_chains": num_chains, "warmup_steps": 0}
            sample(estimator, task, initial_theta=task.theta_true, **options)

        def in_ten_steps(*sizes):
            return synchronisations(work, 20, *sizes) - synchronisations(work, 10, *sizes)

        assert max(in_ten_steps(64, 20), in_ten_steps(2, 640)) <= in_ten_steps(2, 20)


@pytest.mark.parametrize("name", MODELS)
def test_models_live_on_the_device(name, second_device):
    task, reference = getattr(models, name)(device=second_device), getattr(models, name)()
    assert torch.equal(task.x_o.cpu(), reference.x_o)
    with seeded(0, second_device):
        theta = task.prior.sample((3,))
        # Slow rates keep a reaction network's events, and so its emulated steps, few.
        is_network = isinstance(task.state_space, te.ReactionNetwork)
        slow = theta.where(theta > 10, 1e-6) if is_network else theta
        outputs = [task.x_o, task.prior.log_prob(theta), task.simulator(slow)]
        if task.summary is not None:
            outputs.append(task.summary(outputs[-1]))
            torch.testing.assert_close(outputs[-1].cpu(), reference.summary(outputs[-2].cpu()))
        if task.log_likelihood is not None:
            outputs.append(task.log_likelihood(theta, task.x_o))
            expected = reference.log_likelihood(theta.cpu(), reference.x_o)
            torch.testing.assert_close(outputs[-1].cpu(), expected)
        if task.state_space is not None and not is_network:
            estimator = te.ParticleFilter(task.state_space, epsilon=50, num_simulations=10)
            outputs.append(estimator(theta, task.x_o))
    assert {output.device for output in outputs} == {second_device}
    assert not any(output.isnan().any() for output in outputs)


@pytest.mark.parametrize("kind", ["ParticleFilter", "EnsembleKalmanFilter"])
def test_filters_run_a_reaction_network_on_the_device(kind, second_device):
    decay = te.ReactionNetwork(["A -> 0"], {"A": 40}, [1.0])
    estimator = getattr(te, kind)(decay, epsilon=2.0, num_simulations=4000).to(second_device)
    estimate = estimator([math.log(2)], [[21]], seed=0)
    counts = range(41)
    exact = stats.binom.pmf(counts, 40, 0.5) @ stats.norm.pdf(counts, 21, 2.0)
    assert estimate.device == second_device
    assert estimate.item() == pytest.approx(math.log(exact), abs=0.05)  # four standard errors


def closed_form(task, **options):
    return te.IEnKIABC(task.simulator, epsilon=0.1, shifter="square_root", **options)


def sample(estimator, task, **options):
    return te.sample_posterior(estimator, task.prior, task.x_o, seed=0, progress=False, **options)


def assert_gaussian_posterior(samples, effective_size):
    """The `gaussian` task's posterior is N(0, 1.01 / 2.01) at ε = 0.1."""
    scaled = samples.cpu().flatten() / math.sqrt(1.01 / 2.01)
    assert scaled.mean().abs() < 4 / math.sqrt(effective_size)
    assert (scaled.std() - 1).abs() < 4 / math.sqrt(2 * effective_size)


@pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
class TestSamplers:
    @pytest.mark.parametrize(
        "options",
        [
            {"initial_theta": [0.0], "num_chains": 32, "warmup_steps": 30, "num_samples": 40},
            {"num_chains": 32, "warmup_steps": 30, "num_samples": 40},
            {"method": "smc", "num_chains": 2, "num_samples": 200},
        ],
        ids=["mcmc", "start-up", "smc"],
    )
    def test_the_posterior_is_sampled_on_the_device(self, options, second_device):
        task, seen = models.gaussian(device=second_device), set()

        def simulator(theta):
            seen.add(theta.device)
            return task.simulator(theta)

        estimator = te.IEnKIABC(simulator, epsilon=0.1, shifter="square_root")
        run = sample(estimator, task, **options)
        assert seen == {second_device} == {run.samples.device}
        assert_gaussian_posterior(run.samples, effective_size=150)
        assert "mean" in str(run.summary())

    def test_moving_the_estimator_is_enough_with_a_prior_on_the_cpu(self, second_device):
        task, seen = models.gaussian(), set()

        def simulator(theta):
            seen.add(theta.device)
            return task.simulator(theta)

        estimator = te.ABC(simulator, epsilon=1.0).to(second_device)
        run = sample(estimator, task, num_samples=5, warmup_steps=5)
        assert seen == {second_device}
        assert run.samples.device == task.x_o.device

    def test_the_kernel_runs_under_pyro_on_the_device(self, second_device):
        task = models.ma2(length=8, device=second_device)
        kernel = te.PseudoMarginalKernel(
            closed_form(task), task.prior, task.x_o, initial_theta=task.theta_true, seed=0
        )
        mcmc = MCMC(kernel, num_samples=5, warmup_steps=5, disable_progbar=True)
        mcmc.run()
        theta = mcmc.get_samples()["theta"]
        assert (theta.shape, theta.device) == ((5, 2), second_device)

    def test_a_checkpoint_resumes_on_the_device(self, second_device, tmp_path):
        task = models.ma2(length=8, device=second_device)
        options = {"initial_theta": task.theta_true, "warmup_steps": 5}
        whole = sample(closed_form(task), task, num_samples=10, **options)
        for num_samples in (5, 10):
            resumed = sample(
                closed_form(task),
                task,
                num_samples=num_samples,
                checkpoint=tmp_path / "run",
                **options,
            )
        assert torch.equal(resumed.samples, whole.samples)

    def test_inversion_on_theta_stays_on_the_device(self, second_device):
        task = models.gaussian(device=second_device)
        result = te.invert_parameters(task.simulator, task.prior, task.x_o, seed=0)
        assert result.samples.device == second_device
        assert_gaussian_posterior(result.samples, effective_size=300)


def test_mps_is_refused_at_the_door(monkeypatch):
    monkeypatch.setattr(te.IEnKIABC, "device", torch.device("mps"))
    estimator, prior = te.IEnKIABC(abs, epsilon=0.1), torch.distributions.Normal(0.0, 1.0)
    with pytest.raises(ValueError, match="MPS, which has no float64"):
        estimator([0.0], [0.0])
    with pytest.raises(ValueError, match="MPS, which has no float64"):
        te.sample_posterior(estimator, prior, [0.0])


def test_batches_for_eigh_are_cut_and_keep_their_values(second_device, monkeypatch):
    estimator = te.LocalKalmanABC(Autoregression(), epsilon=0.3).to(second_device)
    sizes, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda batch: sizes.append(len(batch)) or eigh(batch))
    whole, largest = estimator([THETA] * 4, X_O, seed=0), max(sizes)
    monkeypatch.setattr("torch_enkiabc.estimators._local_kalman._regression._MOST_MATRICES", 3)
    sizes.clear()
    assert torch.allclose(estimator([THETA] * 4, X_O, seed=0), whole)
    assert max(sizes) == 3 < largest
