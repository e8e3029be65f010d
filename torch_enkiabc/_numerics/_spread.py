"""Farthest-point selection."""

import math

import torch
from torch import Tensor

_OTHER_KIND = 1e100  # farther than any point of the same kind


def spread_out(
    points: Tensor, most: int, preference: Tensor | None = None, kinds: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Choose `most` of the points `(n, k, size)`, each the farthest from those before.

    Returns their indices `(n, most)`, and the place among them of each point's nearest `(n, k)`.
    The first has the highest `preference`, and `-inf` there rules a point out. With `kinds`, each
    kind is served first, and choosing may stop once every point has an exact match.
    """
    gaps = torch.full_like(points[..., 0], math.inf)
    nearest = torch.zeros_like(gaps, dtype=torch.int64)
    if preference is not None:
        gaps = gaps.where(preference > -math.inf, -1.0)
    chosen: list[Tensor] = []
    while len(chosen) < most:
        # A look makes the host wait for a device, so there it comes only as the count doubles.
        looks = kinds is not None and (gaps.is_cpu or len(chosen).bit_count() == 1)
        if looks and not gaps.any():
            break
        farthest = (gaps if chosen or preference is None else preference).argmax(1, keepdim=True)
        distances = (points - points.take_along_dim(farthest[..., None], 1)).square().sum(-1)
        if kinds is not None:
            distances = distances.masked_fill(kinds != kinds.gather(1, farthest), _OTHER_KIND)
        nearest = nearest.masked_fill(distances < gaps, len(chosen))
        gaps = gaps.minimum(distances)
        chosen.append(farthest)
    return torch.cat(chosen, 1), nearest
