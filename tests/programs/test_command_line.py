"""`enkiabc` from end to end, against exact posteriors."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.markdown import ROOT
from tests.programs.command_line import PRIOR, ask, enkiabc, succeed, write_study
from tests.programs.processes import listed, wait_for
from torch_enkiabc import PosteriorRun

SMALL = "max_simulations = 200\nnum_rounds = 1\nseed = 0"
GAUSSIAN = (
    'awk "BEGIN { srand($2); print $1 + sqrt(-2 * log(1 - rand())) * cos(6.283185 * rand()) }"'
)


def simulator(script, more=""):
    Path("model.sh").write_text(script)
    return f'{PRIOR}[simulator]\ncommand = ["sh", "model.sh", "{{level}}", "{{seed}}"]\n{more}'


def assert_close(draws, mean, sd, shift=0.25, spread=0.15):
    assert abs(draws.mean() - mean) < shift * sd and abs(draws.std() / sd - 1) < spread


def finish(simulate):
    """Ask and tell until the budget is spent, and return the draws."""
    while len(batch := ask()):
        simulate(batch).assign(ID=batch["id"]).iloc[::-1].to_csv("told.csv", sep=";", decimal=",")
        succeed("tell", "told.csv")
    succeed("result")
    return pd.read_csv("study/draws.csv")


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("torch_enkiabc_cli._results.find_spec", lambda name: None)


def test_help_needs_no_torch():
    words = [sys.executable, "-X", "importtime", "-m", "torch_enkiabc_cli", "--help"]
    reply = subprocess.run(words, capture_output=True, text=True, check=True)
    assert all(
        word in reply.stdout for word in ("check", "run", "ask", "tell", "result", "[prior]")
    )
    imported = {line.split()[-1] for line in reply.stderr.splitlines()}
    assert "argparse" in imported and imported.isdisjoint({"torch", "numpy"})


def island_posterior(counts):
    """On a grid. A year's survivors are binomial, and its newcomers Poisson."""
    axes = np.linspace(1.5, 3.8, 70), np.linspace(-3.2, 0.0, 70)
    logs = np.stack(np.meshgrid(*axes)).reshape(2, -1, 1)
    arrival, extinction = np.exp(logs)
    density = np.exp(-2 * ((logs[0] - 2.5) ** 2 + (logs[1] + 1.5) ** 2))[:, 0]
    survival = np.exp(-extinction)
    for before, after in zip([0, *counts], counts, strict=False):
        kept = np.arange(before + 1)
        newcomers = stats.poisson.pmf(after - kept, arrival * (1 - survival) / extinction)
        density = density * (stats.binom.pmf(kept, before, survival) * newcomers).sum(1)
    mean = np.average(logs[..., 0], 1, density)
    return mean, np.average((logs[..., 0] - mean[:, None]) ** 2, 1, density) ** 0.5


@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran, which .ci/run installs")
def test_the_fortran_example_finds_the_exact_posterior():
    folder = Path(shutil.copytree(ROOT / "examples/island", "an island"))
    shutil.rmtree(folder / "study", ignore_errors=True)
    subprocess.run(["gfortran", "island.f90", "-o", "island"], cwd=folder, check=True)
    counts = pd.read_csv(folder / "observed.csv", comment="#")["species"].tolist()

    shown = succeed("check", "--seeds", study=folder / "study.toml")
    assert [int(line.split()[1]) for line in shown.out.splitlines()[1:13]] == counts
    assert "output was the same, and with another it was different" in shown.out
    assert "warning" not in shown.err and not (folder / "study").exists()

    reply = succeed("run", study=folder / "study.toml")
    assert "extinction" in reply.out and "Simulating" in reply.err
    draws = pd.read_csv(folder / "study/draws.csv")
    for name, mean, sd in zip(["arrival", "extinction"], *island_posterior(counts), strict=True):
        assert_close(np.log(draws[name]), mean, sd, shift=0.3, spread=0.2)
    summary = pd.read_csv(folder / "study/summary.csv", index_col="parameter")
    assert summary["mean"].tolist() == pytest.approx(draws.mean().tolist())
    saved = PosteriorRun.load(folder / "study/run.npz")
    assert saved["arrival"].flatten().tolist() == pytest.approx(draws["arrival"].tolist(), 1e-14)
    assert len(list(folder.glob("study/*.png"))) == 3


