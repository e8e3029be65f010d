import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from torch_enkiabc import ABC, IEnKIABC
from torch_enkiabc.plots import plot_ensemble, plot_predictive


def walk(theta):
    return (theta[:, :, None] + torch.randn(len(theta), 12, 2)).cumsum(1)


def often_fails(theta):
    x = theta + torch.randn(len(theta), 3)
    x[::4] = math.nan
    return x


def labelled(artists, label):
    return next(artist for artist in artists if artist.get_label() == label)


def test_bands_are_the_predictive_quantiles():
    x_o = torch.zeros(12, 2)
    x_o[3, 1] = math.nan
    times = 2 * np.arange(12)
    figure = plot_predictive(
        [0.5], walk, x_o, times=times, names=["a", "b"], num_simulations=20_000, seed=0
    )
    figure.canvas.draw()
    axis = figure.axes[1]
    assert axis.get_ylabel() == "b"
    outline = labelled(axis.collections, "90%").get_paths()[0].vertices
    last = outline[outline[:, 0] == times[-1], 1]
    exact = stats.norm.ppf([0.05, 0.95], 6, math.sqrt(12))
    assert [last.min(), last.max()] == pytest.approx(exact, abs=0.2)
    np.testing.assert_array_equal(labelled(axis.lines, "data").get_ydata(), x_o[:, 1])


DAYS = pd.date_range("2024-02-25", periods=12)


@pytest.mark.parametrize("times", [DAYS, DAYS.to_series(), DAYS.date, list(DAYS.astype(str))])
def test_times_may_be_dates(times):
    figure = plot_predictive([0.5], walk, torch.zeros(12, 2), times=times, seed=0)
    figure.canvas.draw()
    np.testing.assert_array_equal(labelled(figure.axes[0].lines, "data").get_xdata(), DAYS)
    with pytest.raises(TypeError, match="times must be numbers, or dates"):
        plot_predictive([0.5], walk, torch.zeros(12, 2), times=list("abcdefghijkl"))


def test_histograms_mix_over_the_draws_and_count_failures():
    x_o = [[40.0, 0.0, math.nan], [1.0, 2.0, math.nan]]
    figure = plot_predictive([[0.0], [10.0]], often_fails, x_o, seed=0)
    figure.canvas.draw()
    assert figure.legends[0].get_title().get_text() == "250 of 1,000 simulations failed"
    assert [len(axis.lines) for axis in figure.axes] == [2, 2, 0]
    assert figure.axes[0].get_xlim()[1] > 40
    shares, edges, _ = figure.axes[1].patches[0].get_data()
    assert shares[edges[:-1] > 5].sum() == pytest.approx(0.5, abs=0.07)


def test_the_summary_applies_to_the_data_too():
    figure = plot_predictive([0.0], walk, torch.ones(12, 2), summary=lambda x: x.sum((1, 2)))
    assert [line.get_xdata()[0] for axis in figure.axes for line in axis.lines] == [24]


def test_counts_get_one_bin_each():
    figure = plot_predictive([2.0], torch.poisson, [1], num_simulations=10_000, seed=0)
    shares, edges, _ = figure.axes[0].patches[0].get_data()
    assert shares == pytest.approx(stats.poisson.pmf(edges[:-1] + 0.5, 2), abs=0.015)


def test_series_ensemble_ends_on_the_data_and_the_estimator_is_untouched():
    estimator = IEnKIABC(walk, epsilon=0.05, shifter="square_root", num_targets=20)
    x_o = torch.full((12, 2), 3.0)
    x_o[4, 0] = math.nan
    figure = plot_ensemble(estimator, [0.0], x_o, seed=0)
    figure.canvas.draw()
    top = figure.axes[:4]
    errors = [np.abs(np.array([m.get_ydata() for m in a.lines[:-1]]) - 3).mean() for a in top]
    assert errors == sorted(errors, reverse=True)
    assert errors[0] > 2
    assert errors[-1] < 0.06
    assert (top[0].get_title(), top[-1].get_title()) == ("simulated", "ε = 0.05")
    assert estimator.skip_significance == 0.01


def test_summary_ensemble_leaves_out_failures_and_missing_values():
    estimator = IEnKIABC(often_fails, epsilon=0.01, num_simulations=40, num_targets=10)
    figure = plot_ensemble(estimator, [0.0], [1.0, math.nan, -1.0], names=list("abc"), seed=0)
    figure.canvas.draw()
    assert [axis.get_ylabel() for axis in figure.axes] == ["a", "c"]
    ends = [line.get_ydata()[-1] for line in figure.axes[1].lines[:-1]]
    assert ends == pytest.approx([-1] * 30, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1, 2]}, r"times must have shape \(12,\)"),
        ({"kind": "lines"}, "kind must be one of"),
        ({"names": ["a"]}, "names must hold 2"),
        ({"summary": lambda x: x.repeat(1, 1, 20)}, "40 panels"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        plot_predictive([0.0], walk, torch.zeros(12, 2), **options)


def test_nothing_to_plot_is_explained():
    def broken(theta):
        return theta * math.nan

    with pytest.raises(ValueError, match="All 1,000 simulations failed"):
        plot_predictive([0.0], broken, [0.0])
    with pytest.raises(ValueError, match="Every simulation at theta failed"):
        plot_ensemble(IEnKIABC(broken, epsilon=1), [0.0], [0.0])
    with pytest.raises(TypeError, match="ABC moves no ensemble"):
        plot_ensemble(ABC(walk, epsilon=1), [0.0], torch.zeros(12, 2))
