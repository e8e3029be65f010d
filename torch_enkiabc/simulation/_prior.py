"""Users' priors as one flat vector of parameters, with a map from unconstrained space."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    ComposeTransform,
    Independent,
    Transform,
    TransformedDistribution,
    constraints,
)

from .._runtime._checks import is_finite, require_float64
from .._runtime._random import seeded_everywhere
from ._angles import Angle, OnCircles, find_angles
from ._scipy import SciPyDistribution, is_scipy
from ._supports import onto

_NUM_TRIAL_DRAWS = 200
_NUM_EDGE_DRAWS = 4000


class _Block:
    """One distribution. Its batch dimensions count as independent parameters."""

    circles: Sequence[Angle] = ()  # among the values of `base`; earlier releases pickled none

    def __init__(self, distribution: Any, label: str) -> None:
        self.distribution = distribution
        self.base, self.outer = _peel(distribution)
        self.support = _support(self.base)
        if _is_discrete(self.support):
            raise _discrete_error(label)
        draws = self.base.sample((_NUM_TRIAL_DRAWS,))
        if not isinstance(draws, Tensor):
            raise TypeError(f"{label}.sample must return a tensor, not {type(draws).__name__}.")
        require_float64(draws.device, label)
        if len(draws.unique()) < _NUM_TRIAL_DRAWS / 4 and (draws == draws.round()).all():
            raise _discrete_error(label)
        self.dtype, self.device = draws.dtype, draws.device
        if _declared_support(self.base) is None:
            _require_honest_density(self.base, label)
        self._typical = draws[0]
        self.shape = self.outer(draws).shape[1:]
        is_rounded = getattr(self.base, "is_rounded", False)  # 360 whole numbers are no angle
        self.use_circles([] if is_rounded else find_angles(self.base, self.support, draws))
        _, log_density = self.locate(self.inner.inv(draws.double()).reshape(len(draws), -1))
        if log_density.isfinite().double().mean() < 0.9:
            raise ValueError(
                f"{label} gives its own draws no finite density. Check its parameters and its "
                "support, and use float64 if its draws round to the edge of the support."
            )

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A transform keeps its inverse in a form that differs between releases of torch.
        vars(self).update(state)
        self.outer = ComposeTransform(self.outer.parts)
        self.use_circles(self.circles)

    def use_circles(self, circles: Sequence[Angle]) -> None:
        self.circles, plain = circles, onto(self.support)
        self.inner: Any = OnCircles(plain, list(circles), self._typical) if circles else plain
        self.unconstrained_shape = self.inner.inv(self._typical[None]).shape[1:]

    @property
    def angles(self) -> list[Angle]:
        """Among the values of θ. A shift or a scale, as to degrees, keeps an angle one."""
        if not all(isinstance(part, AffineTransform) for part in self.outer.parts):
            return []
        angles = []
        for angle in self.circles:
            ends = (torch.full_like(self._typical, angle.low + k * angle.period) for k in (0, 1))
            low, high = sorted(float(self.outer(end).flatten()[angle.column]) for end in ends)
            angles.append(angle._replace(low=low, period=high - low) if self.outer.parts else angle)
        return angles

    def locate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """θ `(n, size)` and the log density of z `(n, unconstrained size)`."""
        n = z.shape[0]
        z = _shaped(z, (n, *self.unconstrained_shape))
        exact = self.inner(z)
        value = exact.to(self.dtype)
        theta = _shaped(
            self.outer(exact).to(self.dtype) if self.outer.parts else value, (n, self.shape.numel())
        )
        log_density = self._base_log_prob(value) + _total(
            self.inner.log_abs_det_jacobian(z, exact), n, torch.float64
        )
        if z.is_cpu and is_finite(log_density) and is_finite(theta):
            return theta, log_density
        # Rounding can put θ on a pole of the density, or overflow it.
        usable = log_density.isfinite() & theta.isfinite().all(1)
        return theta, log_density.where(usable, -math.inf)

    def unconstrain(self, theta: Tensor) -> Tensor:
        value = self.outer.inv(theta.double().reshape(len(theta), *self.shape))
        return self.inner.inv(value).reshape(len(theta), -1)

    def log_prob(self, theta: Tensor) -> Tensor:
        theta = theta.to(self.dtype).reshape(len(theta), *self.shape)
        value = self.outer.inv(theta)
        log_jacobian = _total(self.outer.log_abs_det_jacobian(value, theta), len(theta))
        return (self._base_log_prob(value) - log_jacobian).nan_to_num(-math.inf, None, -math.inf)

    def _base_log_prob(self, value: Tensor) -> Tensor:
        n, inside = value.shape[0], self.support.check(value)
        if inside.all():
            return _total(self.base.log_prob(value), n).double()
        inside = inside.reshape(n, -1).all(1)
        # torch raises for a value outside the support.
        value = value.where(inside.reshape(-1, *[1] * (value.ndim - 1)), self._typical)
        return _total(self.base.log_prob(value), n).double().where(inside, -math.inf)


class Prior:
    """Independent blocks side by side. θ is `(..., size)`; z is `(..., unconstrained_size)`.

    Example:
        >>> prior = as_prior(torch.distributions.Exponential(1.0))
        >>> theta, log_density = prior.locate(torch.zeros(1, 1).double())
        >>> theta.tolist(), log_density.tolist()
        ([[1.0]], [-1.0])
    """

    def __init__(self, blocks: list[_Block], names: tuple[str, ...] | None) -> None:
        self._blocks = blocks
        self._sizes = [block.shape.numel() for block in blocks]
        self.size = sum(self._sizes)
        self._measure_unconstrained()
        self.names = names or tuple(f"theta[{index}]" for index in range(self.size))
        self.dtype = max((block.dtype for block in blocks), key=lambda dtype: dtype.itemsize)
        self.device = blocks[0].device
        if any(block.device != self.device for block in blocks):
            raise ValueError("The parts of prior are on different devices. Put them on one.")

    def _measure_unconstrained(self) -> None:
        self._unconstrained_sizes = [block.unconstrained_shape.numel() for block in self._blocks]
        self.unconstrained_size = sum(self._unconstrained_sizes)

    @property
    def angles(self) -> tuple[Angle, ...]:
        """The parameters whose prior is periodic, as von Mises's is, or spans 2π or 360."""
        starts = itertools.accumulate(self._sizes, initial=0)
        return tuple(
            angle._replace(column=start + angle.column)
            for block, start in zip(self._blocks, starts, strict=False)
            for angle in block.angles
        )

    def straighten_angles(self) -> None:
        """Give each angle one coordinate of z, as checkpoints before format 3 have it."""
        self._blocks = [copy.copy(block) for block in self._blocks]
        for block in self._blocks:
            block.use_circles(())
        self._measure_unconstrained()

    def sample(self, num_draws: int) -> Tensor:
        """θ `(num_draws, size)`, under a seed drawn from torch's global generator."""
        with seeded_everywhere(None, self.device):
            draws = [block.distribution.sample((num_draws,)) for block in self._blocks]
        return torch.cat([part.reshape(num_draws, -1).to(self.dtype) for part in draws], 1)

    def log_prob(self, theta: Tensor) -> Tensor:
        """The log density of θ, in float64; `-inf` outside the support."""
        parts = [block.log_prob(part) for block, part in self._split(theta, self._sizes)]
        return torch.stack(parts).sum(0).reshape(theta.shape[:-1])

    def locate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """θ in the prior's dtype, and the log density of z, which includes the Jacobian."""
        parts = [block.locate(part) for block, part in self._split(z, self._unconstrained_sizes)]
        theta = torch.cat([theta for theta, _ in parts], 1)  # promotes, and never aliases z
        log_density = sum((density for _, density in parts[1:]), parts[0][1])
        return theta.reshape(*z.shape[:-1], -1), log_density.reshape(z.shape[:-1])

    def constrain(self, z: Tensor) -> Tensor:
        return self.locate(z)[0]

    def unconstrain(self, theta: Tensor) -> Tensor:
        """z in float64."""
        parts = [block.unconstrain(part) for block, part in self._split(theta, self._sizes)]
        return torch.cat(parts, 1).reshape(*theta.shape[:-1], -1)

    def _split(self, values: Tensor, sizes: list[int]) -> Iterator[tuple[_Block, Tensor]]:
        rows = values.reshape(-1, values.shape[-1])
        is_whole = sizes == [rows.shape[1]]
        return zip(self._blocks, [rows] if is_whole else rows.split(sizes, 1), strict=True)


