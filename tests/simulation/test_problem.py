"""Models and data as users have them. Each right value is a conjugate posterior."""

import functools
import math
import multiprocessing
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Exponential, Gamma, Normal

from torch_enkiabc import (
    ABC,
    ConvergenceWarning,
    IEnKIABC,
    ReactionNetwork,
    Simulator,
    check_observation,
    invert_parameters,
    sample_posterior,
    tune,
)
from torch_enkiabc.extend import Ledger, as_prior, open_problem
from torch_enkiabc.plots import plot_predictive
from torch_enkiabc.simulation._errors import ErrorLog

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PRIOR = {"a": Normal(0.0, 2.0), "b": Normal(0.0, 2.0)}
MEAN, SD = [16 / 17, -8 / 17], 2 / math.sqrt(17)
QUICK = {"num_samples": 250, "warmup_steps": 80, "progress": False, "seed": 0}


def table(theta):
    return pd.DataFrame((theta + 0.5 * torch.randn_like(theta)).numpy(), columns=["prey", "wolf"])


def gaussian(simulator, **options):
    return IEnKIABC(simulator, epsilon=0.02, shifter="square_root", **options)


def assert_right(draws):
    draws = draws.reshape(-1, 2)
    assert draws.mean(0).tolist() == pytest.approx(MEAN, abs=0.12)
    assert draws.std(0).tolist() == pytest.approx([SD, SD], rel=0.15)


@pytest.mark.parametrize(
    "x_o",
    [
        pd.DataFrame({"time": [3], "Wolf": ["-0.5"], "prey": [1.0]}),
        pd.Series({"wolf": -0.5, "prey": 1.0}),
        {"wolf": -0.5, "prey": 1.0},
        [{"wolf": -0.5, "prey": 1.0}],
    ],
)
def test_data_are_matched_by_name(x_o):
    assert_right(invert_parameters(table, PRIOR, x_o, seed=0).samples)
    expected = gaussian(table)([0.0, 1.0], [1.0, -0.5], seed=0)
    assert gaussian(table)([0.0, 1.0], x_o, seed=0) == expected


def test_names_reach_every_entry_point_and_its_messages():
    x_o, start = {"wolf": -0.5, "prey": 1.0}, pd.Series({"b": -0.5, "a": 1.0})
    tuning = tune(table, PRIOR, x_o, theta=start, seed=0)
    assert tuning.theta.tolist() == [1.0, -0.5]
    run = sample_posterior(gaussian(table), PRIOR, x_o, initial_theta=start, **QUICK)
    assert_right(run.samples)
    with pytest.warns(UserWarning, match="wolf is 9"):
        check_observation(table, x_o | {"wolf": 9}, theta=run, seed=0)
    figure = plot_predictive(run, table, x_o, seed=0)
    assert [axis.get_xlabel() for axis in figure.axes] == ["prey", "wolf"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x_o": {"prey": 1.0, "fox": 2.0}}, r"one each of \['wolf'\]"),
        ({"x_o": pd.DataFrame({"prey": ["1,5"], "wolf": [2.0]})}, r"x_o\['prey'\]"),
        ({"theta": {"a": 0.0, "c": 0.0}}, r"one each of \['b'\]"),
        ({"simulator": lambda a, c: a}, r"arguments \['a', 'c'\]"),
        ({"simulator": abs, "x_o": {"u": 1, "v": 2}}, "no names to match"),
    ],
)
def test_names_that_do_not_match_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tune(**{"simulator": table, "prior": PRIOR, "x_o": [1.0, 0.0], **options})


@pytest.mark.parametrize("workers", [{}, {"num_workers": 2}])
@pytest.mark.parametrize(
    ("fn", "batched"),
    [
        (lambda w, a: [a, *w], False),
        (lambda **p: [p["a"], *p["w"]], False),
        (lambda p: [p["a"], *p["w"]], False),
        (lambda w, a: np.column_stack([a, w]), True),
        (lambda p: {"first": p["a"], "rest": p["w"]}, True),
    ],
)
def test_a_stream_passes_parameters_by_name(fn, batched, workers):
    prior = as_prior({"a": Normal(0.0, 1.0), "w": Normal(torch.zeros(2), 1.0)})
    simulator = Simulator(fn, numpy=True, batched=batched, **workers)
    simulator, theta = open_problem(simulator, prior, None).simulator, prior.sample(7)
    with Ledger() as ledger:
        done = dict(simulator.stream(dict(enumerate(theta.split(5))), 0))
    assert torch.equal(torch.cat([done[0], done[1]]).float(), theta)
    assert ledger.num_simulations == 7


