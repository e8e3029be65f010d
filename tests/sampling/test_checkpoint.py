import json
import multiprocessing
import os
import pickle
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.distributions import Normal

from torch_enkiabc import ConvergenceWarning, IEnKIABC, PosteriorRun, sample_posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_enkiabc.ConvergenceWarning")
STORED = Path(__file__).parent / "stored"
SMC = {"method": "smc", "warmup_steps": None, "num_samples": 40}


class Model:
    """Calls `interrupt` from its call number `lifetime` onwards."""

    rows = 0  # over all instances

    def __init__(self, lifetime=None, interrupt=None, sd=1.0):
        self.calls, self.lifetime, self.interrupt, self.sd = 0, lifetime, interrupt, sd

    def __call__(self, theta):
        self.calls += 1
        Model.rows += len(torch.atleast_2d(theta))
        if self.lifetime is not None and self.calls >= self.lifetime:
            self.interrupt()
        return theta + self.sd * torch.from_numpy(np.random.standard_normal(theta.shape))


def sample(model=None, epsilon=0.5, prior=None, x_o=(1.0, 2.0), **options):
    estimator = IEnKIABC(
        model or Model(), epsilon=epsilon, num_simulations=10, shifter="adjustment"
    )
    options = {"num_samples": 30, "warmup_steps": 30, "seed": 0, "progress": False} | options
    return sample_posterior(estimator, prior or Normal(torch.zeros(2), 3.0), x_o, **options)


def raising(kind):
    def interrupt():
        raise kind("interrupted")

    return interrupt


def assert_same(run, unbroken):
    assert torch.equal(run.samples, unbroken.samples)
    assert torch.equal(run.log_likelihood, unbroken.log_likelihood)
    assert torch.equal(run.acceptance_rate, unbroken.acceptance_rate)
    assert run.log_evidence == unbroken.log_evidence


@pytest.fixture(scope="module")
def unbroken():
    return sample()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.mark.parametrize(
    "options",
    [{}, SMC, {"num_chains": 1, "proposal": "random_walk"}],
    ids=["mcmc", "smc", "lone"],
)
@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
def test_run_interrupted_in_every_phase_resumes_to_the_same_draws(kind, options, path):
    expected, before = sample(**options), Model.rows
    for attempt in range(40):  # noqa: B007
        try:
            run = sample(Model(16, raising(kind)), checkpoint=path, **options)
            break
        except kind:
            continue
    assert attempt > 1
    assert run.num_simulations == Model.rows - before
    assert_same(run, expected)
    assert os.listdir(path.parent) == [path.name]


def test_process_killed_outright(unbroken, path):
    model = Model(53, lambda: os.kill(os.getpid(), signal.SIGKILL))
    options = {"checkpoint": path, "checkpoint_seconds": 1e-6}
    process = multiprocessing.get_context("fork").Process(
        target=sample, args=[model], kwargs=options
    )
    process.start()
    process.join(60)
    assert process.exitcode == -signal.SIGKILL
    fresh, resumed = Model(), Model()
    sample(fresh)
    assert_same(sample(resumed, checkpoint=path), unbroken)
    assert resumed.calls < fresh.calls - 35


def test_more_draws_extend_the_run_and_fewer_lose_nothing(unbroken, path):
    sample(num_samples=10, checkpoint=path)
    assert_same(sample(checkpoint=path, seed=None), unbroken)
    assert torch.equal(sample(num_samples=5, checkpoint=path).samples, unbroken.samples[:, :5])
    assert_same(PosteriorRun.load(path), unbroken)


def test_a_larger_budget_goes_on_from_the_checkpoint(path):
    options = {"num_samples": 1000, "checkpoint": path}
    with pytest.warns(ConvergenceWarning, match="max_simulations ran out after"):
        first = sample(max_simulations=20_000, **options)
    again = sample(max_simulations=first.num_simulations, **options)
    assert torch.equal(again.samples, first.samples)
    longer = sample(max_simulations=30_000, **options)
    assert 29_500 < longer.num_simulations <= 30_000
    assert torch.equal(longer.samples[:, : first.samples.shape[1]], first.samples)


