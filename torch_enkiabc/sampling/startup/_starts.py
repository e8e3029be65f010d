"""Where chains begin, and their first proposal."""

from typing import Any

import torch
from torch import Tensor

from ..._numerics._gaussian import mean_and_covariance, robust_sd, stable_cholesky, whiten
from ..._numerics._spread import spread_out
from ..._runtime._checks import as_tensor, choice, count
from ...simulation._pairs import as_pairs
from ...simulation._prior import Prior
from .._plan import Setup, full_plan
from .._target import Points, Target, choose
from ..mcmc._adaptation import initial_proposal
from ..mcmc._metropolis import Proposal

_MAX_ATTEMPTS = 20
_MAX_SHRINKS = 20
_CLEAR_CURVATURE = 40.0  # nats: a second difference that noise will not fake
_FAINT_CURVATURE = 4.0


def as_start(initial_theta: Any, prior: Prior, num_groups: int, num_chains: int) -> Tensor:
    """Check a user's start, and return it in unconstrained space as `(groups, chains, size)`."""
    theta = torch.atleast_1d(as_tensor(initial_theta, "initial_theta", prior.device))
    if prior.size == 1 and theta.shape == (num_chains,):
        theta = theta[:, None]
    shape = (num_groups, num_chains, prior.size)
    leading = zip(reversed(theta.shape[:-1]), reversed(shape[:-1]), strict=False)
    if theta.shape[-1] != prior.size or theta.ndim > 3 or any(n not in (1, m) for n, m in leading):
        raise ValueError(
            f"initial_theta must have shape ({prior.size},), or ({num_chains}, {prior.size}) with "
            f"a row for each chain, not {tuple(theta.shape)}."
        )
    theta = theta.to(prior.dtype).expand(shape)
    z = prior.unconstrain(theta)
    inside = prior.log_prob(theta).isfinite() & prior.locate(z)[1].isfinite()
    if not inside.all():
        raise ValueError(
            f"initial_theta {theta[~inside][0].tolist()} is outside the prior or on its edge. "
            "Start inside it, or leave initial_theta out to search from the prior."
        )
    return z


def start_at(
    target: Target, z: Tensor, proposal: Proposal | None = None
) -> tuple[Points, Proposal]:
    points = target.evaluate(z)
    for _ in range(_MAX_ATTEMPTS):
        missing = ~points.log_likelihood.isfinite()
        if not missing.any():
            if proposal is not None:
                return points, proposal
            sd = _search_sd(target, z[:, :1])
            return points, initial_proposal(z.mean(1), torch.diag_embed(sd))
        points = choose(missing, target.evaluate(z, missing), points)
    raise target.explain_zero_likelihood(
        f"at initial_theta in {_MAX_ATTEMPTS} attempts",
        "leave initial_theta out to search from the prior",
    )


def _search_sd(target: Target, centre: Tensor) -> Tensor:
    """A rough posterior SD for each coordinate, from second differences of shrinking width."""
    size = centre.shape[-1]
    prior_sd = robust_sd(target.prior.unconstrain(target.prior.sample(200)))
    width = prior_sd.expand(len(centre), size)
    sd, searching = width, torch.ones_like(width, dtype=torch.bool)
    for _ in range(_MAX_SHRINKS):
        offsets = torch.diag_embed(width)
        z = centre + torch.cat([offsets, -offsets, offsets[:, :1] * 0], 1)
        wanted = torch.cat([searching, searching, searching.any(1, keepdim=True)], 1)
        above, below, middle = target.evaluate(z, wanted).log_density.split(size, 1)
        curvature = (2 * middle - above - below).nan_to_num(_CLEAR_CURVATURE)
        sd = (width / curvature.clamp(_FAINT_CURVATURE, 1e6).sqrt()).where(searching, sd)
        searching = searching & (curvature >= _CLEAR_CURVATURE)
        if not searching.any():
            break
        width = width / 4
    return sd


def start_from_population(population: Points, num_chains: int) -> tuple[Points, Proposal]:
    """Spread the chains far apart, so that R-hat notices separate modes."""
    mean, covariance = mean_and_covariance(population.z)
    root = stable_cholesky(covariance)
    white = whiten(population.z - mean[:, None], root)
    # A straggler in a negligible mode would trap its chain. It is low, or has few neighbours.
    fit, tenth = population.log_density, white.shape[1] // 10
    loneliness = torch.cdist(white, white).sort(2).values[..., tenth // 2]
    is_eligible = (fit >= fit.sort(1).values[:, tenth, None]) & (
        loneliness <= loneliness.sort(1).values[:, -tenth, None]
    )
    chosen, _ = spread_out(white, num_chains, is_eligible.double().log())
    return population.take(chosen), initial_proposal(mean, root)


def share_unvisited(scouts: Tensor, draws: Tensor) -> float:
    """How much of the start-up population lies well beyond the draws, `(n, parameters)`."""
    if len(scouts) == 0:
        return 0.0
    low, high = draws.aminmax(dim=0)
    margin = (high - low) / 4
    return float(((scouts < low - margin) | (scouts > high + margin)).any(1).double().mean())


def make_setup(
    target: Target,
    num_chains: int,
    warmup_steps: int | None,
    proposal: str,
    initial_theta: Any,
    simulations: Any = None,
) -> Setup:
    """Check the options of a run."""
    prior, chains = target.prior, count(num_chains, "num_chains")
    if warmup_steps is not None:
        warmup_steps = count(warmup_steps, "warmup_steps", minimum=0)
    groups = len(target.observation)
    return Setup(
        target,
        full_plan(prior.unconstrained_size, warmup_steps),
        chains,
        choice(proposal, "proposal", ("mixture", "random_walk")) == "mixture",
        None if initial_theta is None else as_start(initial_theta, prior, groups, chains),
        None if simulations is None else as_pairs(simulations, prior),
    )


def describe_start(initial_theta: Any, prior: Prior) -> list[list[float]] | None:
    """As JSON values, for a checkpoint."""
    if initial_theta is None:
        return None
    theta = as_tensor(initial_theta, "initial_theta")
    return theta.to(prior.dtype).reshape(-1, prior.size).tolist()
