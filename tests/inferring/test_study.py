"""Ask and tell: rows come back in any order, in parts, twice, from elsewhere, or never."""

import multiprocessing
import os
import shutil
import signal
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.inferring.problems import (
    LOG_EVIDENCE,
    PRIOR,
    X_O,
    Counting,
    assert_posterior,
    run_infer,
    simulator,
)
from tests.inferring.test_large_budgets import TRIALS, WIDE, one_value
from torch_enkiabc import ConvergenceWarning, PosteriorRun, Study
from torch_enkiabc._runtime._storage import read_archive
from torch_enkiabc.sampling._identity import library_versions

STORED = Path(__file__).parent / "stored"
OPTIONS = {"max_simulations": 600, "num_rounds": 3, "num_samples": 1000, "seed": 0}
FORK = pytest.mark.skipif(not hasattr(os, "fork"), reason="the children are forked")


def open_study(x_o=X_O, **options):
    return Study(PRIOR, x_o, progress=False, **OPTIONS | options)


def outputs_of(batch):
    noise = [np.random.default_rng(seed).normal(size=2) for seed in batch.seeds.tolist()]
    return batch.theta + 0.5 * torch.tensor(np.array(noise))


def finish(study, convert=lambda x: x):
    while len((batch := study.ask()).ids):
        study.tell(batch.ids, convert(outputs_of(batch)))
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        return study.result()


@pytest.fixture(scope="module")
def plain():
    return finish(open_study())


def test_the_posterior_matches_the_closed_form(plain):
    assert_posterior(plain, log_evidence=LOG_EVIDENCE)
    assert plain.num_simulations == len(plain.simulations[0]) == 600


def test_order_parts_repeats_and_reopening_leave_the_draws_alone(plain, tmp_path):
    file, sizes = tmp_path / "study.npz", []
    while len((batch := open_study(checkpoint=file).ask()).ids):
        x, order = outputs_of(batch), torch.randperm(len(batch.ids))
        sizes.append(len(order))
        for part in (order[:1], order[1:70], order[50:120]):
            open_study(checkpoint=file, seed=None).tell(batch.ids[part].tolist(), x[part].numpy())
        study = open_study(checkpoint=file)
        assert study.ask().ids.tolist() == batch.ids[order[120:]].sort().values.tolist()
        for at in order[120:]:
            study.tell(batch.ids[at], x[at])
    assert sizes == [200, 200, 200]
    assert torch.equal(open_study(checkpoint=file).result().samples, plain.samples)
    assert torch.equal(PosteriorRun.load(file).samples, plain.samples)


def test_named_outputs_are_matched_to_named_data(plain, tmp_path):
    data, file = {"wolves": -0.5, "prey": 1.0}, tmp_path / "study.npz"
    batch = open_study(data, checkpoint=file).ask()
    table = pd.DataFrame(outputs_of(batch).numpy(), columns=["prey", "wolves"])
    open_study(data, checkpoint=file).tell(batch.ids[:5], table[:5])
    run = finish(open_study(data, checkpoint=file), lambda x: {"wolves": x[:, 1], "prey": x[:, 0]})
    assert torch.equal(run.samples, plain.samples)


@given(st.integers(-(2**70), 2**70))
def test_seeds_are_positive_32_bit_integers_that_never_repeat(seed):
    seeds = open_study(seed=seed, max_simulations=100_000, num_rounds=1).ask().seeds
    assert len(seeds.unique()) == 100_000
    assert seeds.min() > 0 and seeds.max() < 2**31


@pytest.mark.parametrize(
    ("ids", "x", "message"),
    [
        ([1, 200], [[0.0, 0.0], [0.0, 0.0]], "200, which this study has not asked for"),
        ([1, -1], [[0.0, 0.0], [0.0, 0.0]], "-1, which"),
        ([1, 0], [[0.0, 0.0], [1.0, 2.5]], "id 0 was told before"),
        ([1, 2], [[0.0, 0.0], [1.0, 2.5]], "id 2 was told before"),
        ([1, 0], [[0.0, 0.0], [torch.nan, torch.nan]], "id 0 was told before"),
        ([1, 1], [[0.0, 0.0], [0.0, 1.0]], "id 1 was told before"),
        ([1, 3], [[0.0, 0.0]], "one row for each"),
        ([1], [[0.0, 0.0, 0.0]], "shape"),
        ([1.5], [[0.0, 0.0]], "whole numbers"),
    ],
)
def test_a_bad_tell_is_refused_and_changes_nothing(ids, x, message, tmp_path):
    study = open_study(checkpoint=tmp_path / "study")
    study.ask()
    study.tell([0], [[1.0, 2.0]])
    study.tell([2], [[1.0, 2.0]])
    saved = (tmp_path / "study").read_bytes()
    with pytest.raises(ValueError, match=message):
        study.tell(ids, x)
    assert (tmp_path / "study").read_bytes() == saved
    assert study.ask().ids.tolist() == [1, *range(3, 200)]


