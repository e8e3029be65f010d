import math
import pickle
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from tests.emulated_device import emulation
from torch_enkiabc import ReactionNetwork
from torch_enkiabc.models import lotka_volterra
from torch_enkiabc.simulation.networks import _gillespie_cpu, _gillespie_torch


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=["compiled", "torch"])
def backend(request, monkeypatch):
    """Runs a test on the CPU's code, and again with the devices' code in its place."""
    if request.param == "torch":
        monkeypatch.setattr(_gillespie_cpu, "simulate_on_cpu", _gillespie_torch.simulate_with_torch)


def rows(*theta, n=1):
    return torch.tensor(theta, dtype=torch.float64).expand(n, -1)


def master_equation(reactions, rates, start, cap, time):
    """The exact distribution at `time`. A reaction is a pair of strings such as ("AB", "BB")."""
    states, flows = [start], []
    for state in states:
        counts = dict(zip("AB", state, strict=True))
        for (before, after), rate in zip(reactions, rates, strict=True):
            ways = math.prod(math.comb(counts[name], before.count(name)) for name in "AB")
            if ways and max(state) < cap:
                target = tuple(counts[s] - before.count(s) + after.count(s) for s in "AB")
                if target not in states:
                    states.append(target)
                flows.append((states.index(state), states.index(target), rate * ways))
    generator = np.zeros((len(states), len(states)))
    for source, target, flow in flows:
        generator[source, target] += flow
        generator[source, source] -= flow
    return dict(zip(states, linalg.expm(generator * time)[0], strict=True))


def assert_matches_master_equation(reactions, rates, start, cap, n):
    equations = [" -> ".join(" + ".join(side) for side in reaction) for reaction in reactions]
    times = [0.3, 0.35, 1.5]
    initial = dict(zip("AB", start, strict=True))
    paths = ReactionNetwork(equations, initial, times, max_population=cap)(rows(*rates, n=n))
    for time, counts in zip(times, paths.unbind(1), strict=True):
        exact = master_equation(reactions, rates, start, cap, time)
        seen = Counter(map(tuple, counts.tolist()))
        assert set(seen) <= set(exact)
        common = [state for state, p in exact.items() if n * p >= 20]
        expected = np.array([n * exact[state] for state in common])
        frequencies = np.array([seen[state] for state in common])
        chi_square = ((frequencies - expected) ** 2 / expected).sum()
        assert stats.chi2.sf(chi_square, len(common)) > 1e-5


@pytest.mark.parametrize(
    ("reactions", "rates", "start"),
    [
        ([("", "A"), ("A", "")], [4.0, 1.0], (0, 0)),
        ([("AA", "B"), ("B", "AA")], [0.3, 1.0], (9, 0)),
        ([("A", "AA"), ("AB", "BB"), ("B", "")], [1.0, 0.3, 0.6], (4, 3)),
        ([("AAB", "AAA"), ("", "B"), ("AAA", ""), ("A", "B")], [0.1, 2.0, 0.05, 0.0], (5, 2)),
    ],
    ids=["immigration", "dimers", "predation", "third order"],
)
def test_distribution_solves_the_master_equation(backend, reactions, rates, start):
    assert_matches_master_equation(reactions, rates, start, cap=12, n=20_000)


_sides = st.sampled_from(["", "A", "B", "AA", "AB", "BB", "AAB"])


@given(
    st.lists(st.tuples(_sides, _sides, st.floats(0.05, 2)), min_size=1, max_size=5),
    st.tuples(st.integers(0, 5), st.integers(0, 5)),
)
def test_any_network_solves_its_master_equation(reactions, start):
    torch.manual_seed(0)
    pairs, rates = [r[:2] for r in reactions], [r[2] for r in reactions]
    assert_matches_master_equation(pairs, rates, start, cap=7, n=3000)


