"""Synthetic likelihood: a Gaussian, or a Gaussian copula, fitted to simulated summaries."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._runtime._ambient import insulated
from .._runtime._checks import as_tensor, choice, count, number
from .._runtime._random import seeded
from .._runtime._warn import warn
from ..kalman._density import gaussian_log_density, unbiased_log_density
from ..kalman._moments import moments
from ..simulation._parameters import arrange_theta
from ..simulation._summaries import Ensembles, apply_summary
from ._base import as_theta
from ._copula import normal_scores, rank_scores
from ._ensemble import Score, marginalise
from ._robust import InflatingEstimator, as_robust, robust_floats, robust_log_density
from ._singular import Faults, describe, find_faults

_MAX_EXAMINED = 8
_REMEDY = (
    "Leave those summaries out (with summary=, or NaN in x_o), or use IEnKIABC, whose kernel "
    "keeps the covariance positive definite."
)
_CONSEQUENCES = {
    False: "The data differ, so the likelihood there is zero.",
    True: "The same holds for the data, which so have no density. The likelihood there counts as "
    "zero, and that biases the posterior if such a theta fits the other summaries.",
}


class SyntheticLikelihood(InflatingEstimator):
    """The density of the observed summaries under a distribution fitted to M simulated ones.

    There is no tolerance, and the summaries' units do not matter: rescaling one changes only the
    Jacobian. A singular covariance gives `-inf`, with a warning that names the summaries at
    fault. It is an error if the data share the fault and no θ so far was free of it.

    Args:
        simulator: Maps θ `(n, parameters)` to `(n, *event)`.
        summary: Maps `(n, *event)` to d summaries, for the simulations and `x_o` alike.
        method: `"gaussian"` is N(s_obs | μ̂, Ĉ) (Wood, 2010). `"unbiased"` is Ghurye and Olkin's
            estimate of the same density, and needs M > d + 3. `"semiparametric"` joins kernel
            estimates of the marginals with a Gaussian copula (An, Nott and Drovandi, 2020).
        shrinkage: Warton's λ in [0, 1]: Ĉ becomes (1 − λ) Ĉ + λ diag(Ĉ). It lowers the variance
            and allows M ≤ d, but ignores that share of the correlations.
        whitening: A `(d, d)` matrix W, such as `whitening_matrix` gives. Shrinkage then acts on
            the covariance of W s, where there is little correlation to lose.
        robust: Lets a few summaries that the model cannot match stop pulling the posterior
            (Frazier and Drovandi, 2021). Ĉ becomes Ĉ + diag((sd_j γ_j)²), and the γ_j, which are
            exponential with this mean, are integrated out. True is 0.3.
        num_simulations: M, for each θ and trial.

    Example:
        >>> def simulator(theta):
        ...     return theta + torch.randn_like(theta)
        >>> synthetic = SyntheticLikelihood(simulator, num_simulations=10_000)
        >>> round(synthetic.log_likelihood([0.0], [1.0], seed=0).item(), 1)  # log N(1 | 0, 1)
        -1.4
    """

    whitening: Tensor | None

    def __init__(
        self,
        simulator: Callable[..., Any],
        *,
        summary: Callable[[Tensor], Any] | None = None,
        method: str = "gaussian",
        shrinkage: float | None = None,
        whitening: Any = None,
        robust: bool | float = False,
        num_simulations: int = 100,
    ) -> None:
        num_simulations = count(num_simulations, "num_simulations", minimum=2)
        super().__init__(simulator, num_simulations=num_simulations, summary=summary)
        self.method = choice(method, "method", ("gaussian", "unbiased", "semiparametric"))
        self.shrinkage = 0.0 if shrinkage is None else number(shrinkage, "shrinkage")
        if not 0 <= self.shrinkage <= 1:
            raise ValueError(f"shrinkage must lie between 0 (none) and 1, not {shrinkage!r}.")
        if self.shrinkage and method == "unbiased":
            raise ValueError('shrinkage would bias method="unbiased". Use method="gaussian".')
        self.register_buffer("whitening", None if whitening is None else _as_whitening(whitening))
        self.robust = as_robust(robust)
        if self.robust and (method != "gaussian" or whitening is not None):
            raise ValueError('robust needs method="gaussian" and no whitening. Leave those out.')
        self._has_seen_regular = False
        self._warned: set[bool] = set()

    @insulated
    @torch.no_grad()
    def whitening_matrix(
        self, theta: Any, *, num_simulations: int = 10_000, seed: int | None = None
    ) -> Tensor:
        """A matrix for the `whitening` option, from simulations at one θ near the posterior.

        It maps the summaries (their normal scores, for `"semiparametric"`) to the standardised
        principal components of their correlation matrix.

        Example:
            >>> def walk(theta):
            ...     return theta + torch.randn(len(theta), 50).cumsum(1)
            >>> matrix = SyntheticLikelihood(walk).whitening_matrix([0.0], seed=0)
            >>> few = SyntheticLikelihood(walk, shrinkage=1, whitening=matrix, num_simulations=20)
            >>> few.log_likelihood([0.0], torch.zeros(50), seed=0).isfinite().item()
            True
        """
        theta = as_theta(arrange_theta(theta, self.simulator.names), self.device)
        if theta.numel() != theta.shape[-1]:
            raise ValueError(f"whitening_matrix takes one theta, not shape {tuple(theta.shape)}.")
        rows = theta.reshape(1, -1).expand(count(num_simulations, "num_simulations"), -1)
        with seeded(seed, theta.device):
            simulations = _finite_rows(self.simulator(rows))
            if len(simulations) == 0:
                raise ValueError("Every simulation failed. Choose a theta near the posterior.")
            summaries = _finite_rows(apply_summary(self.summary, simulations))
        values = summaries.flatten(1)
        if len(values) <= values.shape[1]:
            raise ValueError(
                f"Whitening {values.shape[1]} summaries takes more simulations than that, but "
                f"{len(values)} succeeded. Raise num_simulations."
            )
        values = self._on_gaussian_scale(values)
        if faults := find_faults(values):
            problem = describe(faults, slice(None), summaries.shape[1:])
            raise ValueError(f"The summaries cannot be whitened: {problem}. {_REMEDY}")
        return _principal_whitening((values - values.mean(0)) / math.sqrt(len(values) - 1))

    def score_ensembles(self, ensembles: Ensembles) -> Score:
        event = ensembles.observed.shape[1:]
        if self.whitening is not None and len(self.whitening) != event.numel():
            raise ValueError(
                f"whitening has shape {tuple(self.whitening.shape)}, but there are "
                f"{event.numel()} summaries. Make it with whitening_matrix."
            )
        return marginalise(partial(self._score_present, event), ensembles)

    def _score_present(
        self, event: Sequence[int], ensembles: Ensembles, columns: Tensor | slice
    ) -> Score:
        members, observed, valid = ensembles[:3]
        needed = self._members_needed(members.shape[2])
        if members.shape[1] < needed:
            raise ValueError(
                f"method={self.method!r} needs at least {needed} simulations for "
                f"{members.shape[2]} summaries, not {members.shape[1]}. Raise num_simulations, "
                "use fewer summaries, or use shrinkage."
            )
        if self.robust:
            log_density = self._inflate(ensembles, columns, torch.Size(event))[0]
        elif self.method == "unbiased":
            log_density = unbiased_log_density(members, observed, valid)
        elif self.method == "gaussian":
            log_density = self._log_gaussian(members, observed, valid, columns)
        else:
            scores = normal_scores(members, observed, valid)
            log_density = self._log_gaussian(scores.members, scores.observed, valid, columns)
            log_density = log_density + scores.log_jacobian
        if not (self._has_seen_regular and (True in self._warned or log_density.isfinite().all())):
            self._report_singular(ensembles, log_density, columns, event)
        return Score(log_density)

    def _inflate(
        self, part: Ensembles, columns: Tensor | slice, event: torch.Size
    ) -> tuple[Tensor, Tensor]:
        return robust_log_density(part, self.robust, shrinkage=self.shrinkage)

    def _members_needed(self, size: int) -> int:
        return 2 if self.shrinkage else size + (4 if self.method == "unbiased" else 1)

    def _log_gaussian(
        self, members: Tensor, observed: Tensor, valid: Tensor | None, columns: Tensor | slice
    ) -> Tensor:
        if not self.shrinkage:  # whitening alone changes nothing
            return gaussian_log_density(members, observed, None, valid)
        fit = moments(members, valid)
        anomalies, residual = fit.anomalies, observed - fit.mean[:, 0]
        log_jacobian: Tensor | float = 0.0
        if self.whitening is not None:
            matrix = self.whitening.to(members.device, torch.float64)
            if not isinstance(columns, slice):
                matrix = _principal_whitening(torch.linalg.inv(matrix)[columns].mT)
            anomalies, residual = anomalies @ matrix.mT, residual @ matrix.mT
            log_jacobian = torch.linalg.slogdet(matrix)[1]
        noise_sd = anomalies.norm(dim=1) * (self.shrinkage / fit.dof[:, 0]).sqrt()
        kept = math.sqrt(1 - self.shrinkage) * anomalies
        return gaussian_log_density(kept, residual, noise_sd, valid) + log_jacobian

    def _on_gaussian_scale(self, values: Tensor) -> Tensor:
        return rank_scores(values) if self.method == "semiparametric" else values

    def _faults(self, values: Tensor) -> Faults:
        return find_faults(
            self._on_gaussian_scale(values), constant_only=self.shrinkage + self.robust > 0
        )

    def _report_singular(
        self,
        ensembles: Ensembles,
        log_density: Tensor,
        columns: Tensor | slice,
        event: Sequence[int],
    ) -> None:
        """Tell a fault of the summaries, which is an error, from a fault of one θ."""
        members, observed, valid = ensembles[:3]
        examinable = torch.ones_like(log_density, dtype=torch.bool)
        if valid is not None:
            examinable = valid.sum(1) >= self._members_needed(members.shape[2])
        fitted = log_density.isfinite()
        if self.method == "unbiased":  # it is also zero for data outside an ellipsoid
            fitted = gaussian_log_density(members, observed, None, valid).isfinite()
        rows = (examinable & ~fitted).nonzero()[:_MAX_EXAMINED, 0].tolist()
        if not self._has_seen_regular:
            # Single-precision rounding can hide a dependence from the fit.
            rows = (examinable & fitted).nonzero()[:_MAX_EXAMINED, 0].tolist() + rows

        problems: dict[bool, str] = {}  # by whether the data share the fault
        for row in rows:
            if self._has_seen_regular and fitted[row]:
                continue
            values = members[row] if valid is None else members[row][valid[row]]
            if faults := self._faults(values):
                with_data = self._faults(torch.cat([values, observed[row, None]]))
                problems.setdefault(len(with_data) == len(faults), describe(faults, columns, event))
            else:
                self._has_seen_regular = True
        if list(problems) == [True] and not self._has_seen_regular:
            raise ValueError(f"The summaries' covariance is singular: {problems[True]}. {_REMEDY}")
        for is_shared in problems.keys() - self._warned:
            self._warned.add(is_shared)
            warn(
                f"The summaries' covariance is singular at some theta: {problems[is_shared]}. "
                f"{_CONSEQUENCES[is_shared]} {_REMEDY}"
            )

    def working_floats(self, num_members: int, data_size: int) -> int:
        own = (16 if self.method == "semiparametric" else 8) * num_members * data_size
        return own + (robust_floats(data_size) if self.robust else 0)

    def describe_options(self) -> dict[str, Any]:
        whitening = None if self.whitening is None else self.whitening.tolist()
        own = {"method": self.method, "shrinkage": self.shrinkage, "whitening": whitening}
        if self.robust:
            own["robust"] = self.robust
        return own | super().describe_options()

    def extra_repr(self) -> str:
        shown = self.describe_options()
        if self.whitening is not None:
            shown["whitening"] = ...
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())


def _finite_rows(values: Tensor) -> Tensor:
    return values[values.reshape(len(values), -1).isfinite().all(1)]


def _as_whitening(whitening: Any) -> Tensor:
    matrix = as_tensor(whitening, "whitening").double().clone()
    is_square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1]
    if not (is_square and matrix.isfinite().all() and torch.linalg.slogdet(matrix)[0] != 0):
        raise ValueError(
            "whitening must be an invertible (d, d) matrix for d summaries. Make it with "
            "SyntheticLikelihood(simulator, ...).whitening_matrix(theta)."
        )
    return matrix


def _principal_whitening(root: Tensor) -> Tensor:
    """W with W C Wᵀ = I for C = rootᵀ root, from the correlation matrix, so free of units."""
    sd = root.norm(dim=0)
    _, sizes, components = torch.linalg.svd(root / sd, full_matrices=False)
    return components / sizes[:, None] / sd