def test_a_first_output_of_the_wrong_shape_is_refused_and_forgotten():
    study = open_study()
    study.ask()
    study.tell([5], [torch.nan])
    with pytest.raises(ValueError, match="x_o has shape"):
        study.tell([0], [[1.0, 2.0, 3.0]])
    study.tell([0, 5], [[1.0, 2.0], [torch.nan, torch.nan]])
    assert len(study.ask().ids) == 198


def test_a_result_can_be_had_at_any_time_and_changes_nothing(plain):
    study = open_study()
    with pytest.raises(ValueError, match="no simulation yet"):
        study.result()
    batch = study.ask()
    study.tell(batch.ids[:150], outputs_of(batch)[:150])
    with warnings.catch_warnings(action="ignore"):
        assert_posterior(study.result(), shift=0.5)
    assert torch.equal(finish(study).samples, plain.samples)


def run_with_losses(is_lost):
    study, late = open_study(max_simulations=900), []
    while len((batch := study.ask()).ids):
        x, lost = outputs_of(batch), is_lost(batch)
        study.tell(batch.ids[~lost], x[~lost])
        late.append((batch.ids[lost], x[lost]))
        study.move_on()
    return study, late


def test_rows_lost_at_random_count_against_the_budget_and_are_no_failures():
    study, late = run_with_losses(lambda batch: batch.seeds % 4 == 0)
    run, num_lost = finish(study), sum(len(ids) for ids, _ in late)
    assert (run.num_simulations, len(run.simulations[0])) == (900, 900 - num_lost)
    assert f"{num_lost} never came back" in " ".join(str(run).split())
    assert_posterior(run, log_evidence=LOG_EVIDENCE)


def test_rows_lost_by_their_theta_warn_until_they_are_told():
    study, late = run_with_losses(lambda batch: (batch.theta[:, 1] > 0) & (batch.seeds % 2 == 0))
    with pytest.warns(ConvergenceWarning, match="which came back depends on b"):
        study.result()
    for ids, x in late:
        study.tell(ids, x)
    assert len(finish(study).simulations[0]) == 900


def test_outputs_of_varying_length_are_summarised_as_they_are_told(tmp_path):
    def open_counts():
        options = OPTIONS | {"summary": lambda x: torch.full((len(x), 1), x.shape[1])}
        prior, events = torch.distributions.Gamma(2.0, 0.2), np.linspace(0.05, 0.95, 12)
        return Study(prior, events, checkpoint=tmp_path / "study", progress=False, **options)

    rng = np.random.default_rng(0)
    while len((batch := open_counts().ask()).ids):
        open_counts().tell(batch.ids, [rng.random(rng.poisson(rate)) for rate in batch.theta[:, 0]])
    assert_posterior(open_counts().result(), 14 / 1.2, 14**0.5 / 1.2)


def test_conditions_come_apart_from_theta():
    doses = {"dose": [1.0, 2.0, 4.0]}
    batch = open_study(torch.zeros(3, 2), conditions=doses).ask()
    assert (batch.names, batch.theta.shape) == (("a", "b", "dose"), (200, 2))
    assert batch.conditions.unique().tolist() == doses["dose"]


def test_infer_finishes_what_a_study_began_and_a_study_extends_that(tmp_path):
    file, model = tmp_path / "study.npz", Counting()
    study = open_study(checkpoint=file)
    batch = study.ask()
    study.tell(batch.ids[:120], outputs_of(batch)[:120])
    assert run_infer(model, checkpoint=file, **OPTIONS).num_simulations == 120 + model.rows == 600
    run = finish(open_study(checkpoint=file, max_simulations=700))
    assert len(run.simulations[0]) == 700
    assert_posterior(run)


def test_stored_simulations_cost_nothing_and_steer_the_first_round(plain):
    study = open_study(simulations=plain.simulations, max_simulations=200, num_rounds=1)
    assert study.ask().theta.std(0).max() < 1  # the prior's is 2
    run = finish(study)
    assert (run.num_simulations, len(run.simulations[0])) == (200, 800)


def tell_one_by_one(file, ids, x, log):
    study = open_study(checkpoint=file)
    for key, row in zip(ids.tolist(), x, strict=True):
        study.tell(key, row)
        with open(log, "a") as told:
            told.write(f"{key}\n")


def start_telling(*arguments):
    child = multiprocessing.get_context("fork").Process(target=tell_one_by_one, args=arguments)
    child.start()
    return child


