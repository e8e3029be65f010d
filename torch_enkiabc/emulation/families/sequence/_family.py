"""The family of fits for series, spectra, images and fields."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._grid import Grid
from .._protocol import Training
from ._arrangement import Arrangement, as_field, as_series, has_gaps, is_field, is_series
from ._basis import Bumps, Polynomials
from ._cells import Cells
from ._features import CONSTANT, FORECAST, LOG_NOISE, Features
from ._fit import SequenceFit
from ._gaps import Filler
from ._maps import Projection, log_spread, smooth, typical
from ._network import fit_network, log_mixture
from ._past import EVERYWHERE, Past, has_memory, in_parts, relative_sizes
from ._pooled import fit_pooled
from ._scale import Scale, choose_scale
from ._settings import SETTINGS

_BUMP_RIDGE = 0.2
_FEWEST_SIMULATIONS = 20


@dataclass(frozen=True)
class Sequence:
    """Each value, given θ, its position and the values before it.

    Attributes:
        is_field: Whether neighbours lie along all axes. Otherwise the longer axis is time, and the
            other holds the variables.
        has_network: Whether a network adds what is not linear, or not Gaussian.
        fills_gaps: Whether missing values are filled by forecasts. Otherwise they are skipped.
    """

    is_field: bool = False
    has_network: bool = False
    fills_gaps: bool = False
    is_thread_safe = True

    @property
    def name(self) -> str:
        method = "a network" if self.has_network else "a regression"
        context = "its neighbours" if self.is_field else "the values before it"
        return f"{method} of each value on theta, its position and {context}"

    def cost(self, training: Training) -> float:
        return 12.0 if self.has_network else 8.0

    def variants(self, training: Training) -> list["Sequence"]:
        if self.has_network:
            return []
        may_fill = self == Sequence() and training.layout is not None and has_gaps(training.layout)
        return [replace(self, has_network=True), *[Sequence(fills_gaps=True)] * may_fill]

    def fit(self, training: Training) -> SequenceFit | None:
        layout, suits = training.layout, is_field if self.is_field else is_series
        if layout is None or not suits(layout) or len(training.inputs) < _FEWEST_SIMULATIONS:
            return None
        if (key := replace(self, has_network=False)) not in training.memo:
            own = as_field(layout) if self.is_field else as_series(layout, self.fills_gaps)
            training.memo[key] = _regress(training, own.to(training.inputs.device), self.fills_gaps)
        if training.memo[key] is None:
            return None
        fit, rows = training.memo[key]
        return _with_network(fit, rows, training) if self.has_network else fit


def _regress(
    training: Training, arrangement: Arrangement, fills_gaps: bool
) -> tuple[SequenceFit, Tensor] | None:
    """Also which simulations were pooled. The maps, which cost less, may have had more."""
    generator, present = training.generator("sequence"), arrangement.present
    order = torch.randperm(len(training.inputs), generator=generator, device="cpu")
    order = order[: max(1000, SETTINGS.most_values // present.numel())].to(present.device)
    if training.observed is not None:
        order = order[~_is_stray(training.inputs[order])]
    rows, limit = (SETTINGS.most_rows[training.thorough], SETTINGS.row_limit)
    fewest = min(SETTINGS.fewest_simulations[training.thorough], limit // present.numel())
    pooled = order[: max(rows // present.numel(), fewest)]
    inputs, table = training.inputs[order], arrangement.table(training.outputs)[order]
    polynomials = Polynomials.of(inputs)
    basis, degrees = polynomials(inputs), polynomials.degrees
    grid = Grid(*(arrangement.table(field) for field in training.grid))
    scale = choose_scale(table, grid, arrangement, basis[:, degrees < 2], generator)
    scale, values, weights = _centre(scale, table, arrangement)
    cells = scale.cells(table[: len(pooled)])[0]
    del table

    bumps = _find_bumps(polynomials.standardise(inputs), basis, values, weights, arrangement)
    design = torch.cat([basis, bumps(polynomials.standardise(inputs))], 1)
    ridge = _BUMP_RIDGE * (torch.arange(design.shape[1], device=basis.device) >= basis.shape[1])
    projection = Projection.of(design, weights, ridge)
    filler = None
    if fills_gaps:
        if (filler := Filler.of(values.permute(1, 2, 0), present)) is None:
            return None
        values = filler(values.permute(1, 2, 0)).permute(2, 0, 1).contiguous()
    past, errors = _forecast(values, projection, len(pooled), arrangement)
    if fills_gaps and past is None:
        return None

    # The noise is taken as a factor for each position times a smooth one of θ, to begin with.
    noise = projection.split(errors)[1] / weights[:, None, None]
    log_noise = log_spread(noise / relative_sizes(noise)[:, None, None], arrangement)
    sizes = _sizes(noise / log_noise.exp(), present)
    log_size = basis.T @ sizes.log() / len(basis) * (degrees < 3)
    expected = (basis @ log_size).exp()
    weights = expected.median() / expected.maximum(sizes / 2).clamp(min=expected.median() / 5)
    maps = Projection.of(design, weights, ridge).maps(errors, arrangement)
    shift = maps(design)
    noise = (errors - shift) / (log_noise.exp() * expected[:, None, None])
    log_size[0] += _sizes(noise, present).median().log()
    noise = noise.abs_().add_(0.3).log_()
    plain = Projection.of(design, torch.ones_like(weights), ridge)
    scale_maps = plain.maps(noise - noise.mean(0), arrangement)
    features = Features.of(arrangement, past, scale.centre, log_noise, (maps, scale_maps), filler)
    del noise, errors

    own = slice(len(pooled))
    problem = values[own], cells, shift[own], basis[own], degrees, log_size
    gates, limits = _weigh(features, *problem, SETTINGS.newton_steps[training.thorough])
    return SequenceFit(scale, features, polynomials, bumps, maps, gates, limits, None, []), pooled


def _is_stray(inputs: Tensor) -> Tensor:
    """Lone simulations far from the rest, left from early rounds. They would bend the fit most.

    A second mode is not lone, and stays.
    """
    low, high = inputs.quantile(inputs.new_tensor([0.25, 0.75]), 0)
    standard = ((inputs - low) / (0.74 * (high - low)).where(high > low, torch.inf)).float()
    gaps = torch.cdist(standard, standard[:1000]).kthvalue(6, 1).values
    return gaps > (SETTINGS.stray[0] * gaps.median()).clamp(min=SETTINGS.stray[1])


def _centre(scale: Scale, table: Tensor, arrangement: Arrangement) -> tuple[Scale, Tensor, Tensor]:
    """The scale about the mean path; the values on it; and small weights for wild simulations."""
    values = scale.values(table) * arrangement.present
    weights = (3 / relative_sizes(values - values[:100].median(0).values)).clamp(max=1)
    shares = weights.square() / weights.square().sum()
    mean = torch.einsum("n,nvt->vt", shares, values)
    errors = torch.einsum("n,nvt->vt", shares.square(), (values - mean).square()).sqrt()
    error = typical(errors, arrangement).clamp(min=1e-9)
    smoothed = smooth((mean / error)[:, None], arrangement)[:, 0] * error
    scale = scale._replace(
        centre=scale.centre + smoothed.clamp(mean - 3 * errors, mean + 3 * errors)
    )
    return scale, scale.values(table) * arrangement.present, weights


def _find_bumps(
    standard: Tensor, basis: Tensor, values: Tensor, weights: Tensor, arrangement: Arrangement
) -> Bumps:
    projection = Projection.of(basis, weights, basis.new_zeros(basis.shape[1]))
    left = projection.split(values)[1]
    left /= log_spread(left, arrangement).exp()
    return Bumps.of(standard, left.flatten(1), projection.basis)


def _forecast(
    values: Tensor, projection: Projection, count: int, arrangement: Arrangement
) -> tuple[Past | None, Tensor]:
    """Also the errors of the forecast, which is fitted to what θ leaves unexplained."""
    noise = projection.split(values)[1][: max(count, 300)]
    noise = (noise / relative_sizes(noise)[:, None, None]).permute(1, 2, 0).contiguous()
    if not has_memory(noise, arrangement):
        return None, values
    past, parts = Past.of(noise, arrangement), in_parts(values.permute(1, 2, 0))
    errors = torch.cat([each - past.forecast(past.linear(each))[:, :, 0] for each in parts], 2)
    return past, errors.permute(2, 0, 1).contiguous() * arrangement.present


def _weigh(
    features: Features,
    values: Tensor,
    cells: Cells,
    shift: Tensor,
    basis: Tensor,
    degrees: Tensor,
    log_size: Tensor,
    num_steps: int,
) -> tuple[Tensor, Tensor]:
    """The pooled regression of each variable, from the forecast on; and its range of log scales."""
    rows, limits = features(values), []
    gates = basis.new_zeros(rows.shape[1], 2, basis.shape[1], rows.shape[2])
    gates[:, 0, 0, FORECAST] = float(features.past is not None)
    gates[:, 1, 0, LOG_NOISE] = 1.0
    gates[:, 1, :, CONSTANT] = log_size
    for at, present in enumerate(features.arrangement.present):
        seen = EVERYWHERE if present.all() else present
        own = rows[:, at][..., seen]
        start = (basis @ gates[at]).transpose(0, 1) @ own
        start[:, 0] += shift[:, at, seen]
        own_cells = cells.select((EVERYWHERE, at, seen))
        change, heads = fit_pooled(own, basis, degrees, own_cells, start, num_steps)
        gates[at] += change
        limits.append(torch.stack([heads[:, 1].min() - 0.5, heads[:, 1].max() + 1]))
    return gates, torch.stack(limits, 1)[..., None]


def _with_network(fit: SequenceFit, pooled: Tensor, training: Training) -> SequenceFit | None:
    arrangement, inputs = fit.features.arrangement, training.inputs[pooled]
    table = arrangement.table(training.outputs[pooled])
    rows = fit.features(fit.scale.values(table))
    cells = fit.scale.cells(table)[0].standardise(*fit.gaussian(*fit.gates(inputs), rows))
    steps, generator = SETTINGS.adam_steps[training.thorough], training.generator("network")
    if training.thorough:
        steps = round(steps * min(max(len(pooled) / SETTINGS.ample, 1) ** 0.4, 2.5))
    standard = fit.polynomials.standardise(inputs)
    with torch.enable_grad():
        network, rows = fit_network(standard, rows, cells, arrangement.present, steps, generator)
    own = slice(max(20, SETTINGS.most_rows[0] // arrangement.present.numel()))
    mixture = network.mixture(standard[own], network.hidden(rows[own]))
    cells, zero = cells.select(own), rows.new_zeros(())
    gains = (log_mixture(cells, *mixture) - cells.log_normal(zero, zero))[:, arrangement.present]
    if gains.mean() < SETTINGS.least_gain[0] and gains.sum(1).mean() < SETTINGS.least_gain[1]:
        return None  # it would slow the draws, and not move them
    return fit._replace(network=network, latest=[])


def _sizes(table: Tensor, present: Tensor) -> Tensor:
    """The root mean square of each simulation."""
    return ((table.square() * present).sum((1, 2)) / present.sum() + 1e-12).sqrt()
