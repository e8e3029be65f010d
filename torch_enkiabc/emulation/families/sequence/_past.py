"""What the earlier values say of the next, whatever θ is: filters, a forecast and volatilities.

A Kalman filter's forecast is a linear filter of the past, with weights that depend on θ. So a bank
of filters is run along each simulation once, and a fit learns only how θ weighs them.

Tables here are `(V, T, n)`, since gathering neighbours is then a copy of whole rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._arrangement import Arrangement
from ._basis import whitener
from ._maps import log_spread, typical
from ._settings import SETTINGS

_SHARED = 6  # of a variable's filters, which the other variables see
_LOCAL_RANK = 6
_ROWS_FOR_FILTER = 100_000
_ROWS_AT_ONCE = 30_000
_SIGNIFICANT = 4.5
_BARS = (0.0, 2.0, 5.0, 10.0, 20.0, 40.0)  # of a χ², above its mean
EVERYWHERE = slice(None)


class Past(NamedTuple):
    arrangement: Arrangement
    filters: Tensor  # (V, F, L). The first is the best linear forecast from a variable's own past
    links: Tensor  # (V, C, V × (_SHARED + 1)): what each variable sees of the others
    forecasts: Tensor  # (V, T, E, F + C): the forecast at a typical θ, and its local parts
    log_noise: Tensor  # (V, T): of that forecast's errors

    @classmethod
    def of(cls, residuals: Tensor, arrangement: Arrangement) -> "Past":
        """From `(V, T, n)`: the simulations less their mean given θ, each on a like scale."""
        empty = residuals.new_zeros(len(residuals), 0, len(residuals) * (_SHARED + 1))
        past = cls(arrangement, _filters(residuals, arrangement), empty, empty, empty)
        # Where the level wanders, its size says little of the size of a forecast's errors.
        first = past._replace(filters=past.filters[:, :1])
        errors = torch.cat([each - first.linear(each)[:, :, 0] for each in in_parts(residuals)], 2)
        errors = errors * arrangement.present[..., None]
        residuals = residuals / relative_sizes(errors.permute(2, 0, 1))
        past = past._replace(filters=_filters(residuals, arrangement))
        past = past._replace(links=_links(past, residuals))
        forecasts, log_noise = _forecasts(past, residuals)
        return past._replace(forecasts=forecasts, log_noise=log_noise)

    def linear(self, values: Tensor, at: slice = EVERYWHERE) -> Tensor:
        """`(V, t, F + C, n)`: each variable's own filters, and then those of the others."""
        own = self._filter(self.filters, values, at)
        if not self.links.shape[1]:
            return own
        others = torch.einsum("vcu,utn->vtcn", self.links, self.shared(own, values, at))
        return torch.cat([own, others], 2)

    def shared(self, own: Tensor, values: Tensor, at: slice = EVERYWHERE) -> Tensor:
        """Each variable's first filters, and the surprise in its present value."""
        surprise = (values[:, at] - own[:, :, 0]) * self.arrangement.present[:, at, None]
        return (
            torch.cat([own[:, :, :_SHARED], surprise[:, :, None]], 2).transpose(1, 2).flatten(0, 1)
        )

    def forecast(self, linear: Tensor, at: slice = EVERYWHERE) -> Tensor:
        return self.forecasts[:, at] @ linear

    def averages(self, values: Tensor, at: slice) -> Tensor:
        """`(V, t, P, n)`: over the nearest values, and over ever more."""
        return self._filter(self.arrangement.pools.T, values, at)

    def _filter(self, filters: Tensor, values: Tensor, at: slice) -> Tensor:
        windows = _windows(values, self.arrangement.neighbours[:, at, : filters.shape[-1]])
        return filters.unsqueeze(-3) @ windows