@FORK
def test_two_processes_that_tell_at_once_both_keep_their_rows(plain, tmp_path):
    study = open_study(checkpoint=(file := tmp_path / "study.npz"))
    batch = study.ask()
    x, log = outputs_of(batch), tmp_path / "log"
    for child in [start_telling(file, batch.ids[at::2], x[at::2], log) for at in (0, 1)]:
        child.join()
    assert torch.equal(study.ask().theta, plain.simulations[0][200:400])


@FORK
def test_a_kill_loses_no_row_that_was_told(tmp_path):
    options = {"checkpoint": tmp_path / "study.npz", "max_simulations": 9000}
    log, told = tmp_path / "log", set()
    for size in (1, 40, 300):
        batch = open_study(**options).ask()
        assert told.isdisjoint(batch.ids.tolist())
        log.write_text("")
        child = start_telling(options["checkpoint"], batch.ids, batch.theta, log)
        while log.stat().st_size < size and child.is_alive():
            time.sleep(0.001)
        os.kill(child.pid, signal.SIGKILL)
        child.join()
        told |= set(map(int, log.read_text().split()))
    assert len(told) > 50
    assert told.isdisjoint(open_study(**options).ask().ids.tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_rounds": 0}, "num_rounds"),
        ({"families": []}, "families"),
        ({"families": ["network"]}, "families"),
        ({"x_o": [1.0, float("inf")]}, "x_o"),
        ({"max_simulations": 10}, "max_simulations"),
    ],
)
def test_bad_arguments_are_refused_at_once(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        open_study(**options)


def test_a_file_of_another_problem_is_refused(tmp_path):
    file = shutil.copy(STORED / "v3-study.npz", tmp_path)
    for other, message in (({"x_o": X_O + 1}, "x_o differs"), ({"seed": 1}, "seed")):
        with pytest.raises(ValueError, match=message):
            open_study(checkpoint=file, **other)
    with pytest.raises(ValueError, match="prior differs"):
        Study(PRIOR | {"a": torch.distributions.Normal(1.0, 2.0)}, X_O, checkpoint=file)


def test_a_format_3_study_goes_on_from_its_archive_and_its_records(tmp_path):
    study = open_study(checkpoint=shutil.copy(STORED / "v3-study.npz", tmp_path))
    assert study.ask().ids.tolist() == list(range(250, 400))
    assert_posterior(finish(study))


def test_format_2_checkpoints_open_whole(tmp_path):
    file, model = shutil.copy(STORED / "v2-finished.npz", tmp_path), Counting()
    before = PosteriorRun.load(file)
    run = run_infer(model, checkpoint=file, max_simulations=400)
    assert (model.rows, run.num_simulations) == (0, 400)
    assert torch.equal(run.simulations[1], before.simulations[1])

    file = shutil.copy(STORED / "v2-mid-round.npz", tmp_path)
    held = torch.tensor(np.load(file)["rounds/finished/x"])
    stored = torch.tensor(np.load(file)["rounds/finished/theta"])[:30], held[:30]
    run = run_infer(model, checkpoint=file, max_simulations=400, simulations=stored)
    assert torch.equal(run.simulations[1][: len(held)], held)
    assert run.num_simulations == 400 and model.rows <= 240
    assert_posterior(run, shift=0.35)


def test_a_format_2_checkpoint_that_chains_finished_keeps_their_draws(tmp_path):
    file, model = shutil.copy(STORED / "v2-by-chains.npz", tmp_path), Counting(one_value)
    before = PosteriorRun.load(file)
    for _ in range(2):  # the first call upgrades the file
        run = run_infer(model, WIDE, TRIALS, checkpoint=file, max_simulations=2 * 10**7)
        assert run.method == "mcmc" and torch.equal(run.samples, before.samples)
    assert model.rows < 10


def test_a_format_2_checkpoint_still_knows_its_simulator(tmp_path):
    file = shutil.copy(STORED / "v2-mid-round.npz", tmp_path)
    options = {"checkpoint": file, "max_simulations": 400, "may_warn": True}
    saved = read_archive(Path(file))[0]["checkpoint"]
    if saved["code"][0] != sys.version and saved["libraries"] != library_versions():
        pytest.skip("Neither code nor output can be compared with another installation's.")
    try:  # it can be run again only with the libraries that made the file
        problems = run_infer(lambda theta: simulator(theta) + 1, **options).problems
    except ValueError as error:
        problems = [str(error)]
    assert any("simulator" in problem for problem in problems)


def test_a_format_2_run_with_conditions_opens_with_its_emulator():
    emulator = PosteriorRun.load(STORED / "v2-run-with-conditions.npz").estimator
    value = emulator.log_prob([0.7], {"dose": 1.0, "slope": 0.7})
    assert float(value) == pytest.approx(-0.919, abs=0.15)