def as_prior(prior: Any) -> Prior:
    """Read a torch, Pyro, sbi or SciPy distribution, or a list or name-keyed dict of them.

    Example:
        >>> normal = torch.distributions.Normal
        >>> as_prior({"mu": normal(0.0, 1.0), "w": normal(torch.zeros(2), 1.0)}).names
        ('mu', 'w[0]', 'w[1]')
    """
    if isinstance(prior, Prior):
        return prior
    with seeded_everywhere(0):
        if not isinstance(prior, Mapping):
            return Prior(_blocks(prior, "prior"), None)
        blocks, names = [], []
        for name, part in (prior or {"": []}).items():
            own = _blocks(part, f"prior[{name!r}]" if prior else "prior")
            shape = own[0].shape if len(own) == 1 else (sum(one.shape.numel() for one in own),)
            blocks += own
            names += _element_names(str(name), tuple(shape))
        return Prior(blocks, tuple(names))


def _element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    if math.prod(shape) == 1:
        return [name]
    indices = itertools.product(*map(range, shape))
    return [f"{name}[{','.join(map(str, index))}]" for index in indices]


def _blocks(prior: Any, label: str) -> list[_Block]:
    kind = type(prior).__name__
    if kind == "MultipleIndependent":  # sbi's; by name, so that sbi need not be imported
        return _blocks(prior.dists, label)
    if kind in ("PytorchReturnTypeWrapper", "OneDimPriorWrapper"):
        return _blocks(prior.prior, label)
    if isinstance(prior, list | tuple):
        if not prior:
            raise ValueError(f"{label} is empty. Give a distribution for each parameter.")
        if all(isinstance(part, int | float) for part in prior):
            raise TypeError(
                f"{label} must be a torch or SciPy distribution, not numbers. For a range, write "
                "torch.distributions.Uniform(low, high)."
            )
        return [block for at, part in enumerate(prior) for block in _blocks(part, f"{label}[{at}]")]
    if is_scipy(prior):
        prior = SciPyDistribution(prior)
    if isinstance(prior, type) or not (hasattr(prior, "sample") and hasattr(prior, "log_prob")):
        raise TypeError(
            f"{label} must be a torch, Pyro, sbi or frozen SciPy distribution, or a list or "
            f"dict of them, not {kind}."
        )
    return [_Block(prior, label)]