def has_memory(residuals: Tensor, arrangement: Arrangement) -> bool:
    """Whether values or their sizes follow those of a neighbour, in all simulations or in some."""
    if len(residuals) > 1:
        return True
    few = residuals[..., : max(30, _ROWS_FOR_FILTER // (2 * residuals.shape[1]))]
    few = few / (few.square().mean(2, keepdim=True).sqrt() + 1e-20)
    both = torch.stack([few, few.abs() - few.abs().mean(2, keepdim=True)]).clamp(-4, 4)
    both[1] -= both[1].mean(1, keepdim=True)
    both /= both.square().mean(2, keepdim=True).sqrt() + 1e-20
    pairs = (arrangement.neighbours[0] < few.shape[1]).sum(0).clamp(min=1)[:, None]
    n = few.shape[2]
    for kind, source in enumerate(both):
        windows = _windows(source, arrangement.neighbours)[0]
        for other, target in enumerate(both[:, 0]):
            centring = (kind == other == 1) / few.shape[1]
            scores = ((windows * target[:, None]).sum(0) + pairs * centring) / pairs.sqrt()
            means, spreads = scores.mean(1) * n**0.5, scores.square().mean(1)
            faint = (means.square().mean() - 1) * (len(means) / 2) ** 0.5
            varying = (spreads.max() ** (1 / 3) - 1) * (4.5 * n) ** 0.5
            if max(means.abs().max(), faint, varying) > _SIGNIFICANT:
                return True
    return False


def relative_sizes(table: Tensor) -> Tensor:
    """Of each simulation `(n, ...)`, beside the median one."""
    sizes = table.flatten(1).norm(dim=1) + 1e-10
    return (sizes / sizes.median()).clamp(min=0.3)


def in_parts(table: Tensor) -> tuple[Tensor, ...]:
    """Some simulations at a time, so that their windows stay small."""
    return table.split(max(8, _ROWS_AT_ONCE // table[..., 0].numel()), -1)


def _windows(values: Tensor, neighbours: Tensor) -> Tensor:
    rows, at = values.flatten(0, 1), neighbours.flatten()
    if len(at) < len(rows):  # as when drawing one value, where a copy of all would be the main cost
        windows = rows.index_select(0, at.clamp(max=len(rows) - 1)) * (at < len(rows))[:, None]
    else:
        windows = pad(rows, (0, 0, 0, 1)).index_select(0, at)
    return windows.unflatten(0, neighbours.shape)


def _filters(residuals: Tensor, arrangement: Arrangement) -> Tensor:
    """The fixed filters, and a long autoregression, which finds cycles and seasons."""
    few = residuals[..., : max(4, _ROWS_FOR_FILTER // residuals[..., 0].numel())]
    windows = _windows(few, arrangement.neighbours) * arrangement.present[..., None, None]
    windows = windows.transpose(1, 2).flatten(2)
    whitening = whitener(windows @ windows.mT)
    slopes = whitening @ (windows @ few.flatten(1)[..., None]).double()
    left = (few * arrangement.present[..., None]).square().sum((1, 2))[:, None, None]
    left = left - slopes.square().sum(1, keepdim=True)
    noise = left.abs() / (arrangement.present.sum(1)[:, None, None] * few.shape[2])
    best = (whitening.mT @ (slopes * (slopes.square() > 8 * noise))).float().mT
    others = arrangement.filters.T.expand(len(best), -1, -1)
    if len(arrangement.shape) == 1:
        # As θ moves, the best filter changes by delayed copies of itself, and of its square.
        size = best.shape[2]
        square = torch.fft.irfft(torch.fft.rfft(best, 2 * size).square())[..., :size]
        shifts = (best, 1), (best, -1), (square, 1), (square, 0), (square, 2)
        others = torch.cat([others, *(pad(each, (lag, -lag)) for each, lag in shifts)], 1)
    # Where the level wanders, this leaves differences, which single precision can tell apart.
    return torch.cat([best, others - others.sum(2, keepdim=True) * best], 1)


def _links(past: Past, residuals: Tensor) -> Tensor:
    count, size = len(residuals), _SHARED + 1
    variable = torch.arange(count, device=residuals.device)
    kind = torch.arange(size, device=residuals.device).repeat(count)
    source = variable.repeat_interleave(size)
    is_seen = (source < variable[:, None]) | ((source != variable[:, None]) & (kind < _SHARED))
    if count <= SETTINGS.most_linked:
        order = kind.roll(-1).argsort(stable=True)
        rows = [is_seen[at].float().diag()[order[source[order] != at]] for at in range(count)]
        return torch.stack(rows)
    few = residuals[..., : max(4, 2 * _ROWS_FOR_FILTER // residuals[..., 0].numel())]
    shared = past.shared(past.linear(few), few).flatten(1)
    gram, slopes = shared @ shared.T, []
    for at, seen in enumerate(is_seen):
        usable = seen | ((source == at) & (kind < _SHARED))
        whitening = whitener(gram * usable * usable[:, None])
        slopes.append(whitening.T @ whitening @ (gram[at * size + _SHARED] * usable).double())
    by_kind = kind == kind[:size].roll(1)[:, None]
    weighted = torch.stack(slopes).float()[:, None] * by_kind
    plain = (by_kind[[0, 2]] / count).expand(count, -1, -1)
    return torch.cat([weighted, plain], 1) * is_seen[:, None]


def _forecasts(past: Past, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """One regression for all positions, and the few ways in which some positions differ from it.

    Those cover the start of a series, the edge of a field, gaps and uneven times, which are thus
    read from the simulations and need not be declared.
    """
    arrangement, present = past.arrangement, past.arrangement.present[..., None, None]
    moments = residuals.new_zeros(())
    for part in in_parts(residuals):
        linear = past.linear(part)
        rows = torch.cat([linear, (part - linear[:, :, 0])[:, :, None]], 2) * present
        moments = moments + rows @ rows.mT
    gram, pull = moments[..., :-1, :-1], moments[..., :-1, -1:]
    whitening = whitener(gram.mean(1, keepdim=True)).float()
    pooled = whitening.mT @ (whitening @ pull.mean(1, keepdim=True))
    left = moments[..., -1:, -1:] - pooled.mT @ (2 * pull - gram @ pooled)
    noise = left.clamp(min=1e-10) / residuals.shape[2]
    pull = whitening @ (pull - gram @ pooled) / noise.sqrt()
    gram = whitening @ gram @ whitening.mT

    rank = min(_LOCAL_RANK, gram.shape[-1])
    energy, axes = torch.linalg.eigh((pull @ pull.mT).sum(1, keepdim=True).double())
    edge = (present.sum(1).sqrt() + gram.shape[-1] ** 0.5) ** 2
    axes = (axes * (energy > 1.3 * edge)[:, :, None]).flip(-1)[..., :rank].float()
    ridge = 0.02 * torch.eye(rank).to(gram)
    local = whitener(axes.mT @ gram @ axes + ridge).float()
    scores = local @ (axes.mT @ pull)
    gain = _shrinkage(scores.square().sum(2, keepdim=True), axes.square().sum((2, 3), keepdim=True))
    parts = (local.mT @ scores * gain * noise.sqrt()) * (axes.mT @ whitening)

    own = torch.eye(gram.shape[-1]).to(gram)
    best = own[0] + pooled.mT + parts.sum(2, keepdim=True)
    errors = [part - (best @ past.linear(part))[:, :, 0] for part in in_parts(residuals)]
    log_noise = log_spread(torch.cat(errors, 2).permute(2, 0, 1), arrangement)
    # A longer wait shows as more noise, and changes how θ acts.
    wait = (log_noise - typical(log_noise, arrangement)).clamp(-2, 2)[..., None, None]
    scaled = [wait * best, wait * own[1], wait.square() * best]
    return torch.cat([best, parts[:, :, :3], *scaled], 2), log_noise


def _shrinkage(sizes: Tensor, freedom: Tensor) -> Tensor:
    """What to keep of each position's departure, whose squared size is χ² by chance alone.

    Stein's estimate of the risk sets the bar: low if many positions depart, and high if few do.
    """
    bars = freedom + sizes.new_tensor(_BARS).view(-1, 1, 1, 1, 1)
    lost = (bars / (sizes + 1e-20)).square().clamp(max=1)
    risks = lost.square() * sizes + 2 * (freedom * (1 - lost) + 4 * lost * (lost < 1))
    best = risks.sum(2, keepdim=True).argmin(0, keepdim=True)
    return 1 - lost.gather(0, best.expand_as(lost[:1]))[0]
