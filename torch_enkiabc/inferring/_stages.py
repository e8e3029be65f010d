"""Spend the budget: on emulation first, and on chains if that fails and much is left."""

from ..emulation._checkpoint import RoundsCheckpoint
from ..emulation._rounds import join_pairs
from ..emulation._run import EmulatedRun
from ..sampling._driver import drive
from ..simulation._ledger import Ledger
from ._fresh import Attempt, run_chains, tune_at, with_draws_of
from ._job import Emulation

FIRST_STAGE = 100_000  # simulations, if the budget is over twice this
_MOST_BYTES_KEPT = 2**30  # of the chains' simulations


def run_stages(job: Emulation, file: RoundsCheckpoint | None, progress: bool) -> EmulatedRun:
    rounds, budget = job.rounds, job.rounds.total
    if file is not None and (finished := file.run_by_chains()) is not None:
        return finished
    if budget <= 2 * FIRST_STAGE:
        return _emulate(job, file, progress)
    rounds.total = FIRST_STAGE
    run = _emulate(job, file, progress)
    if rounds.is_hurried:
        return run
    if not job.verdict.of_fit:
        return job.retell(
            run, "The fit passed its checks, so the rest of the budget was not spent."
        )
    remark = ""
    rows = rounds.inference.rows
    if rows.conditions is None and not rows.is_discrete.any():  # the chains take neither
        chains, remark = _simulate_afresh(job, run, budget, file, progress)
        if chains is not None:
            return job.retell(with_draws_of(run, chains, job), remark)
    rounds.total = budget
    return job.retell(_emulate(job, file, progress), remark)


def _emulate(job: Emulation, file: RoundsCheckpoint | None, progress: bool) -> EmulatedRun:
    rounds = job.rounds
    if rounds.simulator is not None:
        job.is_concluding, job.result = False, None
        ended_by = drive(job, rounds.ledger, progress, file.save if file else None, 0.0)
        rounds.is_hurried |= ended_by == "max_seconds"
    job.is_concluding = True
    drive(job, Ledger(), progress, None, 0.0)  # max_seconds does not cut this short
    assert job.result is not None
    return job.result


def _simulate_afresh(
    job: Emulation, run: EmulatedRun, budget: int, file: RoundsCheckpoint | None, progress: bool
) -> Attempt:
    """The chains have a checkpoint of their own, beside the run's."""
    is_kept = budget * run.simulations[1][0].nbytes < _MOST_BYTES_KEPT
    simulator, path = job.problem.simulator.keeping(is_kept), file.path_of_chains if file else None
    job.problem = job.problem._replace(simulator=simulator)
    try:
        tuning = tune_at(job, run, budget, progress)
        if file is not None:
            file.save()
        chains, remark = run_chains(job, run, tuning, path, progress)
    except BaseException as error:
        vars(error).update(run=vars(error).get("run") or run)
        raise
    finally:
        if pairs := join_pairs(simulator.take_kept()):
            job.fresh = pairs
    if file is not None:
        file.save(None if chains is None else job.retell(with_draws_of(run, chains, job), remark))
        file.path_of_chains.unlink(missing_ok=True)
    return Attempt(chains, remark + " Their simulations were too large to keep." * (not is_kept))
