"""Does each simulation have noise of its own? A fit takes repeated noise for the model's whole law.

Three signs are looked for. Rows with the same inputs have the same output. Residuals repeat at a
fixed distance in the table, as when every job starts from one seed. Or they fall into a few clumps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._runtime._warn import warn
from ..emulation._split import Split
from ..emulation._twins import find_twins
from ..emulation.families._dictionary import Dictionary


class Limits(NamedTuple):
    """The settings of the check."""

    most_rows: int = 1200
    most_columns: int = 12
    fewest_pairs: int = 30
    correlation: float = 0.25  # between rows at one distance, beyond what their θ explain
    errors: float = 7.0  # standard errors, since every distance is tried
    neighbours: int = 60  # in θ, among which a row's clump is sought
    gap: float = 4.0  # how many times farther the nearest row outside a clump lies
    telling_values: int = 3  # that are not whole, and repeat with their θ
    exact: float = 0.01  # residuals, as a share of the outputs' spread


LIMITS = Limits()
_REMEDY = (
    "So the fit cannot learn the model's noise, and the posterior is not to be trusted. Simulate "
    "again with a different seed for every row, such as a Study's batch.seeds."
)
_SAME = "Runs at the same theta gave the same output"
_DETERMINISTIC = (
    "If the simulator is deterministic, declare the measurement error with noise=. If it is meant "
    "to be random, its rows have the same noise: give each a different seed, such as a Study's "
    "batch.seeds."
)


class Repeats(NamedTuple):
    problems: tuple[str, ...] = ()
    explains_misfit: bool = False  # then the data are not to blame


def check_repeats(split: Split, theta: Tensor, x: Tensor, has_misfit: bool) -> Repeats:
    """`theta` and `x` are all simulations. Weaker signs count only if the run `has_misfit`."""
    columns = split.columns.fitted
    if split.grid is None or not len(columns):
        return Repeats()
    columns = columns[:: -(-len(columns) // LIMITS.most_columns)]
    rows = split.near.sort().values[-LIMITS.most_rows :]
    rows = torch.cat([rows, split.ranked[split.num_near :]])[: LIMITS.most_rows].sort().values
    inputs, outputs = split.inputs[rows], split.outputs[rows][:, columns]
    features = Dictionary.of(inputs, min(len(rows) / 20, 60))(inputs).double()
    gram = features.T @ features + 1e-8 * torch.eye(features.shape[1]).to(features)
    residuals = outputs - features @ torch.linalg.solve(gram, features.T @ outputs)
    is_exact = bool((_spread(residuals) < LIMITS.exact * _spread(outputs)).all())
    is_continuous = split.grid.step[columns] == 0
    if (has_misfit or is_exact) and is_continuous.any() and _twins_agree(theta, x):
        finding = f"{_SAME}, so the posterior may be far too narrow."
        return Repeats((f"{finding} {_DETERMINISTIC}",), True)

    standard = ((inputs - inputs.mean(0)) / inputs.std(0)).nan_to_num(0.0, 0.0, 0.0)
    distances = torch.cdist(standard, standard).fill_diagonal_(torch.inf)
    neighbours = distances.topk(min(LIMITS.neighbours, len(rows) - 1), largest=False).indices
    residuals = ((residuals - residuals.median(0).values) / _spread(residuals)).nan_to_num(0, 0, 0)
    if lag := _find_lag(rows, residuals.clamp(-3, 3), neighbours):
        where = "neighbouring rows" if lag == 1 else f"rows {lag:,} apart"
        return Repeats(
            (f"The simulations' noise repeats in {where}: seeds were reused. {_REMEDY}",), True
        )
    is_smooth = is_continuous & (split.grid.low.isinf() & split.grid.high.isinf())[columns]
    if has_misfit and is_smooth.any() and _is_clumped(residuals[:, is_smooth], neighbours):
        finding = "The simulations' noise repeats a few values, as if many rows shared a few seeds."
        otherwise = "If the model's noise really has such clumps, simulate more."
        return Repeats((f"{finding} {_REMEDY} {otherwise}",), True)
    if has_misfit and is_exact:
        return Repeats((f"The simulations show almost no noise. {_DETERMINISTIC}",))
    return Repeats()


def warn_if_deterministic(theta: Tensor, x: Tensor) -> bool:
    """From the first rows, before the budget is spent. Counts and codes may agree by chance."""
    first = find_twins(theta, x)[1]
    values = x[first].nan_to_num(0.0, 0.0, 0.0).unique()
    if (values != values.round()).sum() < LIMITS.telling_values or not _twins_agree(theta, x):
        return False
    warn(f"{_SAME}. {_DETERMINISTIC}")
    return True


def _spread(values: Tensor) -> Tensor:
    return (values - values.median(0).values).abs().mean(0)


def _twins_agree(theta: Tensor, x: Tensor) -> bool:
    """In an output that other θ do not give too, as they would a point mass."""
    later, first = find_twins(theta, x)
    flat = x.reshape(len(x), -1).nan_to_num()
    if not len(later) or not torch.allclose(flat[later], flat[first], 1e-5, 0):
        return False
    is_alike = (flat == flat[first[0]]).all(1)
    return bool((theta[is_alike] == theta[first[0]]).all())


def _find_lag(rows: Tensor, residuals: Tensor, neighbours: Tensor) -> int:
    """The distance in the table at which residuals are most alike, or 0 if they are not.

    A fault of the regression makes rows with like θ alike too. So each row's partner is compared
    with the partner's nearest neighbour in θ, which shares that fault but not the seed.
    """
    residuals = ((residuals - residuals.mean(0)) / residuals.std(0)).nan_to_num()
    rows, size = rows - rows[0], int(rows[-1] - rows[0]) + 1
    padded = torch.nn.functional.pad(residuals, (1, 0), value=1.0)
    padded = padded.new_zeros(size, padded.shape[1]).index_copy(0, rows, padded)
    sums = torch.fft.irfft(torch.fft.rfft(padded, 2 * size, 0).abs().square(), 2 * size, 0)[1:size]
    scores = sums[:, 1:].sum(1) / sums[:, 0].clamp(min=LIMITS.fewest_pairs).sqrt()
    lag = 1 + int((scores >= 0.8 * scores.max()).int().argmax())  # its multiples do as well
    partners = torch.searchsorted(rows, rows + lag).clamp(max=len(rows) - 1)
    own = (rows[partners] == rows + lag).nonzero()[:, 0]
    if len(own) < LIMITS.fewest_pairs:
        return 0
    nearest, second = neighbours[partners[own], :2].T
    controls = nearest.where(nearest != own, second)
    excess = (residuals[own] * (residuals[partners[own]] - residuals[controls])).mean(1)
    least = max(LIMITS.correlation, LIMITS.errors * float(excess.std()) / len(excess) ** 0.5)
    return lag if excess.mean() > least else 0


def _is_clumped(residuals: Tensor, neighbours: Tensor) -> bool:
    """Whether most rows have a few neighbours with their own residual, and then a wide gap."""
    distances = (residuals[neighbours] - residuals[:, None]).norm(dim=2).sort().values
    distances = distances[:, 1 : 2 * distances.shape[1] // 5]
    has_gap = (distances[:, 1:] > LIMITS.gap * distances[:, :-1]).any(1)
    return bool(has_gap.double().mean() > 0.5)
