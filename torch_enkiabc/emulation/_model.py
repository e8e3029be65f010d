"""The whole distribution of the values that the data have: a fit, and what it leaves aside."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._columns import Columns
from ._coordinates import Region
from ._point_masses import PointMasses
from ._race import Entry
from ._split import SHARES, Split
from .families._grid import Grid
from .families._protocol import Family, Fit, Training, width_of
from .families._regression import Regression

_MOST_EXAMPLES = 500
_MARGIN = 1.5  # nats beyond the outermost simulations, before trust begins to fade


class Model(NamedTuple):
    family: Family
    fit: Fit | None  # None if no output varies, or too few simulations succeed
    columns: Columns
    inert: Fit | None  # of those columns, with no inputs
    success: Fit | None  # None if no simulation failed
    region: Region
    rows: Tensor  # the simulations that were fitted
    examples: Tensor  # (n, columns): some of their outputs
    masses: PointMasses | None = None  # the fits and the examples have them moved

    def moved(self, outputs: Tensor) -> Tensor:
        """As the fits take them."""
        return outputs if self.masses is None else self.masses.move(outputs)

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """Of one trial, which is known not to have failed."""
        outputs = self.moved(outputs)
        value = inputs.new_zeros(torch.broadcast_shapes(inputs.shape[:-1], outputs.shape[:-1]))
        if self.fit is not None:
            value = value + self.fit.log_prob(inputs, outputs[..., self.columns.fitted])
        if self.inert is not None:
            inert = outputs[..., self.columns.inert]
            value = value + self.inert.log_prob(inert[..., :0], inert)
        if self.success is not None:
            value = value + self.success.log_prob(inputs, inputs.new_ones(1))
        return value

    def marginal(self, kept: Tensor) -> "Model | None":
        """Of the columns that `kept` marks. None unless the fit can give that without a refit."""
        fitted, inert = self.columns
        # A value that follows from others may not follow from those that are left.
        follows = self.examples.amax(0) > self.examples.amin(0)
        follows = follows.index_fill(0, fitted, False) & kept
        is_whole = (
            bool(kept[fitted[fitted <= follows.nonzero()[-1]]].all()) if follows.any() else True
        )
        if len(inert) or self.success is not None or not (is_whole and kept[fitted].any()):
            return None
        if (fit := getattr(self.fit, "marginal", lambda _: None)(kept[fitted])) is None:
            return None
        columns = Columns((kept.cumsum(0) - 1)[fitted[kept[fitted]]], inert)
        return self._replace(fit=fit, columns=columns, examples=self.examples[:, kept])

    def cost(self, num_trials: int) -> int:
        """About the size of the largest array that `log_prob` makes for one θ."""
        return 200 + num_trials * width_of(self.fit, self.examples.shape[1])

    def distrust(self, inputs: Tensor) -> Tensor:
        """A penalty for inputs beyond the simulations, where a fit only extrapolates."""
        return (-self.region.depth(inputs) - _MARGIN).clamp(min=0).square()

    def sample(self, inputs: Tensor, failing: bool = True) -> Tensor:
        """`(n, columns)`, with NaN for a failure."""
        picks = torch.randint(len(self.examples), (len(inputs),), device=inputs.device)
        outputs, inert = self.examples[picks], self.columns.inert
        if self.fit is not None:
            drawn = self._complete(self.fit.sample(inputs))
            outputs = drawn.index_copy(1, inert, outputs[:, inert])
        if self.masses is not None:
            outputs = self.masses.restore(outputs)
        if self.success is not None and failing:
            outputs = outputs.where(self.success.sample(inputs) > 0, torch.nan)
        return outputs

    def find_impossible(self, outputs: Tensor) -> Tensor:
        """Marks values that should be constant or repeat others, and do not."""
        (fitted, inert), outputs = self.columns, self.moved(outputs)
        is_odd = torch.zeros_like(outputs, dtype=torch.bool)
        if len(fitted) + len(inert) < outputs.shape[1] and (len(fitted) or self.is_constant):
            allowed = self.examples.std(0) + 1e-5 * self.examples.abs().amax(0)
            is_odd = (outputs - self._complete(outputs[:, fitted])).abs() > allowed
        return is_odd.index_fill(1, torch.cat(self.columns), False)

    @property
    def is_constant(self) -> bool:
        return len(self.examples) > 1 and bool((self.examples == self.examples[0]).all())

    def _complete(self, drawn: Tensor) -> Tensor:
        """Each other output follows along a line from the nearest example."""
        known = self.examples[:, self.columns.fitted]
        if known.shape == self.examples.shape:
            return drawn
        if not known.numel():
            return self.examples[:1].expand(len(drawn), -1)
        unit = known.std(0).clamp(min=1e-150)
        nearest = torch.cdist(drawn / unit, known / unit).argmin(1)
        shares = (drawn - known[nearest]) / unit @ torch.linalg.pinv((known - known[0]) / unit)
        outputs = self.examples[nearest] + shares @ (self.examples - self.examples[0])
        return outputs.index_copy(1, self.columns.fitted, drawn)


def build_model(
    split: Split,
    winner: Entry | None,
    fit: Fit | None,
    thorough: bool,
    counts_failures: bool = False,
) -> Model:
    """Around `fit`, which is the winner's or a refit of it.

    If failures are data, θ may lie where every simulation failed, so the region takes those in.
    """
    inputs, columns = split.inputs, split.columns
    rows = torch.cat([split.held_out, split.ranked[: winner and winner.size]])
    inert = None
    if thorough and split.grid is not None and len(columns.inert):
        own = split.outputs[rows[:2000]][:, columns.inert]
        inert = Regression().fit(Training(own[:, :0], own, split.grid.select(columns.inert), False))
    success, tried = fit_success(split, rows, thorough)
    region = Region.of(
        inputs[tried if split.grid is None or counts_failures else rows], 0.003, inputs
    )
    family, examples = (
        winner.family if winner else Regression(),
        split.outputs[rows[:_MOST_EXAMPLES]],
    )
    return Model(family, fit, columns, inert, success, region, rows, examples)


def fit_success(split: Split, rows: Tensor, thorough: bool) -> tuple[Fit | None, Tensor]:
    """The chance that a simulation succeeds, around the fitted `rows`, and the rows used."""
    inputs, depth = split.inputs, split.depth
    # Failures say where the simulator works, so they count as far out as any fitted row.
    tried = (depth.clamp(max=0) + 1e-9 * torch.rand_like(depth)).argsort(descending=True)
    if split.grid is not None:
        tried = tried[depth[tried] >= depth[rows].min().clamp(max=0)]
    tried, success = tried[: 2 * SHARES.most_rows[thorough]], None
    if not split.is_valid[tried].all():
        outcomes = split.is_valid[tried, None].double()
        binary = Grid(*inputs.new_tensor([[1.0], [0.0], [1.0]]))
        success = Regression().fit(Training(inputs[tried], outcomes, binary, thorough))
    return success, tried
