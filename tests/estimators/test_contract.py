"""What every `LikelihoodEstimator` promises. A new one joins `CASES` in contract_cases.py."""

import copy
import dataclasses
import inspect
import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torch_enkiabc as te
from tests.contract_cases import CASES, HOPELESS, THETA, X_O, Autoregression
from tests.emulated_device import DEVICE, DeviceMismatch, emulation
from tests.global_state import unchanged_global_state
from torch_enkiabc._runtime import _memory
from torch_enkiabc._runtime._random import seeded

OTHER_THETA = [0.5, 1.25]
OTHER_X_O = [[0.0, -1.0], [1.0, 0.0], [2.0, -1.0]]
GAPPY_X_O = [[1.0, math.nan], [math.nan, math.nan], [1.0, -2.0]]
REPEATS = 24

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(params=CASES)
def case(request):
    return CASES[request.param]


def on(device, values):
    return torch.tensor(values, dtype=torch.float64).to(device)


def replicate(case, thetas, x_o, device, model=None, **options):
    """Estimates `(REPEATS, thetas)` from one call, with 200 members."""
    estimator = case.build(model, num_simulations=200).to(device)
    theta = on(device, thetas).expand(REPEATS, -1, -1)
    return estimator.estimate(theta, x_o, seed=0, **options).log_likelihood.cpu()


def assert_estimates(estimates, exact, bias):
    """The mean likelihood is within four standard errors of the truth, plus the bias."""
    ratios = (estimates - exact).exp()
    error = (ratios.std() / ratios.mean()).item() / math.sqrt(len(ratios))
    assert error < 0.15, "too noisy to say anything"
    assert abs(ratios.mean().log()) < 4 * error + bias


def test_every_public_estimator_that_simulates_is_a_case():
    public = {name: getattr(te, name) for name in te.__all__}
    estimators = {
        name
        for name, value in public.items()
        if inspect.isclass(value) and issubclass(value, te.LikelihoodEstimator)
    }
    afresh = estimators - {"LikelihoodEstimator", "Emulator"}
    assert afresh == {case.estimator for case in CASES.values()}


class TestValues:
    def test_the_closed_form_holds_beside_a_row_that_fails(self, case, device):
        estimates = replicate(case, [THETA, HOPELESS, OTHER_THETA], X_O, device)
        assert_estimates(estimates[:, 0], case.exact(THETA, X_O), case.bias)
        assert (estimates[:, 1] == -math.inf).all()
        assert_estimates(estimates[:, 2], case.exact(OTHER_THETA, X_O), case.bias)

    def test_iid_trials_are_summed(self, case, device):
        estimates = replicate(case, [THETA], [X_O, OTHER_X_O], device)
        exact = case.exact(THETA, X_O) + case.exact(THETA, OTHER_X_O)
        assert_estimates(estimates, exact, 2 * case.bias)

    def test_missing_values_are_marginalised(self, case, device):
        estimates = replicate(case, [THETA], GAPPY_X_O, device)
        assert_estimates(estimates, case.exact(THETA, GAPPY_X_O), case.bias)

    def test_paired_rows_have_their_own_data(self, case, device):
        pairs = [(THETA, OTHER_X_O), (OTHER_THETA, GAPPY_X_O), (THETA, X_O)]
        thetas, data = zip(*pairs, strict=True)
        estimates = replicate(case, thetas, [data] * REPEATS, device, paired=True)
        for column, pair in zip(estimates.T, pairs, strict=True):
            assert_estimates(column, case.exact(*pair), case.bias)

    def test_a_failed_simulation_has_kernel_value_zero(self, case, device):
        estimates = replicate(case, [THETA], X_O, device, Autoregression(failure_rate=0.4))
        assert_estimates(estimates, case.exact(THETA, X_O) + math.log(0.6), 2 * case.bias)

    @pytest.mark.parametrize("value", [math.nan, math.inf])
    def test_where_every_simulation_fails_the_likelihood_is_zero(self, case, device, value):
        estimator = case.build(Autoregression(failed_value=value))
        estimate = estimator.estimate(on(device, [HOPELESS] * 2), X_O, seed=0)
        assert estimate.log_likelihood.tolist() == [-math.inf] * 2
        assert (estimate.num_failures >= estimator.num_simulations).all()

    @pytest.mark.parametrize("name", [name for name in CASES if CASES[name].is_black_box])
    def test_a_bare_nan_fails_a_simulation_before_any_has_shown_its_shape(self, name):
        simulator = te.Simulator(lambda theta: math.nan, batched=False)
        estimator = CASES[name].build(simulator, summary=lambda x: x.flatten(1))
        assert estimator([THETA] * 2, X_O, seed=0).tolist() == [-math.inf] * 2

    @pytest.mark.filterwarnings("ignore:.*singular")
    def test_extreme_parameters_give_a_tiny_likelihood_and_never_nan(self, case):
        extreme = [[-1e9, 1.0], [0.0, 1e9], [-1e150, 1e150], [0.0, 1e300]]
        estimator = case.build(max_targets=5) if case.estimator == "RareEventABC" else case.build()
        assert (estimator.log_likelihood([THETA, *extreme], X_O, seed=0)[1:] < -30).all()

    def test_a_large_batch_is_cut_to_the_memory_budget(self, case, monkeypatch):
        monkeypatch.setattr(_memory, "_CPU_BUDGET", 1)
        model = Autoregression()
        estimator = case.build(model, num_simulations=200)
        estimates = estimator.log_likelihood([THETA, HOPELESS] * 8, X_O, seed=0)
        assert max(model.batch_sizes) <= 2 * estimator.num_simulations
        assert_estimates(estimates[::2], case.exact(THETA, X_O), case.bias)
        assert len(estimates[::2].unique()) > 4
        assert (estimates[1::2] == -math.inf).all()

    def test_a_finished_ensemble_needs_no_simulator(self, case, device):
        model = Autoregression()
        estimator = case.build(model).to(device)
        with seeded(0, device):
            ensemble = Autoregression()(on(device, [THETA]).expand(REPEATS * 200, -1))
        ensemble = ensemble.reshape(2, -1, 200, 3, 2)
        if not case.is_black_box:
            with pytest.raises(TypeError, match="black-box"):
                estimator.log_likelihood_from_ensemble(ensemble, X_O)
            return
        original = ensemble.clone()
        with unchanged_global_state():
            estimates = estimator.log_likelihood_from_ensemble(ensemble, X_O, seed=0)
        assert (estimates.shape, estimates.device) == (ensemble.shape[:2], device)
        assert_estimates(estimates.cpu().flatten(), case.exact(THETA, X_O), case.bias)
        assert torch.equal(ensemble, original)
        assert model.batch_sizes == []
        with pytest.raises(ValueError, match="ensemble must have shape"):
            estimator.log_likelihood_from_ensemble(ensemble[..., :1], X_O)


