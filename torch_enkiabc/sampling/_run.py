"""The result of sampling."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import as_tensor
from .._runtime._storage import as_path, damaged, read_archive, to_numpy, write_archive
from ..simulation._angles import around, centre_of
from ..simulation._parameters import arrange_theta
from ..simulation._prior import Prior
from . import _diagnostics
from ._advice import find_problems
from ._arviz import to_arviz
from ._summary import Summary, describe_angle, describe_probabilities

_QUANTILES = {"5%": 0.05, "50%": 0.5, "95%": 0.95}
# From each key in a file to its field.
_STORED_TENSORS = {
    "samples": "samples",
    "log_likelihood": "log_likelihood",
    "x_o": "x_o",
    "acceptance_rate": "acceptance_rate",
}
_STORED_VALUES = {
    "names": "names",
    "method": "method",
    "log_likelihood_sd": "log_likelihood_sd",
    "num_simulations": "num_simulations",
    "seconds": "seconds",
    "log_evidence": "log_evidence",
    "log_evidence_se": "log_evidence_se",
    "_unvisited": "_unvisited",
    "findings": "_findings",
    "discrete": "discrete",
    "angles": "angles",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PosteriorRun:
    """Posterior draws with their diagnostics. `run["beta"]` gives one parameter's draws.

    For `method="smc"`, read "population" for "chain": each is an equally weighted sample.

    Attributes:
        samples: `(chains, draws, parameters)`, on the prior's own scale and in its dtype.
        log_likelihood: `(chains, draws)`, the estimate that each draw was accepted with.
        names: The parameters' names.
        x_o: The data.
        method: `"mcmc"`, `"smc"` or `"emulation"`.
        acceptance_rate: `(chains,)`, after warm-up or at the last temperature.
        log_likelihood_sd: The estimator's noise in the posterior, from 32 repeats.
        num_simulations: Every row that the simulator received, probes and warm-up included.
        seconds: Wall time, summed over resumed calls.
        log_evidence: The log marginal likelihood, or None if the method gives none.
        log_evidence_se: Its standard error, from the spread of the populations and, for `infer`,
            of fits to halves of the simulations.
        discrete: The names of the parameters that are whole numbers.
        angles: The least value and the period of each parameter that is an angle, by name. Where
            the draws lie across the ends of that range, summaries and plots join the ends.

    Example:
        >>> from torch_enkiabc import infer
        >>> prior = {"mu": torch.distributions.Normal(0.0, 1.0)}
        >>> options = {"max_simulations": 500, "seed": 0, "progress": False}
        >>> run = infer(lambda theta: theta + torch.randn_like(theta), prior, [2.0], **options)
        >>> run["mu"].shape, round(run.summary()["mu"]["mean"]), run.problems
        (torch.Size([4, 1000]), 1, ())
    """

    kind: ClassVar[str | None] = None

    samples: Tensor
    log_likelihood: Tensor
    names: tuple[str, ...]
    x_o: Tensor
    method: str
    acceptance_rate: Tensor
    log_likelihood_sd: float
    num_simulations: int
    seconds: float
    log_evidence: float | None = None
    log_evidence_se: float | None = None
    discrete: tuple[str, ...] = ()
    angles: Mapping[str, Sequence[float]] = field(default_factory=dict)
    _unvisited: float = 0.0  # the share of the start-up population that the chains never neared
    _findings: tuple[str, ...] = ()  # problems that the draws alone do not show

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"angles": {}} | state)  # earlier releases pickled none

    def __getitem__(self, name: str) -> Tensor:
        if name not in self.names:
            raise KeyError(f"No parameter is named {name!r}. The names are {self.names}.")
        return self.samples[..., self.names.index(name)]

    def __repr__(self) -> str:
        return f"PosteriorRun({self.method}, {tuple(self.samples.shape)}, names={self.names})"

    def __str__(self) -> str:
        return repr(self.summary())

    @cached_property
    def _centres(self) -> dict[str, float]:
        """The mean direction of each angle whose draws lie across the ends of its range."""
        found = {
            name: centre_of(self[name].cpu().double().numpy(), *circle)
            for name, circle in self.angles.items()
            if name in self.names
        }
        return {name: centre for name, centre in found.items() if centre is not None}

    def _joined(self, values: np.ndarray) -> np.ndarray:
        """θ `(..., parameters)`, with such angles within half a turn of their mean direction."""
        values = values.copy() if self._centres else values
        for name, centre in self._centres.items():
            at = self.names.index(name)
            values[..., at] = around(values[..., at], centre, self.angles[name][1])
        return values

    @property
    def _draws(self) -> np.ndarray:
        return self._joined(self.samples.cpu().double().numpy())

    @cached_property
    def ess(self) -> Tensor:
        """The effective sample size of each parameter, over all chains."""
        discrete = [self.names.index(name) for name in self.discrete]
        return torch.from_numpy(_diagnostics.effective_sample_size(self._draws, discrete))

    @cached_property
    def r_hat(self) -> Tensor:
        """Rank-normalised split R-hat of each parameter; near 1 when the chains agree."""
        return torch.from_numpy(_diagnostics.r_hat(self._draws))

    @cached_property
    def multivariate_ess(self) -> float:
        """The effective sample size of all parameters together."""
        return _diagnostics.multivariate_ess(self._draws)

    @cached_property
    def problems(self) -> tuple[str, ...]:
        """Reasons to distrust the draws, each with its remedy. Empty for a sound run."""
        # Ranks say little of a whole number that is all but certain.
        kept = [at for at, name in enumerate(self.names) if name not in self.discrete]
        if not kept:
            return self._findings
        ess, r_hat, noise = self.ess.numpy()[kept], self.r_hat.numpy()[kept], self.log_likelihood_sd
        draws = self._draws[..., kept]
        found = find_problems(draws, ess, r_hat, noise, self._unvisited, self.method)
        return (*self._findings, *found)

    def probabilities(self, name: str) -> dict[int, float]:
        """The posterior probability of each value of a discrete parameter."""
        values, counts = self[name].unique(return_counts=True)
        if name not in self.discrete:
            raise ValueError(f"{name!r} is continuous. For its quantiles, use summary().")
        return dict(
            zip(values.long().tolist(), (counts.double() / counts.sum()).tolist(), strict=True)
        )

    def summary(self, truth: Any = None) -> Summary:
        """Mean, SD, quantiles, ESS and R-hat by name, beside `truth` if given; print it."""
        draws = self._draws.reshape(-1, len(self.names))
        columns = {"mean": draws.mean(0), "sd": draws.std(0, ddof=min(1, len(draws) - 1))}
        for name, centre in self._centres.items():
            columns["mean"][self.names.index(name)] = centre
        if truth is not None:
            truth = arrange_theta(truth, self.names, "truth")
            values = as_tensor(truth, "truth").flatten().cpu().numpy()
            if len(values) != len(self.names):
                raise ValueError(f"truth must have {len(self.names)} values, not {len(values)}.")
            columns = {"truth": self._joined(values), **columns}
        columns |= {label: np.quantile(draws, level, 0) for label, level in _QUANTILES.items()}
        columns |= {"ess": self.ess.numpy(), "r_hat": self.r_hat.numpy()}
        rows = {
            name: {label: float(column[index]) for label, column in columns.items()}
            for index, name in enumerate(self.names)
        }
        return Summary(rows, self._notes())

    def _describe_method(self) -> list[str]:
        return [
            f"multivariate ESS {self.multivariate_ess:,.0f} of {self.log_likelihood.numel():,} "
            f"draws, acceptance {self.acceptance_rate.mean():.1%}, log-likelihood SD "
            f"{self.log_likelihood_sd:.2g}",
            f"{self.num_simulations:,} simulations in {self.seconds:,.1f} s",
        ]

    def _notes(self) -> list[str]:
        notes = [describe_probabilities(name, self.probabilities(name)) for name in self.discrete]
        notes += [describe_angle(name, *self.angles[name]) for name in self._centres]
        notes += self._describe_method()
        if self.log_evidence is not None:
            notes.append(f"log evidence {self.log_evidence:.2f} ± {self.log_evidence_se:.2f}")
        return notes + [f"Warning: {problem}" for problem in self.problems]

    def to_arviz(self) -> Any:
        """ArviZ's `InferenceData`, or from 1.0 its `DataTree`, with each name and the data.

        A parameter named "chain" or "draw", like ArviZ's dimensions, gains an underscore.
        """
        groups = {
            "posterior": {name: to_numpy(self[name].cpu()) for name in self.names},
            # Not the log_likelihood group: that is pointwise, and LOO on this would mislead.
            "sample_stats": {"log_likelihood_estimate": self.log_likelihood.cpu().numpy()},
            "observed_data": {"x_o": self.x_o.cpu().numpy()},
        }
        return to_arviz(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to one file, atomically and without pickle."""
        values, tensors = self.pack()
        write_archive(path, {"run": values}, tensors)

    def pack(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """JSON values and tensors. A subclass adds its own, and a "kind" that names it."""
        values = {key: getattr(self, name) for key, name in _STORED_VALUES.items()}
        return values, {f"run/{key}": getattr(self, name) for key, name in _STORED_TENSORS.items()}

    @classmethod
    def unpack_fields(
        cls, values: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> dict[str, Any]:
        """The constructor's arguments, from what `pack` gave in this or an earlier release."""
        fields: dict[str, Any] = {
            name: tensors[f"run/{key}"] for key, name in _STORED_TENSORS.items()
        }
        for key, name in _STORED_VALUES.items():
            if key in values:
                fields[name] = tuple(values[key]) if isinstance(values[key], list) else values[key]
        fields["angles"] = {name: tuple(each) for name, each in values.get("angles", {}).items()}
        return fields

    @classmethod
    @insulated
    def load(cls, path: str | os.PathLike[str]) -> "PosteriorRun":
        """Read a saved run, or the draws so far in a checkpoint, on to the CPU."""
        file = as_path(path, "path")
        header, tensors = read_archive(file)
        if "run" not in header and "checkpoint" in header:
            raise ValueError(
                f"{file} is a checkpoint with no draws yet. Resume it by repeating the call."
            )
        try:
            return unpack_run(header["run"], tensors)
        except (KeyError, TypeError) as error:
            raise damaged(file, error) from error


def name_angles(prior: Prior, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    """For `PosteriorRun.angles`."""
    return {names[angle.column]: (angle.low, angle.period) for angle in prior.angles}


def pack_run(run: PosteriorRun) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """A run as JSON values and tensors, for `write_archive`. `unpack_run` is the inverse.

    Example:
        >>> from torch_enkiabc import IEnKIABC, sample_posterior
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> estimator = IEnKIABC(simulator, epsilon=0.5, shifter="square_root")
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> run = sample_posterior(estimator, prior, [1.0], seed=0, progress=False)
        >>> values, tensors = pack_run(run)
        >>> values["method"], tensors["run/x_o"].tolist()
        ('mcmc', [1.0])
    """
    return run.pack()


def unpack_run(values: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> PosteriorRun:
    """The run that `pack_run` took apart, in this or an earlier release.

    Example:
        >>> from torch_enkiabc import IEnKIABC, sample_posterior
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> estimator = IEnKIABC(simulator, epsilon=0.5, shifter="square_root")
        >>> prior = torch.distributions.Normal(0.0, 1.0)
        >>> run = sample_posterior(estimator, prior, [1.0], seed=0, progress=False)
        >>> unpack_run(*pack_run(run)).samples.equal(run.samples)
        True
    """
    classes = [PosteriorRun]
    for each in classes:
        classes += each.__subclasses__()
    kind = {each.kind: each for each in reversed(classes)}[values.get("kind")]
    return kind(**kind.unpack_fields(values, tensors))


def pool_evidence(log_evidence: Tensor) -> tuple[float, float]:
    """The log of the mean of independent estimates, and its standard error (NaN for one)."""
    num = len(log_evidence)
    pooled = log_evidence.logsumexp(0) - math.log(num)
    # The spread of the logarithms, because that of the ratios saturates when one dominates.
    return float(pooled), float(log_evidence.std() / math.sqrt(num)) if num > 1 else math.nan
