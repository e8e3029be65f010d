"""Hand draws to either line of ArviZ."""

from typing import Any

import numpy as np


def to_arviz(groups: dict[str, dict[str, np.ndarray]]) -> Any:
    """An `InferenceData` before ArviZ 1.0, and an `xarray.DataTree` from then on."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install the 'arviz' extra.") from error
    from_dict: Any = arviz.from_dict
    return from_dict(**groups) if arviz.__version__.startswith("0.") else from_dict(groups)
