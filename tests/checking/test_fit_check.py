"""Each check of docs/checks.md fires on a fit with that fault, and none on the true density."""

import pytest
import torch
from torch.distributions import Normal

from tests.emulation.toys import Shift, ShiftFit, shifted
from tests.inferring.problems import run_infer

STORED = shifted(2000)
WORDS = {
    "misfit": "show a bias",
    "overconfidence": "vary more than the fit says",
    "ranks": "intervals hold the true value",
    "drift": "does not hold still",
    "dissent": "do not settle",
    "outside": "lies beyond the simulations",
    "p_value": "does not produce data like x_o",
}


def run_with(*families, x_o=(1.0,), simulations=STORED):
    options = {"families": families, "simulations": simulations, "may_warn": True}
    return run_infer(None, Normal(0.0, 2.0), list(x_o), **options)


def fired(run):
    return {name for name, words in WORDS.items() if words in " ".join(run.problems)}


class Unsteady:
    """Right on all simulations, and on three quarters, but not on half."""

    name = "an unsteady fit"

    def __init__(self, offset=0.0, sd=1.0):
        self.wrong = ShiftFit(offset, sd)

    def fit(self, training):
        return (
            self.wrong if training.thorough and len(training.inputs) <= 1000 else ShiftFit(0.0, 1.0)
        )


class Dissenting:
    """A shade better on simulations, by less than the error of that, and far off at x = 1."""

    name = "a dissenting fit"

    def fit(self, training):
        return self

    def log_prob(self, inputs, outputs):
        values = ShiftFit(0.0, 1.0).log_prob(inputs + (outputs == 1), outputs)
        return (
            values
            + 1e-4
            + 0.1 * (-1) ** torch.arange(values.shape[-1]) * (outputs.ndim == inputs.ndim)
        )


def test_no_check_fires_on_the_true_density():
    run = run_with(Shift())
    assert run.problems == ()
    assert "passed its checks" in str(run)
    assert run.checks["drift"] < 1e-9 and run.checks["p_value"] > 0.05


def test_a_shifted_fit_is_a_misfit_and_misses_its_theta():
    run = run_with(Shift(offset=0.7))
    assert fired(run) == {"misfit", "ranks"}
    assert 0.3 < run.checks["misfit"] < 0.7 * 0.8**0.5  # a lower bound of the true shift


def test_a_narrow_fit_is_overconfident():
    run = run_with(Shift(sd=0.55))
    assert {"overconfidence", "ranks"} <= fired(run)
    assert 1.3 < run.checks["overconfidence"] < 1 / 0.55


def test_a_mean_that_moves_under_a_refit_is_drift():
    run = run_with(Unsteady(offset=0.5))
    assert fired(run) == {"drift"}
    assert run.checks["drift"] == pytest.approx(1.25 * 0.5 * 0.8**0.5, rel=0.2)


def test_an_sd_that_moves_under_a_refit_is_stretch():
    run = run_with(Unsteady(sd=0.5), x_o=[0.0])
    assert fired(run) == {"drift"} and run.checks["drift"] < 0.1
    assert run.checks["stretch"] == pytest.approx(0.61, abs=0.1)  # log √(0.8 / 0.235)


def test_an_equal_family_that_moves_the_posterior_is_dissent():
    run = run_with(Shift(), Dissenting())
    assert fired(run) == {"dissent"}
    assert run.checks["dissent"] == pytest.approx(0.8**0.5, rel=0.2)


def test_a_posterior_beyond_the_simulations_is_outside():
    theta, x = STORED
    assert "outside" in fired(
        run_with(Shift(), x_o=[3.0], simulations=(theta / 4, x - 0.75 * theta))
    )


def test_data_that_the_model_cannot_give_have_a_small_p_value():
    assert fired(run_with(Shift(), x_o=[5.0, -5.0])) == {"p_value"}


def test_a_run_with_any_problem_does_not_say_that_it_passed():
    options = {"families": [Shift()], "simulations": STORED, "num_samples": 8, "may_warn": True}
    run = run_infer(None, Normal(0.0, 2.0), [1.0], **options)
    assert run.problems and not fired(run)
    assert "passed" not in str(run)


def test_every_pattern_of_gaps_is_checked_and_its_odd_value_is_named():
    theta, x = shifted(600, 5)
    simulations, x_o = (theta[:, :1], theta[:, :1] + x - theta), torch.ones(6, 5)
    x_o[range(5), range(5)] = x_o[4, 0] = torch.nan
    options = {"simulations": simulations, "may_warn": True}
    assert run_infer(None, Normal(0.0, 2.0), x_o, **options).checks["p_value"] > 0.05
    x_o[4, 3] = 9.0  # in the trial with the fewest values
    assert (
        "least of all in summary[3]"
        in run_infer(None, Normal(0.0, 2.0), x_o, **options).problems[0]
    )


def test_the_error_of_the_evidence_includes_the_fits():
    run = run_with(Unsteady(offset=0.5), x_o=[3.0])
    assert run.log_evidence_se == pytest.approx(2 * (3**2 - 2.5**2) / 10, abs=0.12)
    assert run_with(Shift()).log_evidence_se < 0.02


def test_more_simulations_are_advised_only_where_they_can_help():
    assert "times as many in all" in run_with(Unsteady(offset=0.5)).problems[0]
    (problem,) = run_with(Shift(offset=0.7), simulations=shifted(60_000)).problems
    assert "more will not help" in problem and "Pass the simulator" not in problem


@pytest.mark.parametrize(("size", "is_warned"), [(150, True), (8000, False)])
def test_the_chance_of_a_failure_is_refitted_too(size, is_warned):
    theta, x = shifted(size)
    luck = torch.rand(size, 1, generator=torch.Generator().manual_seed(1))
    simulations = theta, (x + 9 * (x - theta)).where(luck < theta.sigmoid(), torch.nan)
    run = run_with(Shift(sd=10.0), x_o=[0.0] * 30 + [torch.nan] * 30, simulations=simulations)
    assert ("drift" in fired(run)) == is_warned