def test_time_budget_allows_one_tick_a_call_at_least(unbroken, path):
    with pytest.raises(RuntimeError, match="max_seconds ran out before the first draw"):
        sample(max_seconds=1e-9, checkpoint=path)
    with pytest.raises(ValueError, match="no draws yet"):
        PosteriorRun.load(path)
    sample(num_samples=10, checkpoint=path)
    with pytest.warns(ConvergenceWarning, match="max_seconds ran out after"):
        run = sample(max_seconds=1e-9, checkpoint=path)
    assert 10 < (length := run.samples.shape[1]) < 30
    assert torch.equal(run.samples, unbroken.samples[:, :length])


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.npz"
    sample(checkpoint=path)
    return path.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x_o": (1.0, 2.000001)}, "x_o differs"),
        ({"epsilon": 0.4}, "epsilon was 0.5, and is now 0.4"),
        ({"prior": Normal(torch.zeros(2), 3.01)}, "prior differs"),
        ({"model": Model(sd=1.01)}, "simulator"),
        ({"seed": 1}, "seed"),
        ({"num_chains": 2}, "num_chains"),
        ({"warmup_steps": 31}, "warmup_steps"),
        ({"initial_theta": [0, 0]}, "initial_theta"),
        (SMC, "method"),
    ],
)
def test_checkpoint_of_another_problem_is_refused(change, message, finished, path):
    path.write_bytes(finished)
    with pytest.raises(ValueError, match=f"another problem: .*{message}"):
        sample(checkpoint=path, **change)
    assert path.read_bytes() == finished


class Trap:
    def __reduce__(self):
        return pytest.fail, ("The file was unpickled.",)


def rewrite(path, edit):
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    edit(header, arrays)
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"run/samples") + 300] ^= 1
    path.write_bytes(data)


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "bit": flip_a_bit,
    "pickle": lambda path: path.write_bytes(pickle.dumps(Trap())),
    "pickled array": lambda path: rewrite(path, lambda _, a: a.update(x=np.array([Trap()]))),
    "lost array": lambda path: rewrite(path, lambda _, arrays: arrays.pop("first/phase/noise")),
    "other archive": lambda path: np.savez(path, x=np.ones(3)),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_damaged_checkpoint_is_refused(damage, finished, path):
    path.write_bytes(finished)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"damaged.*left untouched"):
        sample(checkpoint=path)
    assert path.read_bytes() == before


def test_newer_format_and_saved_run_are_refused(finished, unbroken, path):
    path.write_bytes(finished)
    rewrite(path, lambda header, _: header.update(version=99))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sample(checkpoint=path)
    unbroken.save(path)
    with pytest.raises(ValueError, match="saved run"):
        sample(checkpoint=path)


def test_unwritable_path_is_refused_at_once(path):
    path.touch()
    with pytest.raises(ValueError, match="cannot be written"):
        sample(checkpoint=path / "below a file.npz")


def test_failed_save_keeps_the_old_file_and_the_run(finished, path, monkeypatch):
    path.write_bytes(finished)
    monkeypatch.setattr(os, "fsync", lambda _: raising(OSError)())
    with pytest.warns(UserWarning, match="could not be saved"):
        assert sample(checkpoint=path, num_samples=35).samples.shape[1] == 35
    assert path.read_bytes() == finished


@pytest.mark.parametrize("file", sorted(path.stem for path in STORED.glob("v?-[!r]*.npz")))
def test_checkpoints_of_each_format_resume(file, path):
    name = file[3:]
    options = SMC if name.startswith("smc") else {}
    if name == "given-start":
        options = {"initial_theta": [0.5, 1], "proposal": "random_walk"}
    shutil.copy(STORED / f"{file}.npz", path)
    stored = np.load(path)
    spent = json.loads(stored["header"].tobytes())["checkpoint"]["num_simulations"]
    model = Model()
    run = sample(model, checkpoint=path, **options)
    assert run.samples.shape == (4, options.get("num_samples", 30), 2)
    # A finished run at most probes the model, and not even that under other libraries.
    assert run.num_simulations >= spent + (name != "smc-finished") and run.seconds > 0
    if "run/samples" in stored:
        held = stored["run/samples"]
        assert np.array_equal(run.samples[:, : held.shape[1]], held)
        assert model.calls <= 31 - held.shape[1] or name == "smc-finished"
    if name == "mid-cycle":  # steps that were simulated, but not yet counted
        ahead = stored["state/ahead/points/theta"][0]
        assert np.array_equal(run.samples[:, : ahead.shape[1]], ahead)
    assert torch.equal(sample(checkpoint=path, **options).samples, run.samples)


def test_format_2_run_opens():
    run = PosteriorRun.load(STORED / "v2-run.npz")
    assert np.array_equal(run.samples, np.load(STORED / "v2-run.npz")["run/samples"])
    assert (run.samples.shape, run.method, run.x_o.tolist()) == ((4, 12, 2), "mcmc", [1.0, 2.0])


def test_format_1_run_opens():
    run = PosteriorRun.load(STORED / "v1-run.npz")
    assert np.array_equal(run.samples, np.load(STORED / "v1-run.npz")["run/samples"])
    assert (run.names, run.method, run.x_o.tolist()) == (("a", "b"), "mcmc", [1.0, 2.0])
    assert run.summary()["b"]["mean"] == pytest.approx(run["b"].mean().item())
