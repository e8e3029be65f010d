"""The distribution of ordered output: the product of each value's, given those before it."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ._basis import Bumps, Polynomials
from ._cells import Cells
from ._features import Features
from ._maps import Maps
from ._network import Network, log_mixture
from ._past import EVERYWHERE
from ._scale import Scale

_VALUES_AT_ONCE = 60_000  # so that the work stays in the processor's cache


class _Prepared(NamedTuple):
    """Outputs, as far as they can be worked out without θ."""

    cells: Cells  # (..., V, T)
    log_slope: Tensor  # (...,)
    features: Tensor  # (..., V, J, T)
    hidden: Tensor  # of the network, if there is one


class SequenceFit(NamedTuple):
    """A value is Gaussian on its scale, or with a network a mixture of Gaussians.

    Its mean is the forecast, plus maps of θ and position, plus the features weighted by θ.
    """

    scale: Scale
    features: Features
    polynomials: Polynomials
    bumps: Bumps
    maps: Maps
    weights: Tensor  # (V, 2, K, J): for the mean and the log scale
    limits: Tensor  # (2, V, 1): of the log scale
    network: Network | None
    latest: list[tuple[Tensor, _Prepared]]  # a sampler asks about the same data again and again

    @property
    def width(self) -> int:
        return self.scale.centre.numel()

    def design(self, inputs: Tensor) -> Tensor:
        bumps = self.bumps(self.polynomials.standardise(inputs))
        return torch.cat([self.polynomials(inputs), bumps], -1)

    def log_prob(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        return self._in_parts(self._log_prob, inputs, outputs)

    def residuals(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """A discrete value gets a random place in its cell."""
        return self._in_parts(self._residuals, inputs, outputs)

    def sample(self, inputs: Tensor) -> Tensor:
        past, arrangement = self.features.past, self.features.arrangement
        gates, shift = self.gates(inputs)
        standard = self.polynomials.standardise(inputs)

        def draw(features: Tensor, at: slice) -> Tensor:
            mean, log_scale = self.gaussian(gates, shift, features, at)
            noise = torch.randn_like(mean)
            if self.network is not None:
                hidden = self.network.hidden(self.network.tame(features))
                log_weights, means, log_scales = self.network.mixture(standard, hidden)
                race = log_weights - torch.empty_like(log_weights).exponential_().log()
                each = means + log_scales.exp() * noise[..., None, :]
                noise = each.gather(-2, race.argmax(-2, keepdim=True))[..., 0, :]
            return self.scale.at(at).inverse((mean + log_scale.exp() * noise).nan_to_num().double())

        if past is None:
            return arrangement.outputs(draw(self.features.fixed[None], EVERYWHERE))
        values = gates.new_zeros(*arrangement.present.shape, len(inputs))
        history = values.repeat(3, 1, 1, 1)
        table = values.double().permute(2, 0, 1)
        filler, present = self.features.filler, arrangement.present.tolist()
        for time, variable in product(range(values.shape[1]), range(len(values))):
            if not present[variable][time]:
                if filler is not None:
                    values[variable, time] = filler.at(values, variable, time)
                continue
            at = slice(time, time + 1)
            linear = past.linear(values, at)
            forecast = past.forecast(linear, at)
            drawn = draw(self.features.join(linear, forecast, history, at), at)
            table[:, variable, time] = drawn[:, variable, 0]
            values[variable, time] = self.scale.at(at).values(drawn)[:, variable, 0]
            latest = self.features.history(values[:, at], forecast, at)
            history[:, variable, time] = latest[:, variable, 0]
        return arrangement.outputs(table)

    def marginal(self, kept: Tensor) -> "SequenceFit | None":
        """The fit of the outputs marked `kept`, if they are independent, or else the first."""
        whole = self.features.arrangement
        present = whole.present & whole.table(kept)
        if self.features.past is not None and (present.T[whole.present.T].int().diff() > 0).any():
            return None
        columns = whole.table(kept.cumsum(0) - 1).clamp(min=0)
        features = self.features._replace(
            arrangement=whole._replace(columns=columns, present=present)
        )
        return self._replace(features=features, latest=[])

    def gates(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The weights `(..., V, 2, J)` of the features, and `(..., V, R)` of the maps."""
        design = self.design(inputs)
        gates = torch.einsum(
            "...k,vhkj->...vhj", design[..., : self.weights.shape[2]], self.weights
        )
        return gates, torch.einsum("...m,vmr->...vr", design, self.maps.weights)

    def gaussian(
        self, gates: Tensor, shift: Tensor, features: Tensor, at: slice = EVERYWHERE
    ) -> tuple[Tensor, Tensor]:
        mean, log_scale = torch.einsum("...vhj,...vjt->...vht", gates, features).unbind(-2)
        mean = mean + torch.einsum("...vr,vrt->...vt", shift, self.maps.maps[..., at])
        return mean, log_scale.clamp(*self.limits)

    def _prepare(self, outputs: Tensor) -> _Prepared:
        arrangement = self.features.arrangement
        table = arrangement.table(outputs)
        cells, log_slope = self.scale.cells(table)
        features = self.features.fixed
        if self.features.past is not None:
            features = self.features(self.scale.values(table).reshape(-1, *table.shape[-2:]))
            features = features.unflatten(0, outputs.shape[:-1])
        hidden = (
            features if self.network is None else self.network.hidden(self.network.tame(features))
        )
        log_slope = log_slope.where(arrangement.present, 0.0).sum((-2, -1))
        return _Prepared(cells, log_slope, features, hidden)

    def _recall(self, outputs: Tensor) -> _Prepared:
        if outputs.requires_grad or torch.is_inference_mode_enabled():
            return self._prepare(outputs)
        for known, data in self.latest:
            if known.device == outputs.device and known.equal(outputs):
                return data
        data = self._prepare(outputs)
        self.latest[:] = [(outputs.clone(), data)]
        return data

    def _log_prob(self, inputs: Tensor, gates: Tensor, shift: Tensor, data: _Prepared) -> Tensor:
        mean, log_scale = self.gaussian(gates, shift, data.features)
        if self.network is None:
            each = data.cells.log_normal(mean, log_scale)
        else:
            mixture = self.network.mixture(self.polynomials.standardise(inputs), data.hidden)
            each = log_mixture(data.cells.standardise(mean, log_scale), *mixture)
            each = each - log_scale if data.cells.half is None else each
        present = self.features.arrangement.present
        each = each if present.all() else each.where(present, 0.0)
        return each.sum((-2, -1)).double() + data.log_slope

    def _residuals(self, inputs: Tensor, gates: Tensor, shift: Tensor, data: _Prepared) -> Tensor:
        cells = data.cells.standardise(*self.gaussian(gates, shift, data.features))
        cells, weights = cells.select((..., None, slice(None))), gates.new_ones(())
        if self.network is not None:
            standard = self.polynomials.standardise(inputs)
            log_weights, means, log_scales = self.network.mixture(standard, data.hidden)
            cells, weights = cells.standardise(means, log_scales), log_weights.exp()
        return self.features.arrangement.outputs(cells.normal_scores(weights))

    def _in_parts(self, function: Callable[..., Tensor], inputs: Tensor, outputs: Tensor) -> Tensor:
        """Split along the longest axis. What is the same in each part is worked out once."""
        shape = torch.broadcast_shapes(inputs.shape[:-1], outputs.shape[:-1])
        inputs, outputs = (
            each.double().reshape(*[1] * (len(shape) + 2 - each.ndim), *each.shape)
            for each in (inputs, outputs)
        )
        sizes = (1, *shape)
        axis = sizes.index(max(sizes))
        stride = max(
            1, _VALUES_AT_ONCE * sizes[axis] // max(1, math.prod(sizes) * outputs.shape[-1])
        )
        of_theta = inputs, *self.gates(inputs)
        data = self._recall(outputs) if outputs.shape[axis] == 1 else None
        results = []
        for start in range(0, sizes[axis], stride):
            at = (*[EVERYWHERE] * axis, slice(start, start + stride))
            own = of_theta if inputs.shape[axis] == 1 else [each[at] for each in of_theta]
            results.append(function(*own, data or self._prepare(outputs[at])))
        return torch.cat(results, axis)[0]
