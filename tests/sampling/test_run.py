import math

import arviz
import pytest
import torch
from torch.distributions import Normal

from tests.sampling.exact import gaussian
from torch_enkiabc import PosteriorRun, sample_posterior


@pytest.fixture(scope="module")
def run():
    prior, x_o = Normal(torch.zeros(2), 1.0), [1.0, 2.0]
    options = {"num_samples": 300, "method": "smc", "seed": 0, "progress": False}
    return sample_posterior(gaussian(), prior, x_o, names=["a", "b"], **options)


def test_summary_matches_arviz_and_prints_as_a_table(run):
    theirs, ours = arviz.summary(run.to_arviz(), round_to="none"), run.summary(truth=[0.5, 1])
    for name in "ab":
        for column in ("mean", "sd", "r_hat"):
            assert ours[name][column] == pytest.approx(theirs.loc[name, column], rel=1e-4)
        assert ours[name]["95%"] == pytest.approx(run[name].quantile(0.95).item())
    lines = str(ours).splitlines()
    assert lines[0].split() == ["truth", "mean", "sd", "5%", "50%", "95%", "ess", "r_hat"]
    assert lines[2].split()[:2] == ["b", "1"]
    assert f"{run.num_simulations:,} simulations" in str(ours) and "log evidence" in str(ours)


def test_saved_run_opens_whole(run, tmp_path):
    run.save(tmp_path / "new folder" / "run")
    loaded = PosteriorRun.load(tmp_path / "new folder" / "run")
    assert str(loaded.summary()) == str(run.summary())
    for name in ("samples", "log_likelihood", "x_o", "acceptance_rate"):
        assert torch.equal(getattr(loaded, name), getattr(run, name))
    assert (loaded.names, loaded.log_evidence) == (("a", "b"), run.log_evidence)
    assert math.isfinite(loaded.log_evidence)


def test_mistakes_name_what_is_expected(run):
    with pytest.raises(KeyError, match="The names are"):
        run["c"]
    with pytest.raises(ValueError, match="truth must have 2"):
        run.summary([1.0])
