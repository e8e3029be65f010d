import math
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import MultivariateNormal, Normal, Poisson, transforms

from tests.lotka_volterra import particle_log_likelihood
from torch_enkiabc import LocalKalmanABC
from torch_enkiabc.estimators._local_kalman import _compiled_filter, _neighbours, _second_order
from torch_enkiabc.models import lotka_volterra

pooling = pytest.mark.parametrize("stationary", [False, True])


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def noise(*shape):
    return torch.randn(shape, dtype=torch.float64)


def score(ensemble, x_o, epsilon=0.1, **options):
    def no_simulator(theta):
        raise AssertionError("the ensemble is given")

    estimator = LocalKalmanABC(no_simulator, epsilon=epsilon, **options)
    return estimator.log_likelihood_from_ensemble(ensemble, x_o)


def paired_scores(ensembles, data, epsilon=0.1, **options):
    """θ is the index of an ensemble."""

    def replay(theta):
        return ensembles[theta[:: ensembles.shape[1], 0].long()].flatten(0, 1)

    estimator = LocalKalmanABC(
        replay, epsilon=epsilon, num_simulations=ensembles.shape[1], **options
    )
    theta = torch.arange(len(data)).double()[:, None]
    return estimator.estimate(theta, data, paired=True).log_likelihood


def autoregress(shocks, *matrices):
    """x_t = Σ_lag matrices[lag] x_{t − 1 − lag} + shock, for shocks (..., time, variables)."""
    rows = []
    for shock in shocks.unbind(-2):
        rows.append(shock + sum(row @ a.T for a, row in zip(matrices, rows[::-1], strict=False)))
    return torch.stack(rows, -2)


def exact_linear(x_o, epsilon, *matrices):
    size = x_o.numel()
    loadings = autoregress(torch.eye(size).double().view(size, *x_o.shape), *matrices).flatten(1)
    seen = ~x_o.isnan().flatten()
    widths = (epsilon * torch.ones_like(x_o)).flatten()
    covariance = (loadings.T @ loadings + widths.square().diag())[seen][:, seen]
    return MultivariateNormal(0 * covariance[0], covariance).log_prob(x_o.flatten()[seen])


ROTATION = torch.tensor([[0.6, 0.4], [-0.5, 0.5]], dtype=torch.float64)
DECAY = torch.tensor([[0.8]], dtype=torch.float64)


def ricker(*batch, length=20):
    rows = [0.3 * noise(*batch)]
    while len(rows) < length:
        rows.append(rows[-1] + 2.4 - rows[-1].exp() + 0.3 * noise(*batch))
    return torch.stack(rows, -1)


def branching(*batch, start=4.0, length=15):
    rows = [torch.full(batch, start, dtype=torch.float64)]
    while len(rows) < length:
        rows.append(torch.poisson(rows[-1]))
    return torch.stack(rows, -1)


def near(value, **tolerance):
    return pytest.approx(float(value), **tolerance)


def assert_mean_is(values, truth, bias=0.1):
    """The mean is within `bias` and four standard errors, and the errors are informative."""
    error = values.std() / math.sqrt(len(values))
    assert error < 0.4
    assert abs(values.mean() - truth) < bias + 4 * error


