"""Chains that set out from the draws of an earlier run, with a proposal fitted to them."""

from collections.abc import Sequence

from torch import Tensor

from ..._numerics._gaussian import mean_and_covariance, stable_cholesky, whiten
from ..._numerics._spread import spread_out
from ...simulation._parameters import are_given
from ...simulation._prior import Prior
from .._run import PosteriorRun
from ..mcmc._adaptation import initial_proposal
from ..mcmc._metropolis import Proposal

_MOST_DRAWS = 1000
_FEWEST_PER_PARAMETER = 10


def read_draws(run: PosteriorRun, prior: Prior, names: Sequence[str]) -> Tensor:
    """`(n, size)`, unconstrained, and in the prior's order."""
    theta = run.samples.flatten(0, 1).to(prior.device, prior.dtype)
    orders = [own for own in (names, prior.names) if set(own) == set(run.names)]
    if orders:
        theta = theta[:, [run.names.index(name) for name in orders[0]]]
    elif len(run.names) != prior.size or (are_given(run.names) and are_given(names)):
        raise ValueError(
            f"initial_theta is a run with the parameters {run.names}, but the prior has "
            f"{tuple(names)}. Use a run of the same model, or pass its draws as an array."
        )
    theta = theta[:: -(-len(theta) // _MOST_DRAWS)]
    theta = theta[prior.log_prob(theta).isfinite()]
    z = prior.unconstrain(theta)
    z = z[z.isfinite().all(1)]
    if len(z.unique(dim=0)) < (fewest := _FEWEST_PER_PARAMETER * z.shape[1]):
        raise ValueError(
            f"initial_theta is a run with fewer than {fewest} distinct draws inside the prior. "
            "Pass one of its draws, or leave initial_theta out to search from the prior."
        )
    return z


def pick_starts(draws: Tensor, num_chains: int) -> Tensor:
    """Far apart, so that R-hat notices separate modes, but not in the tails."""
    mean, covariance = mean_and_covariance(draws[None])
    white = whiten(draws[None] - mean[:, None], stable_cholesky(covariance))
    distance = white.square().sum(2)
    chosen, _ = spread_out(white, num_chains, (distance <= distance.quantile(0.8)).double().log())
    return draws[chosen[0]]


def fit_proposal(draws: Tensor, num_groups: int, jumps: bool) -> Proposal:
    mean, covariance = mean_and_covariance(draws.expand(num_groups, -1, -1))
    proposal = initial_proposal(mean, stable_cholesky(covariance))
    return proposal._replace(jump_probability=proposal.jump_probability + 0.5 * jumps)
