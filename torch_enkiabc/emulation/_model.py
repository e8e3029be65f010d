"""The whole distribution of the values that the data have: a fit, and what it leaves aside."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._columns import Columns
from ._coordinates import Region
from ._learnt import Learnt
from .families._protocol import Family, Fit
from .families._regression import RegressionFit
from .families._series import SeriesFit
from .families._tilt import TiltFit

_MARGIN = 1.5  # nats beyond the outermost simulations, before trust begins to fade


class Model(NamedTuple):
    family: Family
    fit: Fit | None  # None if no output varies, or too few simulations succeed
    columns: Columns
    inert: Fit | None  # of those columns, with no inputs
    learnt: Learnt | None
    success: Fit | None  # None if no simulation failed
    region: Region
    rows: Tensor  # the simulations that were fitted
    examples: Tensor  # (n, columns): some of their outputs

    def encode(self, outputs: Tensor) -> Tensor:
        """What `log_prob` takes, so that the data are summarised once."""
        return outputs if self.learnt is None else self.learnt(outputs)

    def log_prob(self, inputs: Tensor, encoded: Tensor) -> Tensor:
        """Of one trial, which is known not to have failed."""
        value = inputs.new_zeros(torch.broadcast_shapes(inputs.shape[:-1], encoded.shape[:-1]))
        if self.fit is not None:
            value = value + log_prob_of(self.fit, self.columns, inputs, encoded)
        if self.inert is not None:
            inert = encoded[..., self.columns.inert]
            value = value + self.inert.log_prob(inert[..., :0], inert)
        if self.success is not None:
            value = value + self.success.log_prob(inputs, inputs.new_ones(1))
        return value

    def cost(self, num_trials: int) -> int:
        """About the size of the largest array that `log_prob` makes for one θ."""
        fit, width = self.fit, self.examples.shape[1]
        if isinstance(fit, SeriesFit):
            return num_trials * len(fit.steps.layout.table) * 200
        if isinstance(fit, TiltFit):
            return 2000 + num_trials * width
        return 200 + num_trials * width * (1 if isinstance(fit, RegressionFit) else 24)

    def distrust(self, inputs: Tensor) -> Tensor:
        """A penalty for inputs beyond the simulations, where a fit only extrapolates."""
        return (-self.region.depth(inputs) - _MARGIN).clamp(min=0).square()

    def sample(self, inputs: Tensor, failing: bool = True) -> Tensor:
        """`(n, columns)`, with NaN for a failure."""
        picks = torch.randint(len(self.examples), (len(inputs),), device=inputs.device)
        outputs, fitted = self.examples[picks], self.columns.fitted
        if self.fit is not None:
            drawn = self.fit.sample(inputs)
            drawn = drawn[:, fitted] if isinstance(self.fit, SeriesFit) else drawn
            outputs = self._complete(drawn).index_copy(
                1, self.columns.inert, outputs[:, self.columns.inert]
            )
        if self.success is not None and failing:
            outputs = outputs.where(self.success.sample(inputs) > 0, torch.nan)
        return outputs

    def find_impossible(self, encoded: Tensor) -> Tensor:
        """Marks values that should be constant or repeat others, and do not."""
        fitted, inert = self.columns
        is_odd = torch.zeros_like(encoded, dtype=torch.bool)
        if len(fitted) + len(inert) < encoded.shape[1] and (len(fitted) or self.is_constant):
            allowed = self.examples.std(0) + 1e-5 * self.examples.abs().amax(0)
            is_odd = (encoded - self._complete(encoded[:, fitted])).abs() > allowed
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
        slopes = torch.linalg.pinv((known - known[0]) / unit) @ (self.examples - self.examples[0])
        outputs = self.examples[nearest] + (drawn - known[nearest]) / unit @ slopes
        return outputs.index_copy(1, self.columns.fitted, drawn)


def log_prob_of(fit: Fit, columns: Columns, inputs: Tensor, outputs: Tensor) -> Tensor:
    """A series takes whole paths, and any other fit only the columns that need one."""
    whole = isinstance(fit, SeriesFit)
    return fit.log_prob(inputs, outputs if whole else outputs[..., columns.fitted])
