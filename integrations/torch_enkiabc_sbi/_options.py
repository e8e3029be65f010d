"""Options that scripts for sbi pass to a posterior, and the cost of what they ask for."""

import warnings
from typing import Any

# The chains find their own start, stay inside the prior, and size their own batches.
_WITHOUT_EFFECT = (
    *("init_strategy", "init_strategy_parameters", "max_sampling_batch_size"),
    *("reject_outside_prior", "mp_context", "num_workers", "return_partial_on_timeout"),
)
_ESTIMATES_PER_OBSERVATION = 2800  # four chains' warm-up and their fewest steps
_DEAR_BATCH = 5e8


def read_sampling_options(method: str, options: dict[str, Any], max_seconds: float | None) -> Any:
    """Refuse unknown options. Returns the time limit, which sbi calls `max_sampling_time`."""
    for name in options:
        if name == "target_accept":
            raise ValueError("target_accept tunes HMC and NUTS, which are not used. Leave it out.")
        if name not in (*_WITHOUT_EFFECT, "max_sampling_time"):
            raise TypeError(f"{method}() got an unexpected keyword argument {name!r}.")
    if options.get("num_workers") not in (None, 1):
        warnings.warn(
            "num_workers has no effect here, as all chains share each simulator call. To use more "
            "cores, pass torch_enkiabc.Simulator(simulator, num_workers=...) as the simulator.",
            stacklevel=3,
        )
    return options.get("max_sampling_time") if max_seconds is None else max_seconds


def refuse_normalising(norm_posterior: bool) -> None:
    if norm_posterior:
        raise ValueError(
            "norm_posterior=True needs the evidence, and this density is an unnormalised estimate. "
            'Pass False, and subtract last_run.log_evidence after sample(method="smc").'
        )


def warn_of_cost(num_observations: int, ensemble_size: int) -> None:
    if (cost := num_observations * ensemble_size * _ESTIMATES_PER_OBSERVATION) > _DEAR_BATCH:
        warnings.warn(
            f"Each of the {num_observations:,} observations needs its own chains, however few "
            f"draws it wants, so this will take at least {cost:.0e} simulations. For LC2ST and "
            "other uses of many observations, use torch_enkiabc_sbi.EmulatorInference, which "
            "simulates only once.",
            stacklevel=4,
        )