def test_the_manual_shows_the_examples_study_file():
    text = (ROOT / "examples/island/study.toml").read_text().partition("\n")[2]
    assert text in (ROOT / "docs/programs.md").read_text()


def test_ask_and_tell_with_conditions(no_plots):
    rng, doses = np.random.default_rng(0), np.arange(1.0, 7.0)
    effects = 0.5 * doses + rng.normal(size=6)
    data = pd.DataFrame({"Dose": doses, "note": "fine", "Effect": effects})
    top = 'conditions = ["dose"]\nmax_simulations = 800\nnum_rounds = 2\nseed = 0'
    write_study(data.to_csv(index=False), top)
    assert list(ask()) == ["id", "seed", "level", "dose"]
    draws = finish(lambda batch: batch.assign(effect=rng.normal(batch["level"] * batch["dose"])))
    precision = 1 / 4 + doses @ doses
    assert_close(draws["level"], doses @ effects / precision, precision**-0.5)


def test_a_program_with_groups():
    rng, animals = np.random.default_rng(0), np.repeat(["=rex", "mia", "bo"], 4)
    data = pd.DataFrame({"animal": animals, "y": np.repeat([-1, 0.5, 2], 4) + rng.normal(size=12)})
    rest = simulator(GAUSSIAN).replace("{level}", "{own}")
    rest += '[group_prior]\nown = { distribution = "Normal", loc = "level", scale = 1 }'
    top = "groups = 'animal'\nmax_simulations = 500\nnum_rounds = 2\nnum_samples = 1000\nseed = 0"
    write_study(data.to_csv(index=False), top, rest)
    assert list(ask()) == ["id", "seed", "own"]
    assert "not drawn" not in succeed("run").err
    draws, means = pd.read_csv("study/draws.csv"), data.groupby("animal")["y"].mean()
    assert list(draws) == ["level", "own[=rex]", "own[bo]", "own[mia]"]
    variance = 1 / (1 / 4 + 3 / 1.25)
    level = variance * means.sum() / 1.25
    assert_close(draws["level"], level, variance**0.5)
    assert_close(
        draws["own[bo]"], (level + 4 * means["bo"]) / 5, (0.2 + variance / 25) ** 0.5, 0.35
    )


@pytest.mark.parametrize("noise", ["'error'", "'sigma'"])
def test_a_deterministic_program_with_declared_noise(noise, no_plots):
    days, errors = np.arange(1.0, 7.0), np.linspace(0.3, 0.8, 6)
    y = 0.7 * days + errors * np.random.default_rng(0).normal(size=6)
    data = pd.DataFrame({"day": days, "y": y, "error": errors})
    Path("model.awk").write_text('BEGIN { print "day y"; for (d = 0; d < 9; d++) print d, a * d }')
    rest = PRIOR + 'sigma = { distribution = "Uniform", low = 0.1, high = 1 }\n' * (
        "sigma" in noise
    )
    rest += '[simulator]\ncommand = ["awk", "-v", "a={level}", "-f", "model.awk"]'
    top = f"noise = {noise}\ncolumns = 'y'\nmax_simulations = 150\nseed = 0"
    write_study(data.to_csv(index=False), top, rest)
    assert "warning" not in succeed("check").err + succeed("run").err

    levels = np.linspace(0, 1.5, 400)
    sds = np.linspace(0.1, 1, 100)[:, None, None] if "sigma" in noise else errors[None, None]
    density = stats.norm.pdf(y, levels[:, None] * days, sds).prod(-1).sum(0)
    density *= stats.norm.pdf(levels, 0, 2)
    mean = np.average(levels, weights=density)
    sd = np.average((levels - mean) ** 2, weights=density) ** 0.5
    assert_close(pd.read_csv("study/draws.csv")["level"], mean, sd, shift=0.15, spread=0.1)