def _peel(distribution: Any) -> tuple[Any, ComposeTransform]:
    """Split off transforms: torch reports their range as the support, whatever the base's is."""
    transforms: list[Transform] = []
    while isinstance(distribution, Independent) or _is_plain_transform(distribution):
        transforms = [*getattr(distribution, "transforms", []), *transforms]
        distribution = distribution.base_dist
    return distribution, ComposeTransform(transforms)


def _is_plain_transform(distribution: Any) -> bool:
    return (
        isinstance(distribution, TransformedDistribution)
        and type(distribution).support is TransformedDistribution.support
        and type(distribution).log_prob is TransformedDistribution.log_prob
        and all(transform.bijective for transform in distribution.transforms)
    )


def _require_honest_density(distribution: Any, label: str) -> None:
    """Without a support, log_prob must itself fall away wherever the draws do not go."""
    many = distribution.sample((_NUM_EDGE_DRAWS,))
    flat = many.reshape(len(many), -1)

    def density(point: Tensor) -> float:
        return float(
            _total(distribution.log_prob(point.expand(2, -1).reshape(2, *many.shape[1:])), 2)[0]
        )

    for column, values in enumerate(flat.T):
        step = 0.2 * (values.quantile(0.75) - values.quantile(0.25))
        for sign, edge in ((-1, values.argmin()), (1, values.argmax())):
            beyond = flat[edge].clone()
            beyond[column] += sign * step
            # Draws crowd at a hard edge, but thin out in a tail.
            is_edge = ((values - values[edge]).abs() < step).sum() > _NUM_EDGE_DRAWS / 100
            try:
                is_wrong = is_edge and density(beyond) > density(flat[edge]) - 1
            except ValueError:  # a wrapped torch distribution refuses the value
                is_wrong = True
            if is_wrong:
                raise ValueError(
                    f"{label} has no support, and its log_prob is not -inf beyond "
                    f"{values[edge]:.3g}, where its draws end. Give it one, such as support = "
                    "torch.distributions.constraints.positive, or return -inf outside."
                )


def _support(distribution: Any) -> constraints.Constraint:
    return _declared_support(distribution) or constraints.real


def _declared_support(distribution: Any) -> constraints.Constraint | None:
    try:
        support = getattr(distribution, "support", None)
    except NotImplementedError:
        support = None
    return support if isinstance(support, constraints.Constraint) else None


def _is_discrete(support: constraints.Constraint) -> bool:
    try:
        return support.is_discrete
    except NotImplementedError:
        return False


def _discrete_error(label: str) -> ValueError:
    return ValueError(
        f"{label} is discrete, and the sampler moves in continuous space. Use a continuous "
        "prior, and round the parameter inside the simulator."
    )


def _shaped(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return values if values.shape == shape else values.reshape(shape)


def _total(values: Tensor, num_rows: int, dtype: torch.dtype | None = None) -> Tensor:
    if values.shape == (num_rows,):
        return values if dtype in (None, values.dtype) else values.to(dtype)
    return values.reshape(num_rows, -1).sum(1, dtype=dtype)


def as_names(names: Sequence[str], size: int) -> tuple[str, ...]:
    given = (names,) if isinstance(names, str) else tuple(names)
    if len(set(given)) != size or len(given) != size or not all(isinstance(n, str) for n in given):
        raise ValueError(
            f"names must be {size} different strings, one for each parameter, not {names!r}."
        )
    return given