class TestShapes:
    @pytest.mark.parametrize(
        ("batch", "dtype"), [((), torch.float32), ((2, 3), torch.float64), ((0,), torch.float32)]
    )
    def test_every_field_has_thetas_batch_shape_and_device(self, case, device, batch, dtype):
        theta = on(device, THETA).to(dtype).expand(*batch, 2)
        estimate = case.build().estimate(theta, torch.tensor(X_O), seed=0)
        for name, field in vars(estimate).items():
            kind = torch.float64 if name == "log_likelihood" else torch.int64
            assert (field.shape, field.dtype, field.device) == (batch, kind, device), name
        assert (estimate.num_failures == 0).all()
        assert (estimate.num_targets >= 1).all()
        with pytest.raises(dataclasses.FrozenInstanceError):
            estimate.log_likelihood = None

    def test_to_decides_where_a_list_goes(self, case, second_device):
        estimator = case.build().to(second_device)
        assert estimator(THETA, X_O).device == estimator.device == second_device

    def test_the_simulation_count_is_what_was_simulated(self, case):
        model = Autoregression()
        estimate = case.build(model).estimate([THETA, OTHER_THETA], [X_O] * 3, seed=0)
        # One extra row may probe the output's shape.
        assert 0 <= sum(model.batch_sizes) - estimate.num_simulations.sum() <= 3


class TestRandomness:
    def test_a_seed_fixes_the_result_and_leaves_no_trace(self, case, device):
        estimator, theta = case.build().to(device), on(device, [THETA] * 4)
        with unchanged_global_state():
            first = estimator.log_likelihood(theta, X_O, seed=1)
            assert not torch.equal(estimator.log_likelihood(theta, X_O, seed=2), first)
            assert torch.equal(estimator(theta, X_O, seed=1), first)

    def test_without_a_seed_torchs_generator_governs(self, case):
        estimator = case.build()
        torch.manual_seed(0)
        first, second = estimator([THETA] * 4, X_O), estimator([THETA] * 4, X_O)
        torch.manual_seed(0)
        assert torch.equal(estimator([THETA] * 4, X_O), first)
        assert not torch.equal(first, second)

    def test_rows_share_no_noise(self, case):
        estimator = case.build()
        calls = torch.stack([estimator([THETA] * 16, X_O, seed=seed) for seed in range(10)])
        # Noise that the rows of a call share would set the calls apart.
        assert stats.kruskal(*calls).pvalue > 1e-3
        assert stats.spearmanr(calls[:, ::2].flatten(), calls[:, 1::2].flatten()).pvalue > 1e-3

    def test_copies_give_the_same_result(self, case):
        estimator = case.build()
        expected = estimator([THETA] * 2, X_O, seed=0)
        for twin in (copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))):
            assert torch.equal(twin([THETA] * 2, X_O, seed=0), expected)
            assert repr(twin) == repr(estimator)


