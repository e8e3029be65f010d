"""Turn real numbers into counts that a reaction network could have reached."""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ._reactions import Reactions


class ConservationLaws(NamedTuple):
    """Weighted sums of counts that no reaction changes."""

    weights: list[list[int]]  # (laws, species)
    dependent: list[int]  # for each law, a species that is in no other


def round_at_random(values: Tensor) -> Tensor:
    """Round `(n, k)` up or down so that each mean is kept, and no row's sum moves by 1 or more."""
    whole = values.floor()
    carried = ((values - whole).cumsum(1) + torch.rand_like(values[:, :1])).floor()
    return whole + carried.diff(dim=1, prepend=torch.zeros_like(values[:, :1]))


@cache
def conservation_laws(reactions: Reactions) -> ConservationLaws:
    """The null space of the reactions' changes, by elimination in whole numbers."""
    size = len(reactions.changes[0])
    laws = {s: [int(s == other) for other in range(size)] for s in range(size)}
    for changes in reactions.changes:
        drift = {s: sum(map(int.__mul__, law, changes)) for s, law in laws.items()}
        # The smallest pivot is usually ±1, which leaves the dependent species with weight ±1.
        pivot = min((s for s in laws if drift[s]), key=lambda s: abs(drift[s]), default=None)
        if pivot is None:
            continue
        broken = laws.pop(pivot)
        for s, law in laws.items():
            mixed = [drift[pivot] * a - drift[s] * b for a, b in zip(law, broken, strict=True)]
            divisor = math.gcd(*mixed)
            laws[s] = [weight // divisor for weight in mixed]
    return ConservationLaws(list(laws.values()), list(laws))


def to_valid_counts(shifted: Tensor, forecast: Tensor, reactions: Reactions) -> Tensor:
    """Whole, non-negative counts `(n, species)` near `shifted`, with the same conserved totals."""
    laws, counts = conservation_laws(reactions), shifted.clamp(min=0)
    if not laws.weights:
        return round_at_random(counts)
    weights = torch.tensor(laws.weights, dtype=shifted.dtype, device="cpu").to(shifted.device)
    totals = shifted @ weights.T

    # What the clamp added is taken from the other species, in proportion to their counts.
    spread = counts[:, None] * weights
    gram = spread @ weights.T
    gram.diagonal(dim1=1, dim2=2).add_(1e-9)
    shares = torch.linalg.solve_ex(gram, totals - counts @ weights.T).result
    counts = (counts + (shares[:, None] @ spread)[:, 0]).clamp(min=0)

    for species in laws.dependent:
        counts[:, species] = 0
    counts = round_at_random(counts)
    remainders = round_at_random(totals) - counts @ weights.T
    for index, species in enumerate(laws.dependent):
        counts[:, species] = remainders[:, index] / laws.weights[index][species]
    valid = ((counts >= 0) & (counts == counts.floor())).all(1, keepdim=True)
    return counts.where(valid | (weights == 0).all(0), forecast)