def test_both_backends_agree_on_lotka_volterra(monkeypatch):
    network, theta = lotka_volterra().state_space, rows(1.0, 0.005, 0.6, n=3000)
    compiled = network.transition(theta, network.initial(theta), 0, 2)
    monkeypatch.setattr(_gillespie_cpu, "simulate_on_cpu", _gillespie_torch.simulate_with_torch)
    batched = network.transition(theta, network.initial(theta), 0, 2)
    assert (stats.ks_2samp(compiled, batched).pvalue > 1e-3).all()


def test_a_rare_reaction_beside_a_fast_one_keeps_its_rate():
    network = ReactionNetwork(["-> A", "-> B"], {"A": 0, "B": 0}, [1])
    counts = network(rows(1e5, 2.0, n=1000))[:, 0]
    expected = torch.tensor([1e5, 2.0])
    assert ((counts.mean(0) - expected).abs() < 4 * (expected / 1000).sqrt()).all()
    assert ((counts.var(0) / expected - 1).abs() < 0.2).all()


def test_each_row_has_its_own_rate_and_start(backend):
    n = 4000
    rates, start = torch.rand(n, 1).double() * 2 + 0.2, torch.randint(20, 200, (n, 1))
    left = ReactionNetwork("A ->", {"A": 1}, [1]).transition(rates, start, 5.0, 5.7)
    p = (-0.7 * rates).exp()
    z = ((left - start * p) / (start * p * (1 - p)).sqrt()).flatten()
    assert abs(z.mean()) < 4 / n**0.5
    assert abs(z.var() - 1) < 0.1
    assert abs(z[1:] @ z[:-1] / n) < 4 / n**0.5  # neighbouring rows are independent


def test_options_map_theta_to_rates_and_starts(backend):
    network = ReactionNetwork(
        ["A -> 2*B"],
        {"A": lambda theta: theta[:, 1], "B": 0},
        times=[-1, 100],
        start_time=-1,
        rates=lambda theta: theta[:, :1].exp(),
        observed=["B", "A"],
    )
    paths = network(rows(0.0, 3.25, n=4000))
    start = paths[:, 0, 1]
    assert set(start.tolist()) == {3, 4}
    assert start.mean() == pytest.approx(3.25, abs=0.03)
    assert torch.equal(paths[:, 1], torch.stack([2 * start, 0 * start], 1))


def test_the_cap_freezes_every_species(backend):
    network = ReactionNetwork(["A -> 2 A", "-> B"], {"A": 1, "B": 0}, [5, 9], max_population=50)
    theta = rows(10.0, 3.0, n=40)
    paths = network(theta)
    assert (paths[..., 0] == 50).all()
    assert torch.equal(paths[:, 0], paths[:, 1])
    assert torch.equal(network.transition(theta, paths[:, 0], 0, 1), paths[:, 0])


@pytest.mark.parametrize(("budget", "end"), [(10, 0.0), (9, math.nan)])
def test_the_budget_fails_a_path_from_then_on(backend, budget, end):
    network = ReactionNetwork(["A ->"], {"A": 10}, [0, 99, 100], max_events=budget)
    paths = network(torch.tensor([[1.0], [0.0]]).repeat(20, 1))[..., 0]
    expected = torch.tensor([[10, end, end], [10, 10, 10]]).repeat(20, 1)
    torch.testing.assert_close(paths, expected, equal_nan=True)


def test_an_explosion_ends():
    assert ReactionNetwork(["2 A -> 3 A"], {"A": 10}, [1e3])(rows(1.0, n=3)).isnan().all()


def test_undefined_rates_and_states_fail_only_their_rows(backend):
    network = ReactionNetwork(["A -> B", "B -> A"], {"A": 1, "B": 0}, [1])
    theta = torch.tensor(
        [[1e308, 0], [math.inf, 0], [math.nan, 0], [0, 0], [0, 0], [0, 0]], dtype=float
    )
    state = torch.tensor([[9, 0], [0, 0], [9, 0], [9, math.nan], [math.inf, 0], [9, 0]])
    result = network.transition(theta, state, 0, 1)
    assert result[:5].isnan().all()
    assert result[5].tolist() == [9, 0]


