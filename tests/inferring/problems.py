"""A Gaussian problem with a closed form, and ways to compare a run with the truth."""

import warnings

import pytest
import torch
from torch.distributions import Normal

from torch_enkiabc import ConvergenceWarning, infer

PRIOR = {"a": Normal(0.0, 2.0), "b": Normal(0.0, 2.0)}
X_O = torch.tensor([1.0, -0.5])
MEAN, SD = X_O * 4 / 4.25, (4 * 0.25 / 4.25) ** 0.5
LOG_EVIDENCE = float(Normal(0.0, 4.25**0.5).log_prob(X_O).sum())


def simulator(theta):
    return theta + 0.5 * torch.randn_like(theta)


class Counting:
    """Records the rows that it is given, and can raise once it has had `limit` of them."""

    def __init__(self, fn=simulator, limit=None, error=KeyboardInterrupt):
        self.fn, self.limit, self.error, self.rows = fn, limit, error, 0

    def __call__(self, theta):
        if self.limit is not None and self.rows >= self.limit:
            raise self.error
        self.rows += len(theta)
        return self.fn(theta)


def run_infer(model=simulator, prior=PRIOR, x_o=X_O, *, may_warn=False, **options):
    """A warning is an error, unless it is allowed."""
    options = {"max_simulations": 1000, "num_samples": 1000, "seed": 0, **options}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if may_warn else "error", ConvergenceWarning)
        return infer(model, prior, x_o, progress=False, **options)


def assert_posterior(run, mean=MEAN, sd=SD, log_evidence=None, shift=0.25):
    """The fit's error is about 0.08 SD at these budgets, and the draws' 0.03 SD."""
    draws = run.samples.flatten(0, 1).double().cpu()
    mean, sd = (torch.as_tensor(each).double().cpu() for each in (mean, sd))
    assert ((draws.mean(0) - mean) / sd).abs().max() < shift
    assert (draws.std(0) / sd - 1).abs().max() < 0.2
    if log_evidence is not None:
        assert run.log_evidence == pytest.approx(log_evidence, abs=0.3)


def on_grid(prior, log_likelihood, low, high):
    """The mean, SD and log evidence for one parameter."""
    theta = torch.linspace(low, high, 20_001, dtype=torch.float64)[1:-1]
    log_joint = prior.log_prob(theta) + log_likelihood(theta[:, None]).double().sum(1)
    weights = log_joint.softmax(0)
    mean = weights @ theta
    evidence = log_joint.logsumexp(0) + (theta[1] - theta[0]).log()
    return mean, (weights @ (theta - mean) ** 2).sqrt(), float(evidence)
