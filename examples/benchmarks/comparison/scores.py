"""How far a set of draws is from the reference posterior."""

import torch
from sbi.utils.metrics import c2st as sbi_c2st
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier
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


def sbibm_c2st(draws: Tensor, reference: Tensor, num_folds: int = 5) -> float:
    """With sbibm's classifier and z-scores, on the first `num_folds` of its five folds."""
    points = ((torch.cat([reference, draws]) - reference.mean(0)) / reference.std(0)).numpy()
    labels = [0] * len(reference) + [1] * len(draws)
    width = 10 * reference.shape[1]
    network = MLPClassifier((width, width), max_iter=10_000, random_state=1)
    folds = list(KFold(5, shuffle=True, random_state=1).split(points))[:num_folds]
    return float(cross_val_score(network, points, labels, cv=folds).mean())


def mean_error(draws: Tensor, reference: Tensor) -> float:
    """Root mean square error of the posterior mean, in the reference's standard deviations."""
    error = (draws.double().mean(0) - reference.double().mean(0)) / reference.double().std(0)
    return float(error.square().mean().sqrt())