def test_tell_refuses_what_is_wrong_and_keeps_the_rest():
    write_study("day,y\n1,5\n2,6\n", SMALL)
    assert "Begin with" in enkiabc("tell", "0.csv").err
    first, second, third, *rest = ask()["id"]
    Path("out").mkdir()
    Path(f"out/{first}.txt").write_text("y day\n8 2\n7 1\n")
    Path(f"out/{second}.txt").write_text("NA\n")
    assert "2 runs, of which 1 failed" in succeed("tell", "out").err
    for rows, status in [
        (f"{first},7,8", 0),
        (f"{third},1,1\n{first},8,7", 2),
        (f"{third},1,1\n999999,1,1", 2),
        (f"{third},1,1\n0.5,1,1", 2),
    ]:
        Path("told.csv").write_text(f"id,y1,y2\n{rows}\n")
        assert enkiabc("tell", "told.csv").status == status
    assert ask()["id"].tolist() == [third, *rest]
    assert ask("--move-on").empty


def test_a_failing_program_is_reported_and_leaves_no_failure_on_record():
    write_study(top=SMALL, rest=simulator("echo no licence >&2; exit 4", 'on_error = "fail"'))
    for command in ("check", "run"):
        status, out, err = enkiabc(command)
        assert (status, out) == (1, "") and "Traceback" not in err
        assert all(part in err for part in ("exit status 4", "no licence", "Folder"))
    assert len(ask()) == 200


def test_check_finds_a_program_that_ignores_its_seed():
    write_study(top=SMALL, rest=simulator("echo $1"))
    assert "ignores its seed" in succeed("check", "--seeds").err


def test_check_takes_a_missing_value_for_the_same_again():
    write_study("y,z\n1,2\n", SMALL, simulator("echo $2 NA"))
    said = succeed("check", "--seeds").out
    assert "same seed the output was the same, and with another it was different" in said


def test_a_program_with_a_fixed_seed_is_warned_of_before_the_budget_is_spent():
    write_study(top=SMALL, rest=simulator("echo $1").replace('"{seed}"', '"1"'))
    assert "gets no {seed}" in succeed("check").err


@pytest.mark.parametrize("clock", ["minute", "Hours", "time_s", "Time (min)"])
def test_a_column_of_times_in_any_unit_labels_the_rows(clock):
    script = f"printf '{clock},y\\n0,1\\n5,2\\n10,3\\n'"
    write_study(f"{clock},y\n0,7\n10,9\n", SMALL, simulator(script))
    rows = succeed("check").out.splitlines()[1:3]
    assert [row.split() for row in rows] == [["0", "7", "1"], ["10", "9", "3"]]


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_an_interrupted_run_loses_only_what_is_in_flight(number, tmp_path):
    script = f"""awk "BEGIN {{ srand($2); print $1 + rand() }}"; echo $2 >> {tmp_path}/done
    [ $(wc -l < {tmp_path}/done) -lt 30 ] || sleep 60"""
    write_study(top=SMALL, rest=simulator(script, "num_workers = 2"))

    def work():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        os._exit(enkiabc("run").status)

    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    wait_for(lambda: len(listed("done")) >= 30)
    os.kill(process.pid, number)
    process.join(30)
    assert process.exitcode == (-number if number == signal.SIGKILL else 128 + number)
    wanted, done = set(ask()["seed"]), set(listed("done"))
    in_flight = 2 * 2 + 1  # two for each worker, and one on its way to the file
    assert len(wanted & done) <= in_flight and len(wanted | done) >= 200 - in_flight


def test_run_goes_on_from_what_was_told_and_repeats_nothing(tmp_path, no_plots):
    script = f"""awk "BEGIN {{ srand($2); print $1 + rand() }}"; echo $2 >> {tmp_path}/done"""
    write_study(top=SMALL, rest=simulator(script))
    batch = ask()
    told = batch[:150].assign(y=batch["level"][:150] + np.random.default_rng(0).random(150))
    told.to_csv("told.csv")
    succeed("tell", "told.csv")
    first = succeed("run"), Path("study/draws.csv").read_text()
    assert listed("done") == batch["seed"][150:].tolist()
    succeed("result")
    assert Path("study/draws.csv").read_text() == first[1]
    write_study("y\n1000\n", SMALL, simulator(script))
    status, _, err = enkiabc("run")
    assert status == 2 and "delete the study's folder" in err
