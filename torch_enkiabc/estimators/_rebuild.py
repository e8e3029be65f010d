"""Build a black-box estimator again from the options that a file holds."""

import inspect
from collections.abc import Callable
from typing import Any

from ..simulation._summaries import Summary
from ._abc import ABC
from ._base import LikelihoodEstimator
from ._ienki import IEnKIABC
from ._local import LocalKalmanABC
from ._synthetic import SyntheticLikelihood


def rebuild_estimator(
    simulator: Callable[..., Any], summary: Summary, options: dict[str, Any]
) -> LikelihoodEstimator:
    """The `ABC`, `SyntheticLikelihood`, `LocalKalmanABC` or `IEnKIABC` that has these options.

    Example:
        >>> rebuild_estimator(abs, None, ABC(abs, epsilon=0.5).describe_options())
        ABC(epsilon=0.5, ...)
    """
    kind: Any
    for kind in (ABC, SyntheticLikelihood, LocalKalmanABC, IEnKIABC):
        if set(options) <= set(inspect.signature(kind).parameters):
            return kind(simulator, summary=summary, **options)
    raise ValueError(f"No black-box estimator has the options {sorted(options)}.")
