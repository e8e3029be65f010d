"""Saving and loading posteriors."""

import pickle
from pathlib import Path

import pytest
import torch
from sbi.utils import BoxUniform

from tests.integrations.problems import PRIOR, X_O, NoisyGaussian, kalman, simulator
from torch_enkiabc import ABC, LocalKalmanABC, SyntheticLikelihood
from torch_enkiabc.extend import read_archive, write_archive
from torch_enkiabc_sbi import PseudoMarginalInference, PseudoMarginalPosterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
VERSION_1 = Path(__file__).parent / "data" / "posterior-v1.npz"
load = PseudoMarginalPosterior.load


def draw(posterior):
    return posterior.sample((8,), seed=0, show_progress_bars=False)


def build(estimator):
    theta = PRIOR.sample((100,))
    inference = PseudoMarginalInference(PRIOR, estimator=estimator)
    inference.append_simulations(theta, simulator(theta))
    return inference.build_posterior(num_chains=2, warmup_steps=3, thin=2).set_default_x(X_O)


def test_pickling_takes_lambdas():
    posterior = build(kalman(lambda theta: simulator(theta), summary=lambda x: 2 * x))
    draws = draw(posterior)
    restored = pickle.loads(pickle.dumps(posterior))
    assert restored.last_run.samples.equal(posterior.last_run.samples)
    assert draw(restored).equal(draws)


@pytest.mark.parametrize(
    "estimator",
    [
        kalman(scale=[1.0, 2.0], summary=torch.sinh, schedule=[3.0, 1.0]),
        LocalKalmanABC(simulator, epsilon=0.1),
        ABC(simulator, epsilon=0.5),
        SyntheticLikelihood(simulator, shrinkage=0.1),
    ],
)
def test_a_file_and_the_simulator_give_the_same_draws(estimator):
    posterior = build(estimator)
    draws = draw(posterior)
    posterior.save("posterior.npz")
    restored = load(
        "posterior.npz", "cpu", prior=PRIOR, simulator=simulator, summary=estimator.summary
    )
    assert restored.last_run.samples.equal(posterior.last_run.samples)
    assert draw(restored).equal(draws)


def test_any_other_estimator_comes_from_the_caller():
    PseudoMarginalPosterior(NoisyGaussian(), PRIOR).save("posterior.npz")
    with pytest.raises(ValueError, match="estimator="):
        load("posterior.npz", prior=PRIOR, simulator=simulator)
    restored = load("posterior.npz", prior=PRIOR, estimator=NoisyGaussian())
    assert restored.default_x is None and restored.last_runs == ()


def test_format_version_1_still_loads():
    posterior = load(VERSION_1, prior=PRIOR, simulator=simulator)
    assert posterior.default_x.tolist() == [[1.0, -0.5]]
    assert posterior.estimator.epsilon == 0.01 and posterior.estimator.shifter == "square_root"
    assert posterior.last_run.samples.shape == (2, 8, 2)
    assert posterior._simulations[0].shape == (100, 2)
    assert draw(posterior).shape == (8, 2)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"prior": None}, TypeError, "holds no code"),
        ({"estimator": kalman()}, TypeError, "holds no code"),
        ({"prior": BoxUniform(-torch.ones(2), torch.ones(2))}, ValueError, "prior is not"),
        ({"prior": BoxUniform(-torch.ones(3), torch.ones(3))}, ValueError, "prior is not"),
        ({"summary": torch.sinh}, ValueError, "same simulator and summary"),
        ({"simulator": None, "estimator": kalman(epsilon=1.0)}, ValueError, "same estimator"),
    ],
)
def test_another_problem_is_refused(changes, error, message):
    with pytest.raises(error, match=message):
        load(VERSION_1, **{"prior": PRIOR, "simulator": simulator, **changes})


def rewritten(path, **changes):
    header, tensors = read_archive(VERSION_1)
    write_archive(path, {"sbi_posterior": {**header["sbi_posterior"], **changes}}, tensors)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:-99]), "damaged"),
        (lambda path: path.write_bytes(pickle.dumps(build(kalman()))), "damaged, or is not"),
        (lambda path: rewritten(path, settings={"thin": 0}), "damaged"),
        (lambda path: rewritten(path, version=2, runs=None), "Upgrade"),
        (
            lambda path: load(VERSION_1, prior=PRIOR, simulator=simulator).last_run.save(path),
            "PosteriorRun.load",
        ),
    ],
)
def test_other_files_are_explained(tmp_path, write, message):
    write(tmp_path / "file")
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "file", prior=PRIOR, simulator=simulator)


def test_a_pickle_of_version_1_still_loads():
    posterior = pickle.loads(VERSION_1.with_suffix(".pkl").read_bytes())
    assert posterior.last_run.summary()["theta[0]"]["sd"] > 0
    assert draw(posterior).shape == (8, 2)
