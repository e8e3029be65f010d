"""Functions of the inputs to regress on: polynomials, and a spline along each input."""

import itertools
import math
from collections import Counter
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

_MAX_DEGREE = 7
FIRST_SPLINE_GROUP = _MAX_DEGREE + 1
_MAX_FACTORS = 4  # different inputs in one term
_MAX_KNOTS = 12
_KNOT_WIDTH = 0.05
_NUM_SLICES = 100  # of equal counts, at whose edges knots may lie
_REACH = 4.0  # in SDs; beyond it the curved terms level off, and only the line goes on


class Dictionary(NamedTuple):
    """The terms are one, the line, the splines, and then polynomials of rising degree."""

    mean: Tensor  # (q,)
    precision: Tensor  # (q,)
    knots: Tensor  # (q, knots)
    factors: Tensor  # (factors, polynomials): rows of the Hermite table
    groups: Tensor  # (terms,): those of a group share a prior scale
    degrees: Tensor  # (terms,)
    max_degree: int

    @classmethod
    def of(cls, inputs: Tensor, most_terms: float) -> "Dictionary":
        size, device = inputs.shape[1], inputs.device
        mean, sd = inputs.mean(0), (inputs - inputs.mean(0)).square().mean(0).sqrt()
        precision = sd.reciprocal().where(sd > 1e-12 * mean.abs(), 0.0)
        standard = (inputs - mean) * precision
        num_knots = int(min(_MAX_KNOTS, 0.4 * most_terms / max(size, 1)))
        num_knots *= num_knots >= 3
        factors, degrees = _polynomials(size, int(most_terms - size * (num_knots + 1)))
        splines = [FIRST_SPLINE_GROUP + index for index in range(size) for _ in range(num_knots)]
        return cls(
            mean,
            precision,
            _place_knots(standard, num_knots),
            torch.tensor(factors, dtype=torch.int64).to(device),
            torch.tensor([0, *[1] * size, *splines, *degrees]).to(device),
            torch.tensor([0, *[1] * size, *[2] * len(splines), *degrees]).to(device),
            max(degrees, default=1),
        )

    def __call__(self, inputs: Tensor) -> Tensor:
        """`(..., terms)` for `(..., q)`."""
        size = len(self.mean)
        white = (
            ((inputs - self.mean) * self.precision).reshape(inputs.shape[:-1].numel(), size).T
        ).contiguous()
        if len(self.groups) == 1 + size:
            terms = torch.cat([white.new_ones(1, white.shape[1]), white])
            return terms.T.reshape(*inputs.shape[:-1], len(terms))
        offsets = _level_off(white)[:, None] - self.knots[..., None]
        splines = (offsets.square() + _KNOT_WIDTH**2).sqrt().flatten(0, 1) - 1
        table = torch.cat([white.new_ones(1, white.shape[1]), *_hermite(white, self.max_degree)])
        curves = table.index_select(0, self.factors[0])
        for rows in self.factors[1:]:
            curves = curves * table.index_select(0, rows)
        terms = torch.cat([table[:1], white, splines, curves])
        return terms.T.reshape(*inputs.shape[:-1], len(terms))

    def leading(self, size: int) -> "Dictionary":
        """With at least the first `size` terms, and as few more as can be."""
        num_linear = 1 + len(self.mean)
        knots = self.knots if size > num_linear else self.knots[:, :0]
        factors = self.factors[:, : max(0, size - num_linear - knots.numel())]
        size = num_linear + knots.numel() + factors.shape[1]
        degrees = self.degrees[:size]
        return Dictionary(
            *self[:2], knots, factors, self.groups[:size], degrees, int(degrees.max())
        )

    def additive(self, inputs: Tensor) -> Tensor:
        """The first three polynomials of each input alone, `(..., 3q)`."""
        return torch.cat(_hermite((inputs - self.mean) * self.precision, 3), -1)

    def count_within(self, most_terms: float) -> int:
        """How many leading terms make up whole degrees, with the splines at least."""
        fewest = 1 + self.knots.numel() + len(self.mean)
        counts = [int((self.degrees <= degree).sum()) for degree in range(2, self.max_degree + 1)]
        return max([fewest, *(count for count in counts if count <= most_terms)])


def combine(terms: Tensor, coefficients: Tensor) -> Tensor:
    """The leading terms times `(terms, d)`. A plain `@` copies them, at ten times the cost."""
    columns = terms.reshape(terms.shape[:-1].numel(), terms.shape[-1]).T[: len(coefficients)]
    return (coefficients.T @ columns).T.reshape(*terms.shape[:-1], coefficients.shape[1])


def trimmed(coefficients: Tensor) -> Tensor:
    """`(terms, d)`, less the last terms if no output uses them."""
    used = coefficients.any(1).nonzero()
    return coefficients[: 1 + int(used.max()) if len(used) else 1]


def _place_knots(values: Tensor, num_knots: int) -> Tensor:
    """`(q, knots)`, as dense as the square root of the values' density.

    At quantiles they would all crowd around the posterior. The fit further out would then be poor
    and wide, and so give the data a chance where they have none.
    """
    ranks = torch.arange(_NUM_SLICES + 1, device=values.device) * (len(values) - 1) // _NUM_SLICES
    edges = values.sort(0).values[ranks].T
    shares = edges.diff(dim=1).sqrt().cumsum(1)
    wanted = shares[:, -1:] * torch.arange(1, num_knots + 1).to(values) / (num_knots + 1)
    return edges.gather(1, torch.searchsorted(shares.contiguous(), wanted) + 1)


def _level_off(values: Tensor) -> Tensor:
    return values * (1 + (values / _REACH).square().square().square()).rsqrt().sqrt().sqrt()


def _hermite(values: Tensor, degree: int) -> list[Tensor]:
    """From degree one. They are orthonormal under a standard normal."""
    values = _level_off(values)
    table = [torch.ones_like(values), values]
    for order in range(1, degree):
        table.append((values * table[-1] - math.sqrt(order) * table[-2]) / math.sqrt(order + 1))
    return table[1:]


@cache
def _polynomials(size: int, most: int) -> tuple[list[list[int]], list[int]]:
    """Whole degrees while they fit, and then the powers of single inputs."""
    terms: list[Counter[int]] = []
    for degree in range(2, _MAX_DEGREE + 1):
        if len(terms) + math.comb(size + degree - 1, degree) > most:
            if degree <= 3:
                terms += [Counter({index: degree}) for index in range(size)]
            break
        whole = map(Counter, itertools.combinations_with_replacement(range(size), degree))
        terms += [term for term in whole if len(term) <= _MAX_FACTORS]
    rows = [[1 + (power - 1) * size + index for index, power in term.items()] for term in terms]
    width = max(map(len, rows), default=1)
    factors = [[row[at] if at < len(row) else 0 for row in rows] for at in range(width)]
    return factors, [term.total() for term in terms]
