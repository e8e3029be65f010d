"""The scale on which the dynamics are fitted."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions.transforms import ComposeTransform, Transform, _InverseTransform


class Warp:
    """An elementwise monotone map from the data's scale to the working scale."""

    def __init__(self, transform: Any) -> None:
        if isinstance(transform, Transform):
            if transform.domain.event_dim or not transform.bijective:
                raise ValueError(
                    f"transform must be invertible and act on each value alone, unlike {transform}."
                )
        elif isinstance(transform, str) and transform != "log1p":
            raise ValueError(
                f"transform must be None, 'log1p' or a torch transform, not {transform!r}. For "
                "a logarithm, pass torch.distributions.ExpTransform().inv."
            )
        elif transform is not None and not isinstance(transform, str):
            raise TypeError(
                "transform must be None, 'log1p' or a torch.distributions.Transform, which has "
                f"the inverse and derivative that a plain function lacks, not {transform!r}."
            )
        self.transform = transform

    @property
    def is_identity(self) -> bool:
        return self.transform is None

    @property
    def is_custom(self) -> bool:
        return isinstance(self.transform, Transform)

    def forward(self, data: Tensor) -> Tensor:
        if self.is_identity:
            return data
        return self.transform(data) if self.is_custom else data.log1p()

    def inverse(self, working: Tensor) -> tuple[Tensor, Tensor]:
        """The data, and their derivative with respect to the working values."""
        if self.is_identity:
            return working, torch.ones_like(working)
        if not self.is_custom:
            return working.expm1(), working.exp()
        data = self.transform.inv(working)
        log_slope = -self.transform.log_abs_det_jacobian(data, working)
        return data, self.transform.sign * log_slope.exp()

    def __reduce__(self) -> tuple[Any, ...]:
        # torch pickles and copies an inverted transform without the transform that it inverts.
        return _restore, (_take_apart(self.transform),)


def _take_apart(transform: Any) -> Any:
    if isinstance(transform, _InverseTransform):
        return {"inverse": _take_apart(transform.inv)}
    if type(transform) is ComposeTransform:
        return [_take_apart(part) for part in transform.parts]
    return transform


def _put_together(parts: Any) -> Any:
    if isinstance(parts, dict):
        return _put_together(parts["inverse"]).inv
    if isinstance(parts, list):
        return ComposeTransform([_put_together(part) for part in parts])
    return parts


def _restore(parts: Any) -> Warp:
    return Warp(_put_together(parts))
