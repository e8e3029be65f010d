"""`Command`, with real processes."""

import math
import multiprocessing
import os
import pickle
import re
import signal
import subprocess
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

from tests.programs.processes import is_alive, listed, wait_for
from torch_enkiabc import Command, infer
from torch_enkiabc.extend import Ledger
from torch_enkiabc.simulation._fingerprint import fingerprint

THETA = torch.arange(8.0)[:, None]
# One child stays in the program's process group. The other leaves it, and ignores SIGTERM.
FAMILY = (
    "sleep 60 & echo $$ $! >> {0}; set -m; (trap '' TERM; exec sleep 60) & echo $! >> {0}; wait"
)


def script(text, *more, **options):
    """Its $1 is the parameter `a`."""
    return Command(["bash", "-c", text, "bash", "{a}", *more], names=["a"], **options)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_reach_the_program_exactly(value):
    assert Command(["echo", "{a}"])({"a": [value]}).item() == value


def test_placeholders_are_filled_and_other_text_stays():
    text = "$HOME; `id` > * {b c} {} {print $1} \\n é"
    Path("in.nml").write_bytes(b"\xe9 f(){ {w[1]} }\r\n{{n}}")
    seen = {}

    def look(folder):
        seen.update({name: (folder / name).read_bytes() for name in ("in.nml", "enkiabc.stdout")})
        return [0.0]

    words = ["printf", "%s|", text, "-n={n}", "{w[0]}", "{seed}", 7]
    command = Command(words, templates=["in.nml"], output=look, names=["n", "w[0]", "w[1]"])
    list(command.stream({0: torch.tensor([[3.0, 1e-30, 0.1]], dtype=torch.float64)}, {0: 42}))
    assert seen["enkiabc.stdout"].decode() == f"{text}|-n=3|1e-30|42|7|"
    assert seen["in.nml"] == b"\xe9 f(){ 0.1 }\r\n{3}"


def test_existing_files_are_found_but_never_a_stale_output(runs, monkeypatch):
    Path("model.sh").write_text('[ ! -e "$2" ] && printf "y;site\\n$1,5;pond\\n" > "$2"')
    Path("out.csv").write_text("y\n99\n")
    command = Command(["sh", "model.sh", "{a}", "out.csv"], output="out.csv", names=["a"])
    monkeypatch.chdir(runs)
    assert command(THETA).tolist() == (THETA + 0.5).tolist()
    assert command.fields.names == ("y",) and list(runs.iterdir()) == []


def test_seeds_are_small_distinct_and_the_same_on_any_workers(dask_executor):
    alone = script("echo $1 $2", "{seed}")(THETA, seed=1)
    assert alone[:, 0].tolist() == THETA[:, 0].tolist()
    assert len(alone[:, 1].unique()) == 8 and 0 < alone[:, 1].min() < alone[:, 1].max() < 2**31
    with ThreadPoolExecutor(2) as threads:
        for options in ({"num_workers": 3}, {"executor": threads}, {"executor": dask_executor}):
            with Ledger() as ledger:
                assert script("echo $1 $2", "{seed}", **options)(THETA, seed=1).equal(alone)
            assert ledger.num_simulations == 8
    copy = pickle.loads(pickle.dumps(script("echo $1 $2", "{seed}", num_workers=2)))
    assert copy(THETA, seed=1).equal(alone)

    options = {"executor": dask_executor, "folder": "remote", "timeout": 5}
    text = "echo $1 > y; [ $1 != 2 ] || { echo no luck >&2; exit 3; }"
    options["output"] = lambda folder: {"y": float((folder / "y").read_text())}
    assert script(text, on_error="fail", **options)(THETA).isnan().nonzero().tolist() == [[2, 0]]
    with pytest.raises(RuntimeError, match=r"(?s)exit status 3.*remote.*no luck"):
        script(text, **options)(THETA)


def test_local_workers_run_at_once(tmp_path):
    barrier = f"echo 1 >> {tmp_path}/n; until [ $(wc -l < {tmp_path}/n) = 8 ]; do sleep .02; done"
    assert script(f"{barrier}; echo $1", num_workers=8, timeout=20)(THETA).equal(THETA.double())


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("echo 1 2 > out; exit 7", "exit status 7"),
        ("kill -KILL $$", "signal 9"),
        ("touch other", r"wrote no out\. Its folder holds \['other'\]"),
        ("touch out", "out is empty"),
        ("echo '1 *****' > out", "out, line 1, column 2"),
        ("echo 1 > out", r"shape \(1,\), and earlier runs shape \(2,\)"),
        ("sleep 60", r"timeout of 1 s"),
    ],
)
def test_a_failed_run_is_explained_or_counted_and_its_folder_is_kept(fault, cause, runs):
    text = f"if [ $1 = 7 ]; then seq 5000 >&2; {fault}; else echo $1 1 > out; fi"
    with pytest.raises((RuntimeError, TimeoutError), match=cause) as caught:
        script(text, output="out", timeout=1)(THETA)
    (kept,) = runs.iterdir()
    assert re.search(
        rf"(?s)Command: bash -c .* bash 7\n.*{kept}\n.*4999\n +5000$", str(caught.value)
    )
    output = script(text, output="out", timeout=1, on_error="fail", num_workers=2)(THETA)
    assert output.isnan().all(1).nonzero().tolist() == [[7]] and output[6].tolist() == [6, 1]
    assert len(list(runs.iterdir())) == 2