def events(rate, rng):
    return rng.random(rng.poisson(rate[0]))


def length(x):
    return torch.full((len(x), 1), x.shape[1])


@pytest.mark.parametrize(
    ("simulator", "x_o", "summary"),
    [
        (
            lambda r: {"n": torch.poisson(r), "r": r.expand(-1, 3)},
            {"r": [0] * 3, "n": 12},
            lambda x: x["n"],
        ),
        (lambda r: {"n": torch.poisson(r)}, {"n": [12]}, None),
        (Simulator(events, numpy=True, batched=False), np.linspace(0, 1, 12), length),
        (lambda r: [torch.rand(int(n)) for n in torch.poisson(r)], [[0.5] * 12], length),
        (
            lambda r: [{"t": torch.rand(int(n)), "k": 1} for n in torch.poisson(r)],
            *({"k": 1, "t": [0.5] * 12}, lambda x: length(x["t"])),
        ),
    ],
)
def test_raw_output_streams_to_the_exact_posterior(simulator, x_o, summary):
    prior = as_prior(Gamma(2.0, 0.2))
    problem = open_problem(simulator, prior, x_o, summary)
    torch.manual_seed(0)
    theta = prior.sample(6000)
    x = torch.cat([x for _, x in problem.simulator.stream(dict(enumerate(theta.split(500))), 0)])
    summarise = problem.summary or (lambda values: values)
    kept = theta[summarise(x).flatten() == summarise(problem.x_o.reshape(1, *x.shape[1:])).item()]
    assert (kept.mean(), kept.std()) == pytest.approx((14 / 1.2, 14**0.5 / 1.2), abs=0.55)


def test_trials_of_varying_length_have_their_likelihood():
    simulator = Simulator(events, numpy=True, batched=False, varying_length=True)
    abc = ABC(simulator, summary=length, epsilon=1, step=1, num_simulations=4000)
    exact = torch.distributions.Poisson(2.0).log_prob(torch.tensor([0.0, 3.0])).sum()
    assert abc([2.0], [[], [0.1, 0.2, 0.3]], seed=0).item() == pytest.approx(exact.item(), abs=0.15)


def test_a_field_of_another_size_is_named():
    with pytest.raises(ValueError, match=r"x_o\['r'\] has shape \(2,\)"):
        open_problem(
            lambda r: {"n": r, "r": r.expand(-1, 3)},
            as_prior(Normal(0.0, 1.0)),
            {"n": 1, "r": [0, 0]},
        )


def test_stored_tables_need_no_simulator():
    theta, x = pd.DataFrame({"b": [1, 2], "a": [3, 4]}), pd.DataFrame({"u": [5, 6], "v": [7, 8]})
    with Ledger() as ledger:
        problem = open_problem(None, as_prior(PRIOR), {"v": 1, "u": 2}, None, (theta, x))
    assert [part.tolist() for part in problem.simulations] == [[[3, 1], [4, 2]], [[5, 7], [6, 8]]]
    assert (problem.x_o.tolist(), ledger.num_simulations) == ([2, 1], 0)


def test_nan_padding_is_refused():
    def padded(rate):
        return torch.rand(len(rate), 60).where(torch.arange(60) < torch.poisson(rate), torch.nan)

    estimator = gaussian(padded, summary=lambda x: x.isfinite().sum(1))
    with pytest.raises(ValueError, match="cannot be used as padding"):
        sample_posterior(estimator, Gamma(2.0, 0.2), [0.5] * 12 + [math.nan] * 48)


class Unsupported:
    def __init__(self, log_prob):
        self.log_prob = log_prob

    def sample(self, shape=()):
        return torch.empty(*shape, 1).exponential_()


def test_a_prior_without_support_must_be_zero_where_it_has_no_draws():
    for log_prob in lambda v: -v.sum(-1), Exponential(1.0, validate_args=True).log_prob:
        with pytest.raises(ValueError, match="has no support"):
            as_prior(Unsupported(log_prob))
    assert as_prior(Unsupported(lambda v: (-v).where(v > 0, -math.inf))).size == 1


