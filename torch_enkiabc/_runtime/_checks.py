"""Turn users' arguments into clean values, or say what is wrong with them."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FEW = 64  # Python adds this many numbers before torch has started


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A floating tensor without gradient, which may share memory with `value`.

    Floating tensors and arrays keep their dtype; everything else becomes float64.

    Example:
        >>> as_tensor([1, 2], "x_o")
        tensor([1., 2.], dtype=torch.float64)
    """
    if not isinstance(value, Tensor):
        value = _from_array_like(value, name)
    if value.requires_grad:
        value = value.detach()
    if value.is_inference() and not torch.is_inference_mode_enabled():
        value = value.clone()  # it could take no part in a gradient
    if not value.dtype.is_floating_point:
        if value.is_complex():
            raise TypeError(
                f"{name} is complex. Pass the real and imaginary parts as separate values."
            )
        value = (value.cpu() if value.is_mps else value).double()
    return value if device is None or value.device == device else value.to(device)


def is_finite(values: Tensor) -> bool:
    """Whether every value is. One quick sum settles it, unless that overflows."""
    if values.is_cpu and 1 <= values.ndim <= 2 and values.numel() <= _FEW:
        listed = values.tolist()
        total = sum(listed if values.ndim == 1 else map(sum, listed))
    else:
        total = values.sum().item()
    return math.isfinite(total) or bool(values.isfinite().all())


def _from_array_like(value: Any, name: str) -> Tensor:
    problem = f"{name} must be numbers in a rectangular array (a tensor, array, list or table)"
    if value is None or isinstance(value, str | bytes | dict):
        raise TypeError(f"{problem}, not {type(value).__name__}.")
    try:
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            return torch.stack([as_tensor(item, name) for item in value])
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.asarray(value)
        if array.dtype == object and hasattr(value, "isna"):  # pandas' own missing values
            array = np.where(np.asarray(value.isna()), np.nan, array)
        if array.dtype.kind in "mM":
            raise TypeError("dates and times are not numbers")
        keep = array.dtype in (np.float32, np.complex64, np.complex128)
        # The copy also removes negative strides and read-only flags, which torch refuses.
        return torch.from_numpy(np.array(array, array.dtype if keep else np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        remedy = " Code categories as numbers, such as 0 and 1." * ("string to float" in str(error))
        raise TypeError(f"{problem}: {error}.{remedy}") from error


def require_float64(device: torch.device, name: str) -> None:
    if device.type == "mps":
        raise ValueError(
            f"{name} is on Apple's MPS, which has no float64, and the algebra needs it. Keep it on "
            "the CPU. The simulator itself may move theta to MPS, and return its output from there."
        )


def number(value: Any, name: str) -> float:
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a single number, not {value!r}.")
    return float(value)


def positive_number(value: Any, name: str) -> float:
    result = number(value, name)
    if not 0 < result < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return result


def fraction(value: Any, name: str) -> float:
    result = number(value, name)
    if not 0 < result < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}.")
    return result


def count(value: Any, name: str, minimum: int = 1) -> int:
    """A whole number; 1e4 counts as one.

    Example:
        >>> count(1e4, "num_samples")
        10000
    """
    result = number(value, name)
    if not result.is_integer():
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value!r}.")
    return int(result)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    """`value`, if it is one of `options`.

    Example:
        >>> choice("mcmx", "method", ("mcmc", "smc"))
        Traceback (most recent call last):
        ValueError: method must be one of 'mcmc', 'smc', not 'mcmx'.
    """
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def shortlist(items: Sequence[str], separator: str = ", ", most: int = 5) -> str:
    """The first few, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return separator.join(items[:most]) + more