class TestExactLikelihoods:
    def test_an_order_as_long_as_the_series_is_one_gaussian(self):
        members, x_o = noise(100, 3, 2).cumsum(1), noise(3, 2)
        flat = members.flatten(1)
        gaussian = MultivariateNormal(flat.mean(0), flat.T.cov() + 0.25 * torch.eye(6))
        assert score(members, x_o, 0.5, order=7) == near(gaussian.log_prob(x_o.flatten()))

    @pooling
    @pytest.mark.parametrize("epsilon", [0.01, 2.0])
    def test_a_linear_system(self, stationary, epsilon):
        x_o = autoregress(noise(8, 2), ROTATION) + epsilon * noise(8, 2)
        values = score(
            autoregress(noise(10, 1000, 8, 2), ROTATION), x_o, epsilon, stationary=stationary
        )
        assert_mean_is(values, exact_linear(x_o, epsilon, ROTATION))

    @pooling
    def test_second_order_dynamics_need_order_two(self, stationary):
        matrices = (0.3 * ROTATION, -0.9 * torch.eye(2).double())
        x_o, members = (autoregress(noise(*n, 12, 2), *matrices) for n in [(), (10, 1000)])
        truth = exact_linear(x_o, 0.5, *matrices)
        assert_mean_is(score(members, x_o, 0.5, order=2, stationary=stationary), truth)
        assert score(members, x_o, 0.5, stationary=stationary).mean() < truth - 4

    def test_each_value_has_its_own_kernel_width(self):
        scale = torch.rand(6, 2).double() * 3 + 0.1
        x_o = autoregress(noise(6, 2), ROTATION)
        values = score(autoregress(noise(10, 1000, 6, 2), ROTATION), x_o, 0.5, scale=scale)
        assert_mean_is(values, exact_linear(x_o, 0.5 * scale, ROTATION))

    def test_a_chaotic_map(self):
        x_o = ricker()
        means = torch.cat([x_o.new_zeros(1), x_o[:-1] + 2.4 - x_o[:-1].exp()])
        values = score(ricker(20, 200), x_o, 1e-4, stationary=True)
        assert_mean_is(values, Normal(means, 0.3).log_prob(x_o).sum())

    def test_lotka_volterra_is_within_a_nat_of_a_large_particle_filter(self):
        task = lotka_volterra()
        members = task.simulator(task.theta_true.expand(6000, 3)).unflatten(0, (60, 100))
        wide, narrow = (
            score(members, task.x_o, epsilon, stationary=True, transform="log1p")
            for epsilon in (10.0, 0.1)
        )
        assert abs(wide.mean() - particle_log_likelihood(10)) < 0.5
        assert wide.std() < 0.7
        assert narrow.std() < 1

    def test_a_long_series_shares_a_bounded_number_of_fits(self, monkeypatch):
        num_sites, fit = [], _neighbours._fit_sites

        def counting(transitions, sites, *arguments):
            num_sites.append(sites.centre.shape[1])
            return fit(transitions, sites, *arguments)

        monkeypatch.setattr(_neighbours, "_fit_sites", counting)
        x_o = ricker(length=1000)
        means = torch.cat([x_o.new_zeros(1), x_o[:-1] + 2.4 - x_o[:-1].exp()])
        values = score(ricker(6, 100, length=1000), x_o, 1e-4, stationary=True)
        assert max(num_sites) == 64
        assert_mean_is(values, Normal(means, 0.3).log_prob(x_o).sum(), bias=0.5)

    @pytest.mark.parametrize(("num_variables", "size"), [(8, 400), (20, 100), (60, 40)])
    def test_many_variables_cost_a_small_share_of_a_nat_each(self, num_variables, size):
        decay = 0.8 * torch.eye(num_variables).double()
        x_o = autoregress(noise(5, num_variables), decay)
        values = score(autoregress(noise(4, size, 5, num_variables), decay), x_o)
        # Ignoring the dynamics would cost 0.3 nats a value.
        assert abs(values.mean() - exact_linear(x_o, 0.1, decay)) < 0.1 * x_o.numel()

    def test_a_ridge_keeps_strong_dependence_between_variables(self):
        shift = 3 * torch.eye(12).double().roll(1, 0)
        x_o = autoregress(noise(4, 12), shift)
        values = score(autoregress(noise(4, 100, 4, 12), shift), x_o)
        assert abs(values.mean() - exact_linear(x_o, 0.1, shift)) < 0.2 * x_o.numel()


