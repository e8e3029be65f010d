"""The plots of a run of `infer`: discrete parameters, conditions and calibration."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Binomial, Normal

from torch_enkiabc import Calibration, infer
from torch_enkiabc.plots import plot_calibration, plot_pairs, plot_predictive, plot_trace
from torch_enkiabc.plots._calibration import _LEVELS, binomial_band

QUICK = {"max_simulations": 800, "seed": 0, "progress": False}
DOSES = torch.linspace(0, 2, 5).repeat(2)


def mixed(switch, level, count):
    values = torch.stack([switch, level, count], -1)
    return values + torch.randn_like(values)


@pytest.fixture(scope="module")
def run():
    prior = {"switch": Bernoulli(0.5), "level": Normal(0.0, 1.0), "count": Binomial(5, 0.5)}
    return infer(mixed, prior, [1.5, 1.0, 3.0], **QUICK)


def heights(axis):
    return {round(bar.get_center()[0]): bar.get_height() for bar in axis.patches}


def band_of(axis):
    """The lower and upper edge of the first filled region."""
    x, y = axis.collections[0].get_paths()[0].vertices.T
    return np.array([(y[x == at].min(), y[x == at].max()) for at in np.unique(x)]).T


def test_discrete_parameters_get_bars_of_their_probabilities(run):
    figure = plot_pairs(run, truth={"count": 3})
    figure.canvas.draw()
    switch, _, level, both, _, count = figure.axes
    assert heights(switch)[1] == pytest.approx(1 / (1 + np.exp(-1)), abs=0.06)
    assert heights(count) == pytest.approx(run.probabilities("count"))
    assert not level.patches and level.lines
    assert all(tick == round(tick) for tick in both.get_xticks())
    pairs, times = run.samples[..., ::2].flatten(0, 1).unique(dim=0, return_counts=True)
    discs = both.collections[0]
    assert np.array_equal(discs.get_offsets(), pairs)
    assert np.allclose(discs.get_sizes() / discs.get_sizes().sum(), times / times.sum())


def test_overlaid_bars_stand_apart_unless_a_run_is_continuous(run):
    bars = plot_pairs({"a": run, "b": run}).axes[0].patches
    assert len({bar.get_x() for bar in bars}) == 4
    assert not plot_pairs({"a": run, "b": run.samples + 0.1}).axes[0].patches


def test_the_trace_shows_each_population_s_probabilities(run):
    figure = plot_trace(run)
    widths = [bar.get_width() for bar in figure.axes[1].patches]
    assert widths[1::2] == pytest.approx(run["switch"].mean(1).tolist())
    assert figure.legends[0].get_texts()[0].get_text() == "population 0"


def test_arviz_gets_the_draws_by_name(run):
    posterior = run.to_arviz().posterior
    assert all(np.array_equal(posterior[name], run[name]) for name in run.names)


@pytest.mark.parametrize("simulator", [mixed, None])
def test_predictions_come_from_the_simulator_or_its_emulator(run, simulator):
    axis = plot_predictive(run, simulator, num_simulations=2000, seed=0).axes[1]
    shares, edges, _ = axis.patches[0].get_data()
    exact = stats.norm.cdf(edges[1:], 0.5, 1.5**0.5)
    assert np.abs(shares.cumsum() - exact).max() < 0.07
    assert axis.lines[0].get_xdata()[0] == 1.0


def test_the_emulator_shows_nothing_of_a_value_that_the_data_lack():
    def simulator(theta):
        return theta + torch.randn(len(theta), 2)

    run = infer(simulator, Normal(0.0, 1.0), [0.5, torch.nan], **QUICK)
    assert [len(axis.patches) for axis in plot_predictive(run).axes] == [1, 0]
    assert [len(axis.patches) for axis in plot_predictive(run, simulator).axes] == [1, 1]


def test_trials_are_plotted_against_their_conditions():
    def by_name(slope, dose):
        return slope * dose + 0.1 * torch.randn_like(slope)

    def in_two(theta, dose):
        return by_name(theta[:, 0], dose[:, 0])

    conditions = {"dose": DOSES}
    run = infer(by_name, {"slope": Normal(0.0, 1.0)}, DOSES, conditions=conditions, **QUICK)
    for simulator in (by_name, in_two, None):
        (axis,) = plot_predictive(run, simulator, conditions=conditions, seed=0).axes
        median, data = (np.array(line.get_data()) for line in axis.lines)
        assert np.allclose(median, DOSES[:5], atol=0.06) and np.allclose(data, DOSES)
        assert axis.get_xlabel() == "dose"
    with pytest.raises(ValueError, match="Pass the same conditions"):
        plot_predictive(run, by_name)
    with pytest.raises(ValueError, match="conditions has 5 rows"):
        plot_predictive(run, conditions=DOSES[:5])


def test_the_band_is_binomial_and_holds_a_right_fit_at_every_level():
    band = binomial_band(150, _LEVELS[1:-1], 0.01)
    assert np.array_equal(band, stats.binom.ppf([[0.005], [0.995]], 150, _LEVELS[1:-1]) / 150)
    for size in (30, 300):
        low, high = band_of(plot_calibration(Calibration(torch.rand(size, 1), ("a",))).axes[0])
        ranks = np.random.default_rng(0).random((2000, size, 1))
        covered = (np.abs(ranks - 0.5) <= _LEVELS / 2).mean(1)
        assert 0.01 < ((covered < low) | (covered > high)).any(1).mean() < 0.06


def test_a_narrow_posterior_leaves_the_band():
    errors = stats.norm.ppf(np.linspace(0.002, 0.998, 300))
    ranks = torch.from_numpy(stats.norm.cdf(np.stack([errors, 2 * errors], 1)))
    calibration = Calibration(ranks, ("right", "narrow"))
    for axis, stretch in zip(plot_calibration(calibration).axes, (1, 2), strict=True):
        levels, covered = axis.lines[1].get_data()
        exact = 2 * stats.norm.cdf(stats.norm.ppf(0.5 + levels / 2) / stretch) - 1
        assert np.abs(covered - exact).max() < 0.01
        assert (covered < band_of(axis)[0]).any() == (stretch == 2)
    right, narrow = plot_calibration(calibration, kind="ranks").axes
    assert right.patches[0].get_data()[0].max() < band_of(right)[1, 0]
    assert narrow.patches[0].get_data()[0][[0, -1]].min() > band_of(narrow)[1, 0]


def test_calibration_takes_a_run_and_refuses_the_rest(run):
    assert tuple(axis.get_title() for axis in plot_calibration(run).axes) == run.names
    with pytest.raises(TypeError, match="calibration must be a run of infer"):
        plot_calibration(run.samples)
    with pytest.raises(ValueError, match="holds no ranks"):
        plot_calibration(replace(run, ranks=run.ranks[:0]))
    with pytest.raises(ValueError, match="kind"):
        plot_calibration(run, kind="bars")
    with pytest.raises(TypeError, match="Pass the simulator"):
        plot_predictive(run.samples, x_o=run.x_o)
