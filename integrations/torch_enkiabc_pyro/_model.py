"""Read a Pyro model as a function of one flat, unconstrained vector."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution, Independent, biject_to

from torch_enkiabc import LikelihoodEstimator
from torch_enkiabc.extend import as_tensor, seeded_everywhere

from ._site import SimulatorLikelihood

_NUM_PROBES = 3
_MAX_REDRAWS = 100


class Request(NamedTuple):
    """The k estimates that one simulator site needs."""

    theta: Tensor  # (k, parameters)
    observed: Tensor  # (k, *event)
    active: Tensor  # (k,), False where masked


class Evaluation(NamedTuple):
    """All of the model but its simulations. In a batch, every tensor gains a first dimension."""

    log_prior: Tensor  # of the unconstrained vector, so with the Jacobians
    log_likelihood: Tensor  # of the ordinary observed sites and factors
    values: dict[str, Tensor]
    requests: dict[str, Request]


class FlatModel:
    """A model with fixed arguments. Its latent sites are laid end to end, unconstrained."""

    def __init__(
        self, model: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> None:
        self._model, self._args, self._kwargs = check_model(model), args, kwargs
        self._last: tuple[Tensor, Evaluation] | None = None
        with seeded_everywhere(0):
            self._read_structure(self._trace({}))
            self._vectorised = self._can_vectorise(self.draw(_NUM_PROBES))
            values = self.evaluate(torch.randn_like(self.template.expand(_NUM_PROBES, -1))).values
        rows = torch.cat([value.reshape(_NUM_PROBES, -1) for value in values.values()], 1)
        # Some constrained values never move, such as the zeros of a Cholesky factor.
        self.is_free = (rows != rows[0]).any(0)

    @property
    def names(self) -> list[str]:
        """A name for each constrained value, such as `mu` or `rate[2]`."""
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in self.shapes.items()
            for index in itertools.product(*map(range, shape))
        ]

    def draw(self, num_draws: int) -> Tensor:
        """Unconstrained draws from the prior, `(num_draws, size)`."""
        return torch.stack([self._draw_one() for _ in range(num_draws)])

    def unconstrain(self, values: Mapping[str, Any]) -> Tensor:
        """The vector `(size,)` for a value of every latent site."""
        if not isinstance(values, Mapping) or set(values) != set(self.shapes):
            raise ValueError(
                f"Initial values must be a dict with a value for each of {list(self.shapes)}."
            )
        given = {
            name: torch.as_tensor(value, dtype=self._dtypes[name], device=self.template.device)
            for name, value in values.items()
        }
        for name, value in given.items():
            if value.shape != self.shapes[name]:
                raise ValueError(
                    f"The initial value of {name!r} must have shape {tuple(self.shapes[name])}, "
                    f"not {tuple(value.shape)}."
                )
        sites = self._trace(given)
        for name, value in given.items():
            if not sites[name]["fn"].support.check(value).all():
                raise ValueError(f"The initial value of {name!r} is outside its prior's support.")
        return self._flatten(sites)

    def evaluate(self, z: Tensor) -> Evaluation:
        """Run the model at every row of `z`, `(n, size)`."""
        z = z.to(self.template)
        # A step asks for the prior, and then for the likelihood at the same points.
        if self._last is None or not torch.equal(self._last[0], z):
            evaluate = self._evaluate_together if self._vectorised else self._evaluate_in_turn
            self._last = z.clone(), evaluate(z)
        return self._last[1]

    def _evaluate_together(self, z: Tensor) -> Evaluation:
        with _isolated(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")
            return torch.vmap(self._evaluate_one)(z)

    def _evaluate_in_turn(self, z: Tensor) -> Evaluation:
        with _isolated():
            rows = [self._evaluate_one(row) for row in z]
        return Evaluation(
            torch.stack([row.log_prior for row in rows]),
            torch.stack([row.log_likelihood for row in rows]),
            {name: torch.stack([row.values[name] for row in rows]) for name in self.shapes},
            {
                name: Request(
                    *map(torch.stack, zip(*(row.requests[name] for row in rows), strict=True))
                )
                for name in self.estimators
            },
        )

    def _evaluate_one(self, z: Tensor) -> Evaluation:
        parts = z.split([shape.numel() for shape in self._free_shapes.values()])
        free = {
            name: part.reshape(shape).to(self._dtypes[name])
            for (name, shape), part in zip(self._free_shapes.items(), parts, strict=True)
        }
        with _Scorer(free, z.new_zeros((), dtype=torch.float64)) as scorer:
            self._model(*self._args, **self._kwargs)
        if scorer.values.keys() != free.keys() or scorer.requests.keys() != self.estimators.keys():
            raise _changing_structure()
        return Evaluation(scorer.log_prior, scorer.log_likelihood, scorer.values, scorer.requests)

    def _can_vectorise(self, z: Tensor) -> bool:
        """Whether `vmap` can run the model: it cannot follow control flow or leave torch."""
        expected = _numbers(self._evaluate_in_turn(z))
        if not _same(expected, _numbers(self._evaluate_in_turn(z))):
            raise ValueError(
                "The model gives different results for the same latent values. Draw every random "
                "value with pyro.sample, and give a simulated likelihood as pyro.sample(name, "
                "SimulatorLikelihood(estimator, theta), obs=x), not as a factor."
            )
        try:
            return _same(expected, _numbers(self._evaluate_together(z)))
        except Exception:
            return False

    def _trace(self, values: Mapping[str, Tensor]) -> dict[str, Any]:
        """The sample sites of one run, with the prior drawn wherever `values` has no entry."""
        with _isolated(), _Checker():
            model = poutine.condition(self._model, dict(values))
            nodes = poutine.trace(model).get_trace(*self._args, **self._kwargs).nodes
        return {
            name: site
            for name, site in nodes.items()
            if site["type"] == "sample" and not site_is_subsample(site) and not _is_masked_out(site)
        }

    def _read_structure(self, sites: dict[str, Any]) -> None:
        latent = {name: site for name, site in sites.items() if not site["is_observed"]}
        self.estimators: dict[str, LikelihoodEstimator] = {
            name: simulated.estimator
            for name, site in sites.items()
            if isinstance(simulated := _unwrap(site)[0], SimulatorLikelihood)
        }
        if not latent:
            raise ValueError("The model has no latent site. Draw its parameters with pyro.sample.")
        if not self.estimators:
            raise ValueError(
                "The model has no SimulatorLikelihood site. Add pyro.sample(name, "
                "SimulatorLikelihood(estimator, theta), obs=x), or use Pyro's NUTS."
            )
        self.shapes = {name: site["value"].shape for name, site in latent.items()}
        self._dtypes = {name: site["value"].dtype for name, site in latent.items()}
        self._free_shapes = {name: _free_value(site).shape for name, site in latent.items()}
        self.template = self._flatten(sites)

    def _draw_one(self) -> Tensor:
        for _ in range(_MAX_REDRAWS):  # a draw may round to the edge of its support
            z = self._flatten(self._trace({}))
            if z.isfinite().all():
                return z
        raise ValueError("The model's prior draws are NaN or infinite. Check its distributions.")

    def _flatten(self, sites: dict[str, Any]) -> Tensor:
        if any(
            name not in sites or sites[name]["value"].shape != shape
            for name, shape in self.shapes.items()
        ):
            raise _changing_structure()
        return torch.cat([_free_value(sites[name]).reshape(-1) for name in self.shapes])


class _Checker(Messenger):
    """Refuse the sites that a pseudo-marginal random walk cannot treat correctly."""

    def _pyro_sample(self, msg: Any) -> None:
        name, distribution = msg["name"], msg["fn"]
        if site_is_subsample(msg) or _leave_unknown(msg):
            return
        if any(frame.full_size not in (None, frame.size) for frame in msg["cond_indep_stack"]):
            raise ValueError(f"Site {name!r} is in a subsampled plate. Remove subsample_size.")
        if isinstance(simulated := _unwrap(msg)[0], SimulatorLikelihood):
            _check_simulator_site(msg, simulated)
        elif not msg["is_observed"]:
            try:
                biject_to(distribution.support)
            except NotImplementedError:
                raise ValueError(
                    f"The latent site {name!r} ({type(distribution).__name__}) is discrete, or has "
                    "no map to the real line. Sum it out, or draw it inside the simulator."
                ) from None
            try:
                msg["value"] = distribution(*msg["args"], **msg["kwargs"])
            except NotImplementedError:
                raise ValueError(
                    f"The prior of {name!r} cannot be sampled. Give it a proper prior."
                ) from None


class _Scorer(Messenger):
    """Give the latent sites their values, add up the densities, and put simulations off."""

    def __init__(self, free: dict[str, Tensor], zero: Tensor) -> None:
        self._free = free
        self.log_prior = self.log_likelihood = zero
        self.values: dict[str, Tensor] = {}
        self.requests: dict[str, Request] = {}

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if site_is_subsample(msg) or _leave_unknown(msg):
            return
        distribution, mask = _unwrap(msg)
        if isinstance(distribution, SimulatorLikelihood):
            theta, observed = distribution.pair_with(msg["value"])
            self.requests[name] = Request(
                theta.reshape(-1, theta.shape[-1]),
                observed.reshape(-1, *distribution.event_shape),
                mask.to(theta.device).expand(theta.shape[:-1]).reshape(-1),
            )
        elif msg["is_observed"]:
            self.log_likelihood = self.log_likelihood + _log_density(msg)
        elif name in self._free:
            # The support can depend on earlier sites, so the map is made anew at every run.
            transform = biject_to(msg["fn"].support)
            msg["value"] = self.values[name] = transform(self._free[name])
            jacobian = transform.log_abs_det_jacobian(self._free[name], msg["value"])
            log_prior = distribution.log_prob(msg["value"]).double().sum()
            self.log_prior = self.log_prior + log_prior + jacobian.double().sum()
            if mask.ndim or not mask or torch.is_tensor(msg["scale"]) or msg["scale"] != 1:
                # Draws from the prior ignore a mask or a scale, so their effect is likelihood.
                self.log_likelihood = self.log_likelihood + _log_density(msg) - log_prior
        else:
            raise _changing_structure()


def _is_masked_out(site: Any) -> bool:
    """Whether this is the part of a simulator site that `obs_mask=` leaves unobserved."""
    return site["name"].endswith("_unobserved") and isinstance(
        _unwrap(site)[0], SimulatorLikelihood
    )


def _leave_unknown(site: Any) -> bool:
    """Such values are integrated out, not imputed. As NaN, no later site can rest on them."""
    if is_unknown := _is_masked_out(site):
        site["value"] = _unwrap(site)[0].theta.new_full(site["fn"].shape(), torch.nan)
    return is_unknown


def _check_simulator_site(site: Any, simulated: SimulatorLikelihood) -> None:
    label = f"The simulator site {site['name']!r}"
    if not site["is_observed"]:
        raise ValueError(f"{label} has no data. Pass obs=.")
    if (torch.as_tensor(site["scale"]) != 1).any():
        raise ValueError(
            f"{label} is scaled, but a power of a noisy likelihood is a biased estimate. Move it "
            "out of poutine.scale."
        )
    given = as_tensor(site["value"], "obs")
    theta, observed = simulated.pair_with(given)
    if theta.numel() > simulated.theta.numel() and observed.numel() > given.numel():
        raise ValueError(
            f"{label} would pair every theta of the batch {tuple(simulated.batch_shape)} with "
            f"every observation. Give obs the shape {tuple(simulated.shape())}."
        )


def check_model(model: Any) -> Callable[..., Any]:
    if not callable(model) or isinstance(model, LikelihoodEstimator):
        raise TypeError(
            f"model must be a Pyro model, not {type(model).__name__}. For an estimator and a "
            "prior, use torch_enkiabc.sample_posterior."
        )
    return model


@contextmanager
def _isolated() -> Iterator[None]:
    """Validation would raise on an overflowed proposal, which must only be rejected."""
    torch_validates = Distribution._validate_args  # noqa: SLF001  (Pyro would overwrite it)
    try:
        with torch.no_grad(), poutine.block(), pyro.validation_enabled(False):
            yield
    finally:
        Distribution.set_default_validate_args(torch_validates)


def _unwrap(site: Any) -> tuple[Any, Tensor]:
    """The distribution under a site's `.to_event` and `.mask`, and the mask over its batch."""
    distribution = site["fn"]
    mask = torch.as_tensor(True if site["mask"] is None else site["mask"])
    while isinstance(distribution, Independent | MaskedDistribution):
        if isinstance(distribution, Independent):
            mask = mask.reshape((*mask.shape, *[1] * distribution.reinterpreted_batch_ndims))
        else:
            mask = mask & distribution._mask  # noqa: SLF001
        distribution = distribution.base_dist
    return distribution, mask


def _log_density(site: Any) -> Tensor:
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    return scale_and_mask(log_prob, site["scale"], site["mask"]).double().sum()


def _free_value(site: Any) -> Tensor:
    return biject_to(site["fn"].support).inv(site["value"])


def _numbers(evaluation: Evaluation) -> Tensor:
    parts = [evaluation.log_prior, evaluation.log_likelihood, *evaluation.values.values()]
    parts += itertools.chain(*evaluation.requests.values())
    return torch.cat([part.double().flatten() for part in parts])


def _same(first: Tensor, second: Tensor) -> bool:
    return torch.allclose(first, second, rtol=1e-4, atol=1e-5, equal_nan=True)


def _changing_structure() -> ValueError:
    return ValueError(
        "The model's sites change from run to run. Every run must have the same latent and "
        "simulator sites, in the same shapes; use poutine.mask to switch a site off."
    )
