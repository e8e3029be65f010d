"""`infer` and `Study` with groups: the posterior, the result, and the checks."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import polars as pl
import pytest
import torch
from scipy import stats
from torch.distributions import HalfNormal, LogNormal, Normal

from tests.hierarchy.exact import normal_means
from torch_enkiabc import ConvergenceWarning, GroupedRun, PosteriorRun, Study, infer
from torch_enkiabc.hierarchy._sampler import Effort
from torch_enkiabc.plots import plot_calibration, plot_forest, plot_predictive

QUICK = {"num_samples": 1200, "num_rounds": 3, "seed": 0, "progress": False}
PRIOR = {"mu": Normal(0.0, 10.0), "tau": HalfNormal(2.0), "noise": LogNormal(0.0, 1.0)}
LABELS = tuple("abcdefgh")
INDEX = torch.arange(8).repeat_interleave(torch.tensor([1, 2, 9, 4, 12, 6, 3, 8]))
SOURCE = torch.Generator().manual_seed(0)
DAY = torch.rand(len(INDEX), generator=SOURCE)
LEVELS = 3 + torch.randn(8, generator=SOURCE)[INDEX] + 0.5 * torch.randn(45, generator=SOURCE)
TABLE = pd.DataFrame({"animal": [LABELS[at] for at in INDEX], "day": DAY, "weight": LEVELS + DAY})
MODEL = {
    "groups": "animal",
    "conditions": "day",
    "group_prior": lambda mu, tau: {"level": Normal(mu, tau)},
}


def weigh(level, noise, day):
    return level + day + noise * torch.randn_like(day)


def assert_close(draws, mean, sd, most_shift):
    assert ((draws.mean((0, 1)) - mean).abs() < most_shift * sd).all()
    assert ((draws.std((0, 1)) / sd).log().abs() < 0.3).all()


@pytest.fixture(scope="module")
def run():
    return infer(
        weigh, PRIOR, TABLE.sample(frac=1, random_state=0), max_simulations=4000, **MODEL, **QUICK
    )


def test_a_shuffled_long_table_gives_the_exact_posterior(run):
    assert isinstance(run, GroupedRun) and run.problems == ()
    assert (run.groups, run.names, run["level"].shape) == (LABELS, tuple(PRIOR), (4, 300, 8))
    for name, exact in normal_means(LEVELS, INDEX, PRIOR, torch.linspace(0.25, 1, 80)).items():
        assert_close(run[name], *exact, most_shift=0.35)


def test_as_many_trials_as_simulations_warn_even_if_refits_show_no_move(run, monkeypatch):
    """A shared parameter is then about 1 exact SD off, which is 1 / √2 of the widened one."""
    monkeypatch.setattr("torch_enkiabc.checking._fit_check._refit_to_halves", lambda *_: (0.0, 0.0))
    few = [each[-400:] for each in run.simulations]
    with pytest.warns(ConvergenceWarning, match="may be off"):
        crowded = infer(None, PRIOR, pd.concat([TABLE] * 9), simulations=few, **MODEL, **QUICK)
    assert crowded.checks["drift"] == pytest.approx(0.5**0.5, abs=0.15)


def test_a_shared_parameter_may_have_a_scipy_prior(run):
    prior = PRIOR | {"noise": stats.lognorm(1.0)}
    again = infer(None, prior, TABLE, simulations=run.simulations, **MODEL, **QUICK)
    for name, exact in normal_means(LEVELS, INDEX, PRIOR, torch.linspace(0.25, 1, 80)).items():
        assert_close(again[name], *exact, most_shift=0.35)


def test_the_summary_lists_groups_on_request(run):
    assert list(run.summary()) == list(PRIOR) and "8 groups" in str(run)
    assert list(run.summary(groups=["c"])) == [*PRIOR, "level[c]"]
    assert str(run.group("e")) == repr(run.group("e").summary())
    row = run.summary(groups=True)["level[e]"]
    assert row["mean"] == pytest.approx(float(run["level"][..., 4].mean()))
    assert (row["ess"], row["r_hat"]) == (run.group_ess["level"][4], run.group_r_hat["level"][4])
    assert run.group("e").names == ("level", "noise") and len(run.group("e").x_o) == 12
    with pytest.raises(ValueError, match="No group is labelled 'z'"):
        run.summary(groups="z")


def test_arviz_gets_a_labelled_dimension(run):
    level = run.to_arviz().posterior["level"]
    assert level.dims == ("chain", "draw", "group")
    assert (level.sel(group="c").values == run["level"][..., 2].numpy()).all()


def test_a_saved_run_opens_whole(run, tmp_path):
    run.save(tmp_path / "run.npz")
    loaded = PosteriorRun.load(tmp_path / "run.npz")
    assert loaded.groups == run.groups and loaded["level"].equal(run["level"])
    assert repr(loaded.summary(groups=True)) == repr(run.summary(groups=True))


def test_a_stored_run_still_opens():
    stored = PosteriorRun.load(Path(__file__).parent / "stored" / "v3-grouped-run.npz")
    assert stored.groups == LABELS and stored.input_names == ("level", "noise", "day")
    exact = normal_means(LEVELS, INDEX, PRIOR, torch.linspace(0.25, 1, 80))
    assert_close(stored["level"], *exact["level"], most_shift=1.0)
    assert stored.estimator.sample(torch.tensor([[3.0, 0.5, 0.5]])).isfinite().all()


def test_plots_show_each_group(run):
    axis = plot_forest(run, groups=["c", "a"], truth={"level": torch.arange(8.0)}).axes[0]
    medians, truth = (line.get_xdata() for line in axis.lines)
    assert medians == pytest.approx(run["level"].flatten(0, 1).quantile(0.5, 0)[[2, 0]])
    assert list(truth) == [2, 0] and [t.get_text() for t in axis.get_yticklabels()] == ["c", "a"]
    for simulator in (weigh, None):
        axes = plot_predictive(run, simulator, seed=0).axes
        assert tuple(axis.get_title() for axis in axes) == LABELS
        median, data = axes[4].lines
        assert sorted(data.get_ydata()) == pytest.approx(
            sorted((LEVELS + DAY)[INDEX == 4].tolist())
        )
        level = float(run["level"][..., 4].mean())
        assert median.get_ydata() == pytest.approx(level + median.get_xdata(), abs=0.35)
    assert [axis.get_title() for axis in plot_calibration(run).axes] == ["level", "noise"]
    plt.close("all")


def test_the_checks_name_the_groups_at_fault():
    torch.manual_seed(0)
    theta = 2 * torch.randn(3000, 1)
    data = {"sound": torch.randn(8), "wild": 4 * torch.randn(8), "far": 14 + torch.randn(8)}
    with pytest.warns(ConvergenceWarning):
        run = infer(
            None,
            {},
            torch.cat(list(data.values())),
            groups=[label for label in data for _ in range(8)],
            group_prior={"level": Normal(0.0, 2.0)},
            simulations=(theta, theta + torch.randn_like(theta)),
            **QUICK,
        )
    unmatched, outlying, beyond = run.problems[:3]
    assert "does not produce data" in unmatched and "'wild'" in unmatched
    assert "seldom gives parameters like those of group 'far'" in outlying
    assert "group 'far' lies beyond the simulations" in beyond
    assert "'sound'" not in " ".join(run.problems)


def test_subjects_with_no_pooling():
    torch.manual_seed(1)
    subject = torch.arange(6).repeat_interleave(10)
    scores = 2 * torch.randn(6)[subject] + 0.5 * torch.randn(60)
    sd = (1 / 4 + 10 / 0.25) ** -0.5
    run = infer(
        lambda ability: ability + 0.5 * torch.randn_like(ability),
        {},
        scores,
        groups=subject,
        group_prior={"ability": Normal(0.0, 2.0)},
        max_simulations=2000,
        **QUICK,
    )
    assert_close(run["ability"], sd**2 * subject.bincount(scores) / 0.25, sd, most_shift=0.5)
    assert list(run.summary()) == [f"ability[{at}]" for at in range(6)] and run.problems == ()


def test_a_subject_as_a_condition_is_pointed_to_groups():
    def score(ability, subject):
        return ability.gather(1, subject.long().view(-1, 1)) + torch.randn(len(subject), 1)

    prior, subject = {"ability": Normal(torch.zeros(5), 2.0)}, torch.arange(5.0)
    options = QUICK | {"max_simulations": 300, "num_rounds": 1, "num_samples": 400}
    with pytest.warns(ConvergenceWarning, match="'subject' seems to pick .* groups="):
        infer(score, prior, torch.zeros(5), conditions={"subject": subject}, **options)


def test_a_study_resumes_and_refuses_another_hierarchy(tmp_path):
    def open_study(table=TABLE, **changes):
        options = MODEL | QUICK | {"max_simulations": 900, "checkpoint": tmp_path / "study.npz"}
        return Study(PRIOR, table, **options | changes)

    torch.manual_seed(0)
    batch = (study := open_study()).ask()
    assert batch.names == ("level", "noise", "day")
    study.tell(batch.ids, weigh(*batch.theta.T, *batch.conditions.T))
    second = study.ask()
    assert open_study(pl.DataFrame(TABLE.to_dict("list"))).ask().theta.allclose(second.theta)
    assert (second.theta[:, 0] - 3).abs().median() < 2 < (batch.theta[:, 0] - 3).abs().median()
    with pytest.raises(ValueError, match="the prior differs"):
        open_study(group_prior=lambda mu, tau: {"level": Normal(mu, 2 * tau)})
    with pytest.raises(ValueError, match="groups"):
        open_study(TABLE.assign(animal=TABLE["animal"].to_numpy()[::-1]))


def test_inputs_name_what_both_levels_take():
    options = MODEL | {"group_prior": lambda mu, tau, noise: {"level": Normal(mu, tau * noise)}}
    assert Study(PRIOR, TABLE, **options).ask().names == ("level", "day")
    batch = Study(PRIOR, TABLE, inputs=["noise", "level"], **options).ask()
    assert batch.names == ("level", "noise") and batch.conditions is None


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"group_prior": None}, "groups and group_prior together"),
        ({"groups": None}, "groups and group_prior together"),
        (
            {"groups": range(44), "x_o": TABLE[["day", "weight"]]},
            "44 labels, but conditions has 45",
        ),
        ({"groups": range(44), "x_o": LEVELS, "conditions": {"day": DAY[1:]}}, "x_o has 45 trials"),
        ({"groups": torch.zeros(500_001), "x_o": LEVELS, "conditions": None}, "limit is 500,000"),
        ({"prior": Normal(0.0, 1.0)}, "prior must be a dict"),
        ({"robust": True}, "robust does not work with groups"),
        ({"simulator": lambda levle, noise, day: day}, r"gives \['level'\], but the simulator"),
        ({"simulator": lambda level, noise, dose: dose}, "'dose'"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        infer(**{"simulator": weigh, "prior": PRIOR, "x_o": TABLE} | MODEL | QUICK | changes)


@pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
def test_it_runs_on_the_priors_device(second_device, monkeypatch):
    brief = Effort(windows=(2,), chains=(16, 16), ess_share=0.0)  # an emulated device is slow
    for name in ("FOR_POSTERIOR", "FOR_DESIGN"):
        monkeypatch.setattr(f"torch_enkiabc.hierarchy._inference.{name}", brief)
    one = torch.ones((), device=second_device)
    run = infer(
        lambda level, day: level + day + 0.3 * torch.randn_like(day),
        {"mu": Normal(0 * one, 3 * one)},
        [2.0, 3.0, -1.0],
        groups=["a", "a", "b"],
        conditions={"day": [0.0, 1.0, 0.0]},
        group_prior=lambda mu: {"level": Normal(mu, 3 * one)},
        **QUICK | {"max_simulations": 400, "num_rounds": 2, "num_samples": 100},
    )
    assert run["level"].device == second_device
    assert run["level"].mean((0, 1)).tolist() == pytest.approx([2, -1], abs=0.15)
