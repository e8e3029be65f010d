"""Warnings that point at the user's own line, however deep the call that raises them."""

import inspect
import warnings

_OWN_MODULES = ("torch_enkiabc", "torch.", "contextlib")


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OWN_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
