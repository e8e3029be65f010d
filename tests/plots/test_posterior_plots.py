import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torch_enkiabc.plots import plot_pairs, plot_trace
from torch_enkiabc.plots._density import density, enclosing_levels, find_span

NO_MARKS = np.array([])


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def smooth(draws, bins=200):
    return density(draws, [find_span([column], NO_MARKS) for column in draws.T], bins)


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("unit", [1e-13, 1.0, 1e9])
def test_marginal_is_the_true_density_at_any_scale(unit):
    figure = plot_pairs(unit * (5 + normal(20_000)))
    figure.canvas.draw()
    grid, heights = figure.axes[0].lines[0].get_data()
    assert np.abs(heights * unit - stats.norm.pdf(grid / unit, 5)).max() < 0.02
    ticks = [
        (tick.get_position()[0], float(tick.get_text().replace("−", "-")))
        for tick in figure.axes[0].get_xticklabels()
    ]
    assert len(ticks) > 2
    assert all(shown == pytest.approx(place, rel=1e-9, abs=0) for place, shown in ticks)


def test_ticks_tell_apart_values_that_differ_in_the_ninth_digit():
    figure = plot_pairs(1e9 + normal(100))
    figure.canvas.draw()
    labels = [tick.get_text() for tick in figure.axes[0].get_xticklabels()]
    assert len(set(labels)) == len(labels) > 2


def test_density_stops_at_a_hard_edge():
    (grid,), heights = smooth(np.random.default_rng(0).uniform(size=(20_000, 1)))
    assert 0 < grid.min() < grid.max() < 1
    assert np.abs(heights - 1).max() < 0.1


def test_separate_modes_are_not_smeared():
    draws = normal(20_000, 1) + 30 * (normal(20_000, 1, seed=1) > 0)
    assert smooth(draws)[1].max() == pytest.approx(stats.norm.pdf(0) / 2, rel=0.15)


def test_contours_enclose_their_mass():
    covariance = np.array([[1, 0.8], [0.8, 1]])
    draws = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 50_000)
    levels = enclosing_levels(smooth(draws, 80)[1], [0.5, 0.9])
    peak = stats.multivariate_normal(cov=covariance).pdf([0, 0])
    # A bivariate normal holds mass m above (1 − m) times its peak.
    assert levels / peak == pytest.approx([0.1, 0.5], rel=0.12)


@given(st.integers(0, 1000), st.floats(-13, 9), st.integers(1, 300))
def test_density_integrates_to_about_one(seed, exponent, size):
    (grid,), heights = smooth(10**exponent * normal(size, 1, seed=seed))
    assert heights.sum() * (grid[1] - grid[0]) == pytest.approx(1, abs=0.1)


def test_pairs_overlays_runs_and_marks_the_truth_by_name():
    draws = normal(2, 300, 2)
    draws[..., 1] = np.exp(3 * draws[..., 1])
    run = SimpleNamespace(samples=draws, names=("a", "b"))
    figure = plot_pairs({"first": run, "second": draws[0]}, truth={"b": 2.0, "a": 8.0})
    figure.canvas.draw()
    _, pair, last = figure.axes
    assert legend_of(figure) == ["first", "second", "truth"]
    assert (pair.get_xlabel(), pair.get_ylabel(), last.get_xlabel()) == ("a", "b", "b")
    assert (pair.get_xscale(), pair.get_yscale()) == ("linear", "log")
    assert pair.lines[0].get_xydata().tolist() == [[8.0, 2.0]]
    assert pair.get_xlim()[1] > 8


def test_a_table_names_its_parameters():
    assert plot_pairs(pd.DataFrame({"rate": normal(50)})).axes[0].get_xlabel() == "rate"


@pytest.mark.parametrize("plot", [plot_pairs, plot_trace])
def test_a_chain_that_never_moved_is_in_view(plot):
    figure = plot(np.full((2, 50, 2), 3.0))
    figure.canvas.draw()
    low, high = figure.axes[1].get_ylim()
    assert low < 3 < high


def test_trace_shows_each_chain_and_the_log_likelihood():
    draws, estimates = normal(3, 40, 1), normal(3, 40, seed=1)
    estimates[0, 0] = -np.inf
    run = SimpleNamespace(samples=draws, names=("rate",), log_likelihood=estimates)
    figure = plot_trace(run, truth=0.5)
    figure.canvas.draw()
    top, _, bottom, _ = figure.axes
    assert (top.get_ylabel(), bottom.get_ylabel()) == ("rate", "log-likelihood")
    assert np.array_equal([line.get_ydata() for line in top.lines[:3]], draws[..., 0])
    assert np.array_equal([line.get_ydata() for line in bottom.lines], estimates)
    assert legend_of(figure) == ["chain 0", "chain 1", "chain 2", "truth"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({},), "runs is empty"),
        (({"a": normal(5, 2), "b": normal(5, 3)},), "equally many parameters"),
        (([[np.nan]],), "NaN or infinite"),
        ((normal(2, 2, 2, 2),), "must be a PosteriorRun"),
        ((normal(5, 2), [1.0]), "one value for each of the 2"),
        ((normal(5, 2), {"c": 1.0}), r"truth names \['c'\]"),
        ((normal(5, 2), None, ["a"]), "names must hold 2"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        plot_pairs(*arguments)


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"torch-enkiabc\[plot\]"):
        plot_trace(normal(5))
