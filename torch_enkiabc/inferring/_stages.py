"""Spend the budget: on emulation first, and on chains if that fails and much is left."""

from ..emulation._checkpoint import RoundsCheckpoint
from ..emulation._run import EmulatedRun
from ..sampling._driver import drive
from ..simulation._ledger import Ledger
from ._job import Emulation


def run_stages(job: Emulation, file: RoundsCheckpoint | None, progress: bool) -> EmulatedRun:
    return _emulate(job, file, progress)


def _emulate(job: Emulation, file: RoundsCheckpoint | None, progress: bool) -> EmulatedRun:
    rounds = job.rounds
    if rounds.simulator is not None:
        job.is_concluding = False
        ended_by = drive(job, rounds.ledger, progress, file.save if file else None, 0.0)
        rounds.is_hurried |= ended_by == "max_seconds"
    job.is_concluding = True
    drive(job, Ledger(), progress, None, 0.0)  # max_seconds does not cut this short
    assert job.result is not None
    return job.result