class TestTransforms:
    @pytest.mark.parametrize(
        ("observed", "epsilon"), [(90.0, 0.1), (60.0, 10.0), (0.0, 10.0), (-8.0, 10.0)]
    )
    def test_the_kernel_stays_on_the_scale_of_the_data(self, observed, epsilon):
        """Independent rows with log1p(x) ~ N(4.5, 0.3²), against quadrature."""
        grid = torch.linspace(0, 7, 70_001).double()
        kernel = Normal(grid.expm1(), epsilon).log_prob(grid.new_tensor(observed))
        truth = (Normal(4.5, 0.3).log_prob(grid) + kernel).logsumexp(0) + math.log(1e-4)
        members = (4.5 + 0.3 * noise(8, 5000, 2)).expm1()
        values = score(members, [math.nan, observed], epsilon, transform="log1p")
        assert_mean_is(values, truth, bias=0.25)

    def test_a_torch_transform_matches_the_named_one(self):
        members, x_o = branching(3, 100, start=30.0), branching(start=30.0)
        log1p = transforms.ComposeTransform(
            [transforms.AffineTransform(1, 1), transforms.ExpTransform().inv]
        )
        named, custom = (score(members, x_o, 3.0, transform=each) for each in ("log1p", log1p))
        torch.testing.assert_close(custom, named)

    def test_a_decreasing_affine_transform_changes_nothing(self):
        members, x_o = ricker(3, 100), ricker()
        flipped = score(members, x_o, transform=transforms.AffineTransform(2.0, -5.0))
        torch.testing.assert_close(flipped, score(members, x_o))

    def test_simulations_outside_the_domain_are_refused(self):
        with pytest.raises(ValueError, match="outside the domain of transform='log1p'"):
            score(noise(100, 5), noise(5), transform="log1p")

    def test_failures_do_not_count_as_outside_the_domain(self):
        members, x_o = ricker(100).exp(), ricker().exp()
        log = transforms.ExpTransform().inv
        failing = torch.cat([members, math.nan * members])
        values = (score(each, x_o, transform=log, neighbours=1.0) for each in (failing, members))
        assert next(values) == near(next(values) - math.log(2))


class TestAwkwardSimulations:
    @pooling
    @pytest.mark.parametrize("size", [2, 100])
    def test_identical_paths_give_the_kernel(self, stationary, size):
        path, x_o = torch.full((6, 2), 0.1).double(), noise(6, 2)
        value = score(path.expand(size, 6, 2), x_o, 0.5, stationary=stationary)
        assert value == near(Normal(path, 0.5).log_prob(x_o).sum())

    @pooling
    def test_a_constant_variable_adds_its_kernel(self, stationary):
        members, x_o = ricker(100)[..., None], ricker()[:, None]
        options = {"epsilon": 0.01, "stationary": stationary, "neighbours": 1.0}
        both = score(
            torch.cat([members, 0 * members + 7], -1), torch.cat([x_o, 0 * x_o + 7], -1), **options
        )
        peak = -math.log(0.01 * math.sqrt(math.tau))
        assert both == near(score(members, x_o, **options) + 20 * peak, abs=0.5)

    @pooling
    def test_a_conserved_total(self, stationary):
        """(x, 10 − x) is x √2 along the line, and the kernel alone across it."""
        members, x_o = autoregress(noise(10, 1000, 8, 1), DECAY), autoregress(noise(8, 1), DECAY)
        members, observed = (torch.cat([x, 10 - x], -1) for x in (members, x_o))
        along = exact_linear(x_o, 1e-3 / math.sqrt(2), DECAY) - 4 * math.log(2)
        across = -8 * math.log(1e-3 * math.sqrt(math.tau))
        assert_mean_is(score(members, observed, 1e-3, stationary=stationary), along + across)

    @pooling
    def test_binary_values_give_a_gaussian_for_each_state(self, stationary):
        members = (torch.rand(10, 1000, 8) < 0.3).cumsum(-1).double() % 2
        x_o = torch.tensor([0, 0, 1, 1, 1, 0, 0, 0]).double()
        means = 0.3 + 0.4 * torch.cat([x_o.new_zeros(1), x_o[:-1]])
        truth = Normal(means, math.sqrt(0.21)).log_prob(x_o).sum()
        assert_mean_is(score(members, x_o, 1e-3, stationary=stationary), truth)

    @pooling
    @pytest.mark.parametrize("sign", [1, -1])
    def test_time_in_an_absorbing_state_costs_only_the_kernel(self, stationary, sign):
        members = sign * branching(400, start=12.0, length=12)
        x_o = sign * torch.tensor([12.0, 8, 5, 3, 1, 1, 1, 0, 0, 0, 0, 0]).double()
        x_o[8:] += 0.1 * torch.tensor([0.5, -1.0, 1.2, -0.3])
        cut = torch.cat([x_o[:8], torch.full((4,), math.nan)])
        whole, head = (score(members, x, stationary=stationary) for x in (x_o, cut))
        assert whole - head == near(Normal(0, 0.1).log_prob(x_o[8:]).sum(), abs=0.05)

    def test_absorbed_paths_do_not_hide_the_living(self):
        """Nine tenths of the pairs sit at zero, and are the nearest to a count of one."""
        x_o = torch.tensor([1.0, 2, 1, 1, 3, 2, 1, 2, 4, 3, 1, 2, 3, 5, 4]).double()
        lattice = -15 * math.log(0.5 * math.sqrt(math.tau))
        truth = Poisson(x_o[:-1]).log_prob(x_o[1:]).sum() + lattice
        values = score(branching(10, 200, start=1.0), x_o, 0.5, stationary=True)
        assert abs(values.mean() - truth) < 4

    @pooling
    def test_failures_cost_their_share(self, stationary):
        x_o, members = (autoregress(noise(*n, 8, 1), DECAY) for n in [(), (10, 1000)])
        members[:, ::2, 5] = math.nan
        truth = exact_linear(x_o, 0.1, DECAY) - math.log(2)
        assert_mean_is(score(members, x_o, stationary=stationary), truth)

    @pooling
    def test_few_survivors_give_a_finite_value_and_none_give_zero(self, stationary):
        members, x_o = noise(4, 100, 6, 2), noise(6, 2)
        for problem, survivors in enumerate([0, 1, 5, 12]):
            members[problem, survivors:] = math.inf
        values = score(members, x_o, stationary=stationary)
        assert values[0] == -math.inf
        assert values[1:].isfinite().all()
        assert values[3] > -40

    @pooling
    @pytest.mark.parametrize("size", [1e8, 1e300])
    def test_diverged_paths_cost_their_share(self, stationary, size):
        x_o, members = (autoregress(noise(*n, 8, 1), DECAY) for n in [(), (10, 1000)])
        members[(torch.rand(10, 1000, 8, 1) < 0.03).cumsum(2) > 0] = size
        truth = exact_linear(x_o, 0.1, DECAY) + 8 * math.log(0.97)
        assert_mean_is(score(members, x_o, stationary=stationary), truth)

    @pooling
    def test_the_estimate_keeps_falling_as_the_data_leave_the_ensemble(self, stationary):
        members, x_o = (autoregress(noise(*n, 10, 1), DECAY) for n in [(100,), ()])
        values = torch.stack(
            [score(members, x_o + shift, stationary=stationary) for shift in (0, 10, 100, 1e6)]
        )
        assert values.isfinite().all()
        assert (values.diff() < -20).all()