def test_shared_noise_is_found_and_stays_so_after_a_checkpoint(tmp_path):
    def model(theta):
        return theta + 0.4 * torch.randn_like(theta) + 0.3 * torch.randn(2)

    options = QUICK | {"initial_theta": MEAN, "num_chains": 2, "checkpoint": tmp_path / "run.npz"}
    for num_samples in (400, 500):
        with pytest.warns(UserWarning, match="batched=False"):
            estimator = gaussian(model, num_simulations=25)
            options["num_samples"] = num_samples
            run = sample_posterior(estimator, PRIOR, [1.0, -0.5], **options)
    assert_right(run.samples)


def test_a_small_budget_pays_little_for_the_test_of_noise():
    with pytest.warns(UserWarning, match="shares noise"), Ledger(max_simulations=1000) as ledger:
        open_problem(lambda theta: theta + torch.randn(2), as_prior(PRIOR), [0.0, 0.0])
    assert ledger.num_simulations <= 100


WAITED_TO_THE_END = []


def hangs_or_raises(theta):
    if theta[0] == 1:
        for _ in range(500):
            time.sleep(0.01)
        WAITED_TO_THE_END.append(True)
    if theta[0] == 2:
        raise FloatingPointError("diverged")
    return theta.expand(2)


@pytest.mark.parametrize("threads", [False, True])
def test_a_call_that_hangs_or_raises_can_count_as_failed(threads):
    theta = torch.arange(4.0)[:, None]
    with ThreadPoolExecutor(2) as pool:
        options = {"batched": False, "timeout": 0.2, "executor": pool if threads else None}
        with pytest.raises(TimeoutError, match=r"theta = \[1.0\]"):
            Simulator(hangs_or_raises, **options)(theta[:2])
        output = Simulator(hangs_or_raises, on_error="fail", **options)(theta)
    assert output.isnan().all(1).tolist() == [False, True, True, False]
    assert not WAITED_TO_THE_END


def test_the_run_counts_the_exceptions():
    raised = []

    def fragile(theta):
        if (theta < 0).any():
            raised.append(len(theta))
            raise FloatingPointError("diverged")
        return theta + torch.randn_like(theta)

    estimator = gaussian(Simulator(fragile, on_error="fail", block_size=1000), num_simulations=10)
    with pytest.warns(ConvergenceWarning, match="diverged"):
        run = sample_posterior(estimator, Normal(0.0, 1.0), [0.0], initial_theta=[1.0], **QUICK)
    assert run.problems[0].startswith(f"{sum(raised):,} simulations raised")
    assert float(run.samples.mean()) == pytest.approx(1 / math.sqrt(math.pi), abs=0.1)


@pytest.mark.parametrize("reaction", [f"A -> {10**20} A", f"{10**20} A -> A", "200 A ->"])
def test_an_absurd_reaction_is_refused(reaction):
    with pytest.raises(ValueError, match="the limit"):
        ReactionNetwork([reaction], {"A": 1}, [1.0])


def test_workers_serve_a_forked_child_after_the_parent():
    simulator, theta = Simulator(torch.randn_like, num_workers=2), torch.zeros(32, 1)
    expected = simulator(theta, seed=0)

    def child():
        assert torch.equal(simulator(theta, seed=0), expected)

    with warnings.catch_warnings(action="ignore"):
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
    process.join(60)
    exit_code = process.exitcode
    process.kill()
    assert exit_code == 0
    assert torch.equal(simulator(theta, seed=0), expected)


def test_a_call_that_hangs_or_raises_on_a_worker_counts_as_failed():
    def fragile(theta):
        time.sleep(3600 * float(theta[0] == 1))
        return [1 / (2 - float(theta[0]))]

    simulator = Simulator(fragile, batched=False, timeout=1, on_error="fail", num_workers=2)
    with ErrorLog() as log:
        output = simulator(torch.arange(4.0)[:, None])
    assert output.nan_to_num(7).flatten().tolist() == [0.5, 7, 7, -1]
    assert (log.num_errors, log.num_timeouts) == (2, 1)


@pytest.mark.parametrize("fn", [lambda b, a: (a, b), lambda p: (p["a"], p["b"])])
def test_a_simulator_with_names_gives_the_right_posterior(fn):
    @functools.wraps(fn)
    def noisy(*args, **named):
        theta = torch.stack(fn(*args, **named), 1)
        return theta + 0.5 * torch.randn_like(theta)

    tuning = tune(noisy, PRIOR, [1.0, -0.5], seed=0, progress=False)
    run = sample_posterior(tuning.estimator, PRIOR, [1.0, -0.5], initial_theta=MEAN, **QUICK)
    assert_right(run.samples)