class TestInput:
    def test_ordinary_input_gives_the_result_of_clean_input(self, case):
        estimator = case.build()
        theta, x_o = np.array([1.0, 1.0]), np.array(X_O)
        clean_theta, clean_x_o = torch.tensor(theta), torch.tensor(x_o)
        expected = estimator(clean_theta, clean_x_o, seed=0)
        assert expected.isfinite()
        ordinary = [
            ([1, 1], x_o.astype(int).tolist()),
            (torch.tensor([1, 1]), clean_x_o.float()),
            (np.broadcast_to(1.0, 2), x_o[::-1].copy()[::-1]),
            (pd.Series(theta, ["drift", "sd"]), pd.DataFrame(x_o).astype("Int64")),
            (pd.DataFrame([theta]), x_o[None]),
            (clean_theta.clone().requires_grad_(), clean_x_o.clone().requires_grad_()),
        ]
        for arguments in ordinary:
            result = estimator(*arguments, seed=0)
            assert (result.item(), result.requires_grad) == (expected.item(), False), arguments
        assert (clean_theta.tolist(), clean_x_o.tolist()) == ([1, 1], X_O)

    def test_a_model_may_write_into_theta(self, case):
        class Scribbling(Autoregression):
            def _advance(self, theta, state, noise):
                state = super()._advance(theta, state, noise)
                self.steps = getattr(self, "steps", 0) + 1
                if self.steps % 3 == 0:
                    theta.zero_()
                return state

        theta = torch.tensor([THETA] * 2)
        result = case.build(Scribbling())(theta, X_O, seed=0)
        assert theta.tolist() == [THETA] * 2
        assert torch.equal(result, case.build()(theta, X_O, seed=0))

    def test_a_models_exception_gains_theta(self, case):
        class Fragile(Autoregression):
            def _advance(self, theta, state, noise):
                if (theta[..., 0] == OTHER_THETA[0]).any():
                    raise FloatingPointError("diverged")
                return super()._advance(theta, state, noise)

        with (
            unchanged_global_state(),
            pytest.raises(FloatingPointError, match=r"(?s)diverged.*theta.*\[0.5, 1.25\]"),
        ):
            case.build(Fragile())([THETA, OTHER_THETA], X_O, seed=0)

    def test_wrong_input_is_refused_by_name(self, case):
        estimator = case.build()
        wrong = [
            (THETA, np.zeros((2, 3)), {}, "x_o"),
            (THETA, np.zeros((3, 3)), {}, "x_o"),
            (THETA, np.zeros((2, 2, 3, 2)), {}, "x_o"),
            (THETA, np.full((3, 2), math.inf), {}, "x_o.*infinite"),
            (THETA, np.full((3, 2), math.nan), {}, "x_o.*NaN"),
            (THETA, "data.csv", {}, "x_o"),
            ([math.nan, 1.0], X_O, {}, "theta"),
            ({"drift": 1.0}, X_O, {}, "theta"),
            (THETA, X_O, {"seed": 0.5}, "seed"),
            ([THETA] * 2, X_O, {"paired": True}, "paired"),
        ]
        for theta, x_o, options, message in wrong:
            with pytest.raises((TypeError, ValueError), match=message):
                estimator.estimate(theta, x_o, **options)

    def test_wrong_options_are_refused_by_name(self, case):
        wrong = [("num_simulations", 0), ("num_simulations", 2.5)]
        wrong += [(name, "unknown") for name in case.options]
        if "epsilon" in case.options:
            wrong += [("epsilon", 0), ("epsilon", math.nan), ("scale", -1)]
        for name, value in wrong:
            with pytest.raises((TypeError, ValueError), match=name):
                case.build(**{name: value})

    def test_a_size_that_cannot_fit_in_memory_is_refused(self, case):
        with pytest.raises(ValueError, match=r"memory.*num_simulations"):
            case.build(num_simulations=10**13)(THETA, X_O)


def test_a_planted_device_mismatch_fails_the_contract(monkeypatch):
    def bandwidth_left_on_the_cpu(epsilon, scale, event, device):
        return torch.full(event, epsilon, dtype=torch.float64)

    monkeypatch.setattr("torch_enkiabc.estimators._abc.bandwidth", bandwidth_left_on_the_cpu)
    check = TestValues().test_iid_trials_are_summed
    check(CASES["abc"], torch.device("cpu"))
    with emulation(), pytest.raises(DeviceMismatch):
        check(CASES["abc"], DEVICE)
