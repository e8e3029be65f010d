"""What is known of a value before it is seen, apart from θ: its position, and its past."""

from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from ._arrangement import Arrangement
from ._gaps import Filler
from ._maps import Maps, typical
from ._past import EVERYWHERE, Past, in_parts
from ._settings import SETTINGS

_BOUND = 8.0  # of a value in a product, in typical spreads
_MEAN_MAPS, _SCALE_MAPS = 5, 3
CONSTANT, LOG_NOISE, FORECAST = 0, 1, -1  # the places of some features; the last only with a past


class Features(NamedTuple):
    arrangement: Arrangement
    past: Past | None  # None if the values are independent, given θ
    fixed: Tensor  # (V, S, T): of the position alone
    levels: Tensor  # (V, T, 2, 1): the mean path at the nearest neighbour, and at the value itself
    filler: Filler | None  # None if the filters skip the gaps

    @classmethod
    def of(
        cls,
        arrangement: Arrangement,
        past: Past | None,
        path: Tensor,
        log_noise: Tensor,
        maps: tuple[Maps, Maps],
        filler: Filler | None,
    ) -> "Features":
        """A position is known by its noise, the maps of mean and scale, and the mean path."""
        path = (path - typical(path, arrangement)).float() * arrangement.present
        time = torch.linspace(-1, 1, path.shape[1]).to(path).expand_as(path)
        noise = log_noise - typical(log_noise, arrangement)
        first = torch.stack([torch.ones_like(path), log_noise], 1)
        last = torch.stack([path, path.square(), time, time.square(), noise.square()], 1)
        fixed, before = (
            [first, maps[0].leading(_MEAN_MAPS), maps[1].leading(_SCALE_MAPS), last],
            path,
        )
        if past is not None:
            # A known input shows in the path's filters, and the start in a constant's.
            both = torch.stack([path, arrangement.present.float()], 2)
            filtered = past.linear(both if filler is None else filler(both)).permute(3, 0, 2, 1)
            fixed += [filtered[0, :, :4], filtered[1, :, 1:5]]
            before = filtered[0, :, 0] + filtered[0, :, 1]
            if 1 < len(path) <= SETTINGS.most_linked:
                fixed.append(torch.cat([before, path]).expand(len(path), -1, -1))
        levels = torch.stack([before, path], 2)[..., None]
        return cls(arrangement, past, torch.cat(fixed, 1), levels, filler)

    def __call__(self, values: Tensor) -> Tensor:
        """`(n, V, J, T)` from `(n, V, T)`."""
        if self.past is None:
            return self.fixed.repeat(len(values), 1, 1, 1)
        rows, start = None, 0
        table = (values * self.arrangement.present).permute(1, 2, 0)
        for part in in_parts(table if self.filler is None else self.filler(table)):
            linear = self.past.linear(part)
            forecast = self.past.forecast(linear)
            own = self.join(linear, forecast, self.history(part, forecast, EVERYWHERE), EVERYWHERE)
            if len(own) == len(values):
                return own
            rows = own.new_empty(len(values), *own.shape[1:]) if rows is None else rows
            rows[start : start + len(own)], start = own, start + len(own)
        assert rows is not None
        return rows

    def history(self, values: Tensor, forecast: Tensor, at: slice) -> Tensor:
        """`(3, V, t, n)`: each error's square and root, and how high the value is, however far."""
        assert self.past is not None
        errors = (values - forecast[:, :, 0]) * (-self.past.log_noise[:, at, None]).exp()
        side = _saturate(values + self.levels[:, at, 1])
        each = torch.stack([errors.square() - 1, (errors.abs() + 1e-12).sqrt() - 0.8, side])
        return each * self.arrangement.present[:, at, None]

    def join(self, linear: Tensor, forecast: Tensor, history: Tensor, at: slice) -> Tensor:
        assert self.past is not None
        squares, roots, sides = (self.past.averages(each, at) for each in history)
        volatilities = torch.cat([squares + 1.2, roots[:, :, 1:] + 0.9], 2).clamp(min=0.1).log()
        levels = torch.stack([linear[:, :, 0] + linear[:, :, 1], forecast[:, :, 0]], 2)
        levels = levels + self.levels[:, at]
        bent = [(levels.square() + 0.25).sqrt(), _saturate(levels), sides[:, :, 1:]]
        bent.append(self._products(levels[:, :, 0]))
        linear, *others = (
            each.permute(3, 0, 2, 1) for each in (linear, volatilities, *bent, forecast.flip(2))
        )
        # The regression prefers earlier features, so the likeliest come first.
        fixed = self.fixed[..., at].expand(len(linear), -1, -1, -1)
        first, last = fixed.tensor_split([2 + _MEAN_MAPS], 2)
        return torch.cat([first, linear, *others[:-1], last, others[-1]], 2)

    def _products(self, last: Tensor) -> Tensor:
        """`(V, t, P, n)`: of the variables' last values, such as the encounters of two species."""
        count, last = len(last), last * (1 + last.square() / _BOUND**2).rsqrt()
        if count > SETTINGS.most_linked:
            return torch.stack([last.square(), last**3], 2)
        degrees = (2, 3) if count <= 3 else (2,)
        terms = (each for degree in degrees for each in combinations_with_replacement(last, degree))
        return torch.stack([reduce(torch.mul, each) for each in terms], 1).expand(count, -1, -1, -1)


def _saturate(values: Tensor) -> Tensor:
    return values * (values.square() + 0.1).rsqrt()
