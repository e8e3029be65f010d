"""What an estimator, a sampler's adapter or a file format of your own can build on.

The two adapters use nothing else. docs/appendix/architecture.md shows how the parts fit together.
"""

from ._runtime._ambient import insulated
from ._runtime._checks import as_tensor, choice, count
from ._runtime._random import derive_seed, resolve_seed, seeded_everywhere
from ._runtime._storage import read_archive, write_archive
from .checking._run_check import check_runs
from .checking._tolerance_check import check_tolerance
from .emulation.families import built_in_families
from .emulation.families._protocol import Family, Fit, Layout, Training
from .estimators._base import as_estimator
from .estimators._ensemble import EnsembleEstimator, Score, marginalise
from .estimators._guard import Guard, NoisyLikelihoodWarning
from .estimators._rebuild import rebuild_estimator
from .inferring._audit import check_emulator
from .sampling._mode import find_mode
from .sampling._run import pack_run, unpack_run
from .simulation._labels import align_rows
from .simulation._ledger import Ledger
from .simulation._observation import Observation
from .simulation._parameters import arrange_theta
from .simulation._prior import Prior, as_prior
from .simulation._problem import open_problem
from .simulation._summaries import Ensembles

__all__ = [
    "EnsembleEstimator",
    "Ensembles",
    "Family",
    "Fit",
    "Guard",
    "Layout",
    "Ledger",
    "NoisyLikelihoodWarning",
    "Observation",
    "Prior",
    "Score",
    "Training",
    "align_rows",
    "arrange_theta",
    "as_estimator",
    "as_prior",
    "as_tensor",
    "built_in_families",
    "check_emulator",
    "check_runs",
    "check_tolerance",
    "choice",
    "count",
    "derive_seed",
    "find_mode",
    "insulated",
    "marginalise",
    "open_problem",
    "pack_run",
    "read_archive",
    "rebuild_estimator",
    "resolve_seed",
    "seeded_everywhere",
    "unpack_run",
    "write_archive",
]