def test_a_timeout_ends_the_children(tmp_path):
    with pytest.raises(TimeoutError):
        script(FAMILY.format(tmp_path / "pids"), timeout=1)(THETA)
    assert len(listed("pids")) == 3
    wait_for(lambda: not any(map(is_alive, listed("pids"))))


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, 1), (signal.SIGINT, 2), (signal.SIGKILL, 2)]
)
@pytest.mark.parametrize("is_starting", [False, True])
def test_an_interrupt_or_a_kill_leaves_no_child_and_no_folder(
    number, workers, is_starting, tmp_path, runs
):
    class SlowToStart(subprocess.Popen):
        """On a busy machine, a program may be well under way before Popen returns."""

        def __init__(self, words, **options):
            super().__init__(words, **options)
            time.sleep(1.5 * (is_starting and "cwd" in options))

    def work():
        subprocess.Popen = SlowToStart
        signal.signal(signal.SIGINT, signal.default_int_handler)
        script(FAMILY.format(tmp_path / "pids"), num_workers=workers)(THETA)

    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    wait_for(lambda: len(listed("pids")) == 3 * workers)
    os.kill(process.pid, number)
    process.join(20)
    assert process.exitcode
    wait_for(lambda: not any(map(is_alive, listed("pids"))) and not list(runs.iterdir()))
    assert len(listed("pids")) == 3 * workers


@pytest.mark.parametrize("text", ["exit 1", "echo NA"])
def test_a_program_that_always_fails_stops_early_and_gives_nothing(text):
    stream = script(text, on_error="fail").stream(dict(enumerate(torch.rand(500, 1, 1))), 0)
    with Ledger() as ledger, pytest.raises(RuntimeError, match="first 20 runs all failed"):
        next(stream)
    assert ledger.num_simulations == 20


@pytest.mark.parametrize(
    ("text", "words", "warning"),
    [
        ("echo 0.123456", ["{seed}"], "different seeds gave the same"),
        ("echo $$", ["{seed}"], "differs where its input does not"),
        ("echo $$", [], "differs where its input does not"),
        ("echo $2", ["{seed}"], None),
        ("echo 0.123456", [], None),
        ("echo 0 1", ["{seed}"], None),
    ],
)
def test_a_program_that_ignores_its_seed_draws_one_warning(text, words, warning):
    command = script(text, *words)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(2):
            command(torch.ones(3, 1), seed=0)
    assert [warning in str(each.message) for each in caught] == [True] * bool(warning)


def test_infer_finds_a_program_that_ignores_its_seed():
    with warnings.catch_warnings(), pytest.raises(UserWarning, match="ignores its seed"):
        warnings.simplefilter("error")
        infer(script("echo $1", "{seed}"), {"a": Normal(0.0, 1.0)}, [0.5], max_simulations=100)


def test_the_fingerprint_follows_the_programs_contents_and_not_its_place():
    def mark(path, text):
        Path(path).write_text(text)
        return fingerprint(Command(["sh", path, "{a}"]))

    assert mark("a.sh", "echo 1") == mark("b.sh", "echo 1") != mark("a.sh", "echo 2")


def test_a_parameter_that_never_reaches_the_program_is_pointed_out():
    theta = {"rate": [1.0], "size": [2.0]}
    with pytest.raises(ValueError, match=r"has \{Rates\}.*lacks \{rate\}"):
        Command(["echo", "{Rates}", "{size}"])(theta)
    with pytest.raises(ValueError, match="prior as a dict"):
        Command(["echo", "{rate}"])(THETA)
    with pytest.warns(UserWarning, match=r"no placeholder for \['rate'\]"):
        Command(["echo", "{size}"])(theta)


@pytest.mark.parametrize(
    ("words", "options", "message"),
    [
        ("echo {a}", {}, "must be a list"),
        ([], {}, "must be a list"),
        (["./absent", "{a}"], {"on_error": "fail"}, "cannot be started"),
        (["echo", "{a}"], {"output": "/out.csv"}, "overwrite one another"),
        (["echo", "{a}"], {"templates": ["absent"]}, "is no file"),
        (["echo", "{a}"], {"names": ["seed"]}, "another name"),
        (["echo", "{a}"], {"timeout": math.nan}, "timeout"),
    ],
)
def test_bad_arguments_are_refused(words, options, message, runs):
    with pytest.raises((TypeError, ValueError, OSError), match=message):
        Command(words, **{"names": ["a"], **options})(THETA)
    assert list(runs.iterdir()) == []