class TestMissingValues:
    @pooling
    @pytest.mark.parametrize("gap", [(slice(2, 5),), (0,), (slice(None), 1), ([1, 3], [0, 1])])
    def test_gaps_are_marginalised(self, stationary, gap):
        x_o = autoregress(noise(8, 2), ROTATION)
        x_o[gap] = math.nan
        values = score(autoregress(noise(10, 1000, 8, 2), ROTATION), x_o, stationary=stationary)
        assert_mean_is(values, exact_linear(x_o, 0.1, ROTATION))

    def test_rows_that_a_summary_blanks_are_not_pooled(self):
        x_o, members = (autoregress(noise(*n, 8, 1), DECAY) for n in [(), (10, 1000)])
        x_o[4] = math.nan
        values = score(members, x_o, stationary=True, summary=lambda x: x + 50)
        assert_mean_is(values, exact_linear(x_o, 0.1, DECAY))

    @pytest.mark.parametrize("rows", [[0], [1, 3, 5]])
    def test_pooling_is_refused_if_a_summary_leaves_no_start_or_no_pairs(self, rows):
        x_o = noise(6)
        x_o[rows] = math.nan
        with pytest.raises(ValueError, match="must be free of NaN"):
            score(noise(50, 6), x_o, stationary=True, summary=torch.abs)


def awkward_problems(seed, size=60, length=7):
    """Counts with ties, extinction, failures, divergence, and gaps in some of the data."""
    torch.manual_seed(seed)
    members, data = (
        torch.stack([branching(*n, length=length), ricker(*n, length=length).exp()], -1)
        for n in [(3, size), (3,)]
    )
    members[0, :2, 3] = math.nan
    members[1, 0, 2:, 1] = 1e200
    data[2, 1:4, 0] = math.nan
    return members, data


