import copy
import math
import pickle
import random
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.global_state import unchanged_global_state
from torch_enkiabc import Simulator
from torch_enkiabc.simulation._repetition import warn_if_identical, warn_if_repeated
from torch_enkiabc.simulation._simulator import as_simulator

THETA = torch.arange(200.0, dtype=torch.float64).reshape(100, 2)

STANDARD_NORMAL = {
    "torch": Simulator(lambda theta: torch.randn(len(theta))),
    "numpy": Simulator(lambda theta: np.random.randn(len(theta)), numpy=True),
    "rng": Simulator(lambda theta, rng: rng.normal(size=len(theta)), numpy=True),
    "unbatched_rng": Simulator(lambda theta, rng: rng.normal(), numpy=True, batched=False),
    "unbatched_python": Simulator(lambda theta: random.gauss(0, 1), batched=False),
    "scipy": Simulator(lambda theta: stats.norm.rvs(size=len(theta)), numpy=True, block_size=50),
}


@given(
    num_rows=st.integers(1, 150),
    num_parameters=st.integers(1, 9),
    numpy=st.booleans(),
    batched=st.booleans(),
    block_size=st.none() | st.integers(1, 40),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_every_row_gets_its_own_result(num_rows, num_parameters, numpy, batched, block_size, dtype):
    def double_in_place(theta):
        assert isinstance(theta, np.ndarray if numpy else torch.Tensor)
        assert theta.ndim == 1 + batched
        theta *= 2
        return theta

    theta = torch.arange(num_rows * num_parameters, dtype=dtype).reshape(num_rows, -1)
    expected = 2 * theta
    simulator = Simulator(double_in_place, numpy=numpy, batched=batched, block_size=block_size)
    torch.testing.assert_close(simulator(theta), expected)
    assert torch.equal(2 * theta, expected)


@pytest.mark.parametrize("name", STANDARD_NORMAL)
def test_a_seed_fixes_independent_draws_and_leaves_no_trace(name):
    simulator, theta = STANDARD_NORMAL[name], torch.zeros(1280, 1)
    with unchanged_global_state():
        draws = simulator(theta, seed=1)
        assert torch.equal(draws, simulator(theta, seed=1))
        both = torch.cat([draws, simulator(theta, seed=2)])
    assert len(both.unique()) > len(both) - 5  # float32 has a few ties
    assert stats.kstest(both, "norm").pvalue > 1e-3


@pytest.mark.parametrize("name", STANDARD_NORMAL)
def test_without_a_seed_torchs_generator_governs(name):
    torch.manual_seed(0)
    first, second = STANDARD_NORMAL[name](THETA), STANDARD_NORMAL[name](THETA)
    torch.manual_seed(0)
    assert torch.equal(first, STANDARD_NORMAL[name](THETA))
    assert not (first == second).any()


@pytest.mark.parametrize("numpy", [False, True])
@pytest.mark.parametrize("batched", [False, True])
def test_output_is_on_thetas_device(device, numpy, batched):
    def shift(theta):
        assert numpy or theta.device == device
        return theta + 1

    output = Simulator(shift, numpy=numpy, batched=batched)(THETA[:20].to(device))
    assert output.device == device
    assert torch.equal(output.cpu(), THETA[:20] + 1)


def test_no_gradient_goes_in_or_out():
    weight = torch.ones(2, requires_grad=True)
    theta = THETA.clone().requires_grad_()
    assert not Simulator(lambda theta: weight * torch.tensor(theta.numpy()))(theta).requires_grad


@pytest.mark.parametrize(
    "convert", [list, np.ndarray.tolist, pd.DataFrame, np.int32, lambda x: x[::-1].copy()[::-1]]
)
def test_output_may_be_any_array_like(convert):
    assert torch.equal(Simulator(convert, numpy=True)(THETA), THETA)


@pytest.mark.parametrize("buffer", [np.zeros(2), torch.zeros(2, dtype=torch.float64)])
def test_a_reused_output_buffer_does_no_harm(buffer):
    def overwrite(theta):
        buffer[:] = theta
        return buffer

    assert torch.equal(Simulator(overwrite, batched=False)(THETA), THETA)


def test_block_size_bounds_each_call_and_a_plain_function_gets_one():
    sizes = []

    def record(theta):
        sizes.append(len(theta))
        return theta

    Simulator(record, block_size=30)(THETA)
    as_simulator(record)(THETA)
    assert sizes == [25, 25, 25, 25, 100]


def test_a_bare_nan_marks_a_failed_simulation():
    simulator = Simulator(lambda theta: math.nan if theta[0] < 50 else theta, batched=False)
    output = simulator(THETA)
    torch.testing.assert_close(simulator(THETA[:25]), output[:25], equal_nan=True)
    assert output[:25].isnan().all()
    assert torch.equal(output[25:], THETA[25:])


def test_ragged_output_is_refused():
    with pytest.raises(ValueError, match="same shape"):
        Simulator(lambda theta: torch.zeros(2 + (theta[0] > 50)), batched=False)(THETA)


def unpacking(theta):
    mean, sd = theta
    return mean + sd * torch.randn(2)


@pytest.mark.parametrize("num_rows", [1, 2, 3, 100])
@pytest.mark.parametrize(
    "fn",
    [
        unpacking,
        lambda theta: theta[0] + theta[1] * torch.randn(2),
        lambda theta: theta[0] + torch.randn(5),
        lambda theta: torch.tensor([float(theta[0]), float(theta[1])]),
        lambda theta: theta.sum(),
    ],
)
def test_an_unbatched_simulator_passed_as_batched_is_refused(fn, num_rows):
    with pytest.raises((TypeError, ValueError), match="batched=False"):
        as_simulator(fn)(THETA[:num_rows])


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_keeps_its_traceback_and_gains_theta(batched):
    def fragile(theta):
        guilty = bool((theta == 75).any())
        theta *= 0
        if guilty:
            raise FloatingPointError("diverged")
        return theta

    with unchanged_global_state(), pytest.raises(FloatingPointError, match="diverged") as caught:
        Simulator(fragile, batched=batched)(THETA, seed=0)
    assert caught.value.__notes__ == ["The simulator raised this at theta = [74.0, 75.0]."]
    assert traceback.extract_tb(caught.tb)[-1].name == "fragile"


def test_an_exception_that_does_not_recur_names_the_batch():
    errors = [OSError("licence server")]

    def flaky(theta):
        if errors:
            raise errors.pop()
        return theta

    with pytest.raises(OSError, match="100 distinct values of theta"):
        as_simulator(flaky)(THETA)


def test_the_wrong_array_type_gets_a_hint():
    with pytest.raises(AttributeError, match=r"Simulator\(fn, numpy=True\)"):
        Simulator(lambda theta: theta.astype(int))(THETA)
    with pytest.raises(TypeError, match=r"Simulator\(fn, numpy=True\)"):
        Simulator(lambda theta, rng: theta)(THETA)
    with pytest.raises(TypeError, match="leave out numpy=True"):
        Simulator(torch.exp, numpy=True)(THETA)


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (3, {}, "function of theta"),
        (abs, {"num_workers": 0}, "num_workers"),
        (abs, {"num_workers": 1.5}, "num_workers"),
        (abs, {"block_size": 0}, "block_size"),
        (abs, {"executor": object()}, "get_executor"),
        (abs, {"executor": ThreadPoolExecutor(), "num_workers": 2}, "not both"),
    ],
)
def test_bad_options_are_refused(fn, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Simulator(fn, **options)


@pytest.mark.parametrize("theta", [torch.ones(3), torch.ones(0, 2), torch.ones(2, 2, 2)])
def test_theta_must_be_a_matrix(theta):
    with pytest.raises(ValueError, match=r"\(n, parameters\)"):
        Simulator(abs)(theta)


def test_columns_returned_side_by_side_get_a_hint():
    with pytest.raises(ValueError, match="Put the batch first"):
        Simulator(lambda theta: (theta[:, 0], theta[:, 1]))(THETA)


def test_a_missing_return_is_refused():
    with pytest.raises(TypeError, match=r"simulator's output.*NoneType"):
        Simulator(lambda theta: None)(THETA)


def test_a_deep_copy_keeps_the_executor_and_a_pickle_drops_it():
    with ThreadPoolExecutor(2) as executor:
        for fn in (abs, torch.nn.Linear(2, 3).double()):
            simulator = Simulator(fn, executor=executor)
            twin, revived = copy.deepcopy(simulator), pickle.loads(pickle.dumps(simulator))
            assert (twin.executor, revived.executor) == (executor, None)
            assert torch.equal(twin(THETA), revived(THETA))
    assert twin.fn is not simulator.fn


@pytest.mark.parametrize("num_rows", [16, 50, 100])
def test_a_simulator_that_reseeds_itself_warns(num_rows):
    def reseeding(theta):
        return theta + np.random.default_rng(0).normal(size=theta.shape)

    with pytest.warns(UserWarning, match="reseeds itself"):
        Simulator(reseeding, numpy=True)(torch.zeros(num_rows, 2))


def test_honest_repetition_does_not_warn():
    coins = torch.tensor([0.0, 1.0]).repeat(50)
    with warnings.catch_warnings(action="error"):
        warn_if_repeated(coins, coins)
        warn_if_identical(torch.full((2, 10, 3), math.inf))
        warn_if_identical(torch.ones(2, 1, 3))
        warn_if_identical(torch.stack([torch.zeros(100), coins]))
