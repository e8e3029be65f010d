"""One rule judges all families, and only the leaders get more work."""

import threading
from types import SimpleNamespace

import pytest
import torch
from torch.distributions import Normal

from tests.emulation.toys import Shift, ShiftFit, shifted, split_of
from tests.inferring.problems import assert_posterior, run_infer
from torch_enkiabc import Emulator, PosteriorRun, Study
from torch_enkiabc._runtime._parallel import sharing_cores
from torch_enkiabc.emulation._race import History, hold_race, refit
from torch_enkiabc.emulation.families._regression import Regression
from torch_enkiabc.extend import built_in_families

THETA, X = shifted()


def race(families, history=None, thorough=True, depth=None):
    return hold_race(split_of(THETA, X, depth), families, history or History(), thorough)


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 2, 0)])
def test_the_true_density_wins_from_any_place(order):
    families = [Shift(), Shift(offset=0.7), Shift(sd=2.0, price=0.1)]
    assert race([families[at] for at in order]).winner.family == Shift()


class Flattered(Shift):
    """Its density gains a factor that is free of θ, and so leaves the posterior as it is."""

    def fit(self, training):
        fit = super().fit(training)
        return SimpleNamespace(log_prob=lambda theta, x: fit.log_prob(theta, x) + 0.5)


@pytest.mark.parametrize(("sd", "winner"), [(2.0, Shift), (1.0, Flattered)])
def test_a_better_density_wins_unless_its_posterior_is_clearly_worse(sd, winner):
    result = hold_race(split_of(*shifted(3000)), [Flattered(sd=sd), Shift()], History(), True)
    assert type(result.winner.family) is winner


def test_a_family_that_declines_far_simulations_is_offered_the_near_ones_of_many():
    class Nearby(Shift):
        def fit(self, training):
            return super().fit(training) if training.inputs.abs().max() < 3.2 else None

    theta, x = shifted(10_000)
    split = split_of(theta, x, depth=2.6 - theta[:, 0].abs())
    assert split.breadths == [len(split.ranked)]
    result = hold_race(split, [Shift(offset=1.0), Nearby()], History(), True)
    assert type(result.winner.family) is Nearby and result.winner.size > split.num_near


def test_the_cheaper_of_two_equals_wins():
    assert race([Shift(price=5.0), Shift(offset=0.001)]).winner.cost == 1


def test_only_a_leader_has_its_variants_tried_and_only_while_they_gain():
    unseen = Shift(), Shift()
    worse = Shift(offset=1.4, others=unseen[:1])
    climbing = Shift(offset=1.2, others=(worse, Shift(offset=0.8, others=(Shift(),))))
    assert race([climbing, Shift(offset=5.0, others=unseen[1:])]).winner.family == Shift()
    assert worse.seen and not unseen[0].seen and not unseen[1].seen


def test_the_last_winner_returns_although_its_parent_is_far_behind():
    parent = Shift(offset=3.0, others=(Shift(price=16.0),))
    history = race([parent], thorough=False).history
    assert race([parent, Shift(offset=0.7)]).winner.family == Shift(offset=0.7)
    assert race([parent, Shift(offset=0.7)], history).winner.family == Shift(price=16.0)


def test_a_dear_loser_gets_one_quick_fit_and_a_dear_leader_a_thorough_one():
    loser, leader = Shift(offset=3.0, price=30.0), Shift(price=30.0)
    race([loser, leader], depth=1 - THETA[:, 0].abs())
    assert [[each.thorough for each in family.seen] for family in (loser, leader)] == [
        [False],
        [False, True],
    ]


def test_losers_rest_for_longer_if_dear_and_all_return_for_the_last_race():
    families, history = [Shift(), Shift(offset=3.0), Shift(offset=3.0, price=16.0)], History()
    for _ in range(6):
        history = race(families, history, thorough=False).history
    assert [len(family.seen) for family in families] == [6, 3, 2]  # the first rest is short
    race(families, history._replace(resting=dict.fromkeys(history.warm_starts, 9)))
    assert [len(family.seen) for family in families] == [7, 4, 3]