settings = st.fixed_dictionaries(
    {
        "order": st.integers(1, 3),
        "stationary": st.booleans(),
        "transform": st.sampled_from([None, "log1p"]),
        "epsilon": st.sampled_from([0.1, 3.0]),
        "neighbours": st.sampled_from([None, 0.4, 10]),
    }
)


class TestProperties:
    @given(st.integers(0, 1000), settings)
    def test_the_compiled_path_matches_torch(self, seed, options):
        problems = awkward_problems(seed, size=120)
        compiled = paired_scores(*problems, **options)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_compiled_filter, "filter_in_numba", _second_order.filter_in_torch)
            in_torch = paired_scores(*problems, **options)
        assert compiled.isfinite().all()
        torch.testing.assert_close(compiled, in_torch, rtol=1e-4, atol=0)

    @given(st.integers(0, 1000), settings)
    def test_a_problem_does_not_depend_on_its_batch(self, seed, options):
        members, data = awkward_problems(seed)
        alone = [score(*problem, **options) for problem in zip(members, data, strict=True)]
        torch.testing.assert_close(paired_scores(members, data, **options), torch.stack(alone))

    @given(st.floats(-20, 20), st.booleans(), st.integers(1, 2))
    def test_units_and_the_order_of_members_do_not_matter(self, log_unit, stationary, order):
        members, x_o, unit = ricker(100), ricker(), math.exp(log_unit)
        options = {"stationary": stationary, "order": order}
        moved = score(unit * (members.flip(0) + 1e3), unit * (x_o + 1e3), 0.1 * unit, **options)
        assert moved + 20 * log_unit == near(score(members, x_o, **options), rel=1e-5)

    @pytest.mark.parametrize(("stationary", "size", "length"), [(True, 20, 70), (False, 20, 5)])
    def test_another_device_agrees_with_the_cpu(self, second_device, stationary, size, length):
        members, data = awkward_problems(0, size, length)
        options = {"stationary": stationary, "transform": "log1p"}
        there = score(members.to(second_device), data[2].to(second_device), **options)
        assert there.device.type == second_device.type
        torch.testing.assert_close(there.cpu(), score(members, data[2], **options))


class TestOptions:
    @pytest.mark.parametrize(
        ("options", "error", "message"),
        [
            ({"order": 0}, ValueError, "order must be at least 1"),
            ({"num_simulations": 1}, ValueError, "num_simulations must be at least 2"),
            ({"stationary": "no"}, TypeError, "stationary must be True or False"),
            ({"neighbours": 1}, ValueError, "neighbours must be at least 2"),
            ({"neighbours": 2.5}, TypeError, "neighbours must be a whole number"),
            ({"neighbours": -0.2}, ValueError, "neighbours must be positive"),
            ({"transform": "log"}, ValueError, "ExpTransform"),
            ({"transform": torch.log}, TypeError, "inverse and derivative"),
            ({"transform": transforms.AbsTransform()}, ValueError, "invertible"),
            ({"transform": transforms.StickBreakingTransform()}, ValueError, "each value alone"),
        ],
    )
    def test_bad_options_are_named(self, options, error, message):
        with pytest.raises(error, match=message):
            LocalKalmanABC(torch.randn_like, epsilon=1.0, **options)

    def test_events_with_three_dimensions_are_refused(self):
        with pytest.raises(ValueError, match=r"\(time, variables\), not \(4, 2, 2\)"):
            score(noise(10, 4, 2, 2), noise(4, 2, 2))

    def test_a_share_of_neighbours_is_a_count(self):
        members, x_o = ricker(100, length=11), ricker(length=11)
        share, number, other = (
            score(members, x_o, stationary=True, neighbours=each) for each in (0.25, 250, 500)
        )
        assert share == number != other

    def test_a_pickled_estimator_keeps_its_transform(self):
        members, x_o = ricker(100).exp(), ricker().exp()
        log = transforms.ComposeTransform([transforms.ExpTransform().inv])
        copy = pickle.loads(pickle.dumps(LocalKalmanABC(torch.exp, epsilon=0.1, transform=log)))
        assert copy.log_likelihood_from_ensemble(members, x_o) == score(members, x_o, transform=log)
