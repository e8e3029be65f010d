"""How far a set of draws is from the reference posterior."""

import torch
from sbi.utils.metrics import c2st as sbi_c2st
from torch import Tensor

from .problem import NUM_DRAWS


def c2st(draws: Tensor, reference: Tensor) -> float:
    """Cross-validated accuracy of a classifier between the two sets: 0.5 is best, 1 worst.

    Both are whitened by the reference, so that an error in a narrow direction is not overlooked.
    """
    reference = reference.double()
    root = torch.linalg.cholesky(torch.atleast_2d(reference.T.cov()))

    def whitened(points):
        centred = points[:NUM_DRAWS].double() - reference.mean(0)
        return torch.linalg.solve_triangular(root, centred.T, upper=False).T.float()

    width = max(50, 10 * reference.shape[1])
    network = {
        "hidden_layer_sizes": (width, width),
        "learning_rate_init": 3e-3,
        "early_stopping": True,
        "n_iter_no_change": 15,
        "max_iter": 300,
    }
    accuracy = sbi_c2st(
        whitened(reference), whitened(draws), classifier="mlp", classifier_kwargs=network
    )
    return float(accuracy)


def mean_error(draws: Tensor, reference: Tensor) -> float:
    """Root mean square error of the posterior mean, in the reference's standard deviations."""
    error = (draws.double().mean(0) - reference.double().mean(0)) / reference.double().std(0)
    return float(error.square().mean().sqrt())