def test_a_large_network_keeps_its_mean():
    size = 40
    network = ReactionNetwork(
        [f"X{i} -> X{i + 1}" for i in range(size)],
        {f"X{i}": 50 * (i == 0) for i in range(size + 1)},
        [10],
    )
    mean = network(torch.ones(2000, size))[:, 0, :size].mean(0).numpy()
    expected = 50 * stats.poisson.pmf(np.arange(size), 10)
    assert (abs(mean - expected) < 4 * np.sqrt(expected / 2000) + 1e-3).all()


def test_output_follows_theta(backend):
    network = pickle.loads(pickle.dumps(ReactionNetwork(["A ->"], {"A": 5}, [0, 1])))
    assert network(torch.ones(3, 1, requires_grad=True)).dtype == torch.float32
    assert network([[1]]).dtype == torch.float64
    assert network(torch.ones(0, 1)).shape == (0, 2, 1)


def test_a_device_waits_rarely(second_device):
    network = ReactionNetwork(["A -> B"], {"A": 100, "B": 0}, [0, 50], observed=["B"])
    theta = torch.ones(200, 1).to(second_device)
    with emulation() as syncs:
        paths = network(theta)
    assert paths.device == theta.device
    assert paths.cpu().unique(dim=0).tolist() == [[[0], [100]]]
    assert syncs.total() <= 5


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"reactions": []}, ValueError, "reactions is empty"),
        ({"reactions": {"A ->": 1.0}}, TypeError, "list of strings"),
        ({"reactions": [("A", "B")]}, TypeError, "must be strings"),
        ({"reactions": ["A <-> A"]}, ValueError, "reversible"),
        ({"reactions": ["0.5 A ->"]}, ValueError, "Cannot read '0.5 A'"),
        ({"reactions": ["A -> C"]}, ValueError, "names 'C'"),
        ({"initial_state": [5]}, TypeError, "map each species"),
        ({"initial_state": {"A": 2.5}}, TypeError, "whole number"),
        ({"initial_state": {"A": -1}}, ValueError, "at least 0"),
        ({"initial_state": {"A": lambda theta: -theta}}, ValueError, "is negative"),
        ({"initial_state": {"A": lambda theta: theta.sum()}}, ValueError, r"shape \(n,\)"),
        ({"times": [2, 1]}, ValueError, "must increase"),
        ({"times": []}, ValueError, "at least one"),
        ({"start_time": 2}, ValueError, "no later than"),
        ({"observed": ["C"]}, ValueError, "observed must name"),
        ({"max_population": 5}, ValueError, "below max_population"),
        ({"max_events": 0}, ValueError, "max_events"),
        ({"rates": [1.0]}, TypeError, "rates must be"),
        ({"rates": torch.neg}, ValueError, "negative rate"),
        ({"reactions": ["A ->", "-> A"]}, ValueError, "a rate for each reaction"),
    ],
)
def test_bad_networks_are_refused(options, error, message):
    defaults = {"reactions": ["A ->"], "initial_state": {"A": 5}, "times": [1]}
    with pytest.raises(error, match=message):
        ReactionNetwork(**defaults | options)(torch.ones(2, 1))


@pytest.mark.parametrize(
    ("theta", "state", "end", "message"),
    [
        ([1.0], [[1]], 1, r"theta\[None\]"),
        ([[1.0]], [[1, 2]], 1, "state must have shape"),
        ([[1.0]], [[1.5]], 1, "whole numbers"),
        ([[1.0]], [[-1]], 1, "whole numbers"),
        ([[1.0]], [[1]], -1, "no earlier than start"),
    ],
)
def test_bad_transitions_are_refused(theta, state, end, message):
    with pytest.raises(ValueError, match=message):
        ReactionNetwork(["A ->"], {"A": 5}, [1]).transition(theta, state, 0, end)