def test_a_warm_start_returns_through_a_file_but_not_for_other_columns():
    family = Shift()
    history = race([family], thorough=False).history
    race([family], History.unpack(*history.pack()), thorough=False)
    race([family], history._replace(columns=(5,)), thorough=False)
    assert [each.previous for each in family.seen] == [None, {"count": 1}, None]


def test_far_simulations_are_left_out_where_they_spoil_the_fit():
    class Offset:
        name = "an offset"

        def fit(self, training):
            return ShiftFit((training.outputs - training.inputs).mean(), 1.0)

    depth = 1 - THETA[:, 0].abs()
    split = split_of(THETA, X + 5 * (depth[:, None] < 0), depth)
    assert hold_race(split, [Offset()], History(), True).winner.size == split.breadths[0]


def test_a_refit_that_goes_wrong_is_not_taken():
    class Unlucky:
        name = "unlucky on all rows"

        def fit(self, training):
            return ShiftFit(2.0 * (len(training.inputs) == len(X)), 1.0)

    split = split_of(THETA, X)
    assert refit(split, hold_race(split, [Unlucky()], History(), True).winner, True).offset == 0


def test_fits_share_the_cores_with_the_same_result(monkeypatch):
    theta, x = shifted(2400, 3)
    x, threads, fit = theta + (x - theta) ** 3, [], Regression.fit
    monkeypatch.setattr(
        Regression, "fit", lambda *given: threads.append(threading.get_ident()) or fit(*given)
    )
    families, found = built_in_families()[:3], []
    for num_threads in (1, 2):
        torch.set_num_threads(num_threads)
        try:
            with sharing_cores():
                entries = hold_race(split_of(theta, x), families, History(), False).entries
        finally:
            torch.set_num_threads(1)
        found.append((torch.stack([each.scores for each in entries]), len(set(threads))))
    assert torch.equal(found[0][0], found[1][0])
    assert found[0][1] == 1 < found[1][1]


class Plain:
    """Only a name and a fit, which draws from the global generator."""

    name = "a plain family"

    def fit(self, training):
        return ShiftFit(1e-3 * float(torch.randn(())), 0.5)


def test_a_family_with_only_a_name_and_a_fit_serves_infer_reproducibly(tmp_path):
    run = run_infer(families=[Plain()], max_simulations=300)
    assert run.estimator.family.name == "a plain family"
    assert_posterior(run)
    assert torch.equal(run.samples, run_infer(families=[Plain()], max_simulations=300).samples)
    run.save(tmp_path / "run.npz")
    with pytest.raises(ValueError, match="families=families"):
        PosteriorRun.load(tmp_path / "run.npz").estimator  # noqa: B018


def test_a_family_that_always_declines_is_named():
    class Never:
        name = "never"

        def fit(self, training):
            return None

    with pytest.raises(ValueError, match="No family in families"):
        Emulator.fit(THETA, X, families=[Never()])


def test_a_family_is_told_the_layout_the_data_and_its_last_fit_after_a_reopening(tmp_path):
    family, prior = Shift(), Normal(torch.zeros(3), 2.0)
    options = {"max_simulations": 300, "num_rounds": 3, "checkpoint": tmp_path / "study", "seed": 0}
    x_o, noise = torch.tensor([[1.0, 2.0], [torch.nan, 3.0]]), shifted(100, 3)[0] / 2
    for _ in range(3):
        study = Study(prior, x_o, families=[family], **options)
        batch = study.ask()
        study.tell(batch.ids, (batch.theta + noise)[:, [0, 1, 1, 2]].view(-1, 2, 2))
    first, *_, last = family.seen
    assert (first.layout.shape, first.layout.places.tolist()) == ((2, 2), [0, 1, 3])
    assert first.observed.tolist() == [[1.0, 2.0, 3.0]]
    assert first.previous is None and last.previous["count"] >= 1
