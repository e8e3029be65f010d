"""Does synthetic likelihood collapse at small ε on the Lotka–Volterra model?

The same noisy paths are scored by `SyntheticLikelihood` and by textbook formulas that form the
covariance matrix. Paths diverge up to a cap on the population, which sets the conditioning.
"""

import math
from collections.abc import Callable

import torch
from _shared import new_figure, parse_options, print_table, save, show_curves
from torch import Tensor

from torch_enkiabc import IEnKIABC, SyntheticLikelihood
from torch_enkiabc.models import lotka_volterra

TOLERANCES = (10.0, 1.0, 0.1, 0.01, 0.001)
NUM_MEMBERS = 100


def by_cholesky(covariance: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """The log determinant and the squared Mahalanobis distance; NaN where the method fails."""
    root, failed = torch.linalg.cholesky_ex(covariance)
    root = root.where(failed[:, None, None] == 0, math.nan)
    distance = torch.linalg.solve_triangular(root, gap, upper=False).square().sum((1, 2))
    return 2 * root.diagonal(dim1=1, dim2=2).log().sum(1), distance


def by_eigenvalues(covariance: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """As `by_cholesky`. The usual test of rank calls a matrix singular beyond d × rounding."""
    values, vectors = torch.linalg.eigh(covariance)
    floor = values.shape[1] * torch.finfo(values.dtype).eps * values[:, -1:]
    values = values.where(values > floor, math.nan)
    return values.log().sum(1), ((vectors.mT @ gap)[..., 0].square() / values).sum(1)


def textbook(method: Callable[..., tuple[Tensor, Tensor]], paths: Tensor, x_o: Tensor) -> Tensor:
    mean = paths.mean(1, keepdim=True)
    covariance = (paths - mean).mT @ (paths - mean) / (NUM_MEMBERS - 1)
    log_determinant, distance = method(covariance, (x_o.to(paths.dtype) - mean).mT)
    return -0.5 * (len(x_o) * math.log(2 * math.pi) + log_determinant + distance).double()


def compare(cap: int, repeats: int, device: torch.device) -> dict[str, list[Tensor]]:
    """Each method's estimates `(repeats,)` at each ε."""
    task = lotka_volterra(max_population=cap, device=device)
    torch.manual_seed(0)
    paths = task.simulator(task.theta_true.double().expand(repeats * NUM_MEMBERS, -1))
    paths, x_o = paths.reshape(repeats, NUM_MEMBERS, -1), task.x_o.flatten()
    diverged = paths.amax(2) >= cap
    print(
        f"\nCap {cap:,}: {diverged.double().mean():.1%} of the paths reach it, in "
        f"{diverged.any(1).double().mean():.0%} of the ensembles."
    )
    results: dict[str, list[Tensor]] = {}
    for epsilon in TOLERANCES:
        noisy = paths + epsilon * torch.randn_like(paths)
        closed_form = IEnKIABC(task.simulator, epsilon=epsilon, shifter="square_root")
        estimates = {
            "SL": SyntheticLikelihood(task.simulator).log_likelihood_from_ensemble(noisy, x_o),
            "rIEnKI-ABC": closed_form.log_likelihood_from_ensemble(paths, x_o),
            "Cholesky": textbook(by_cholesky, noisy, x_o),
            "Cholesky, float32": textbook(by_cholesky, noisy.float(), x_o),
            "Eigenvalues": textbook(by_eigenvalues, noisy, x_o),
        }
        for name, values in estimates.items():
            results.setdefault(name, []).append(values.cpu())
    return results


def main() -> None:
    options = parse_options(__doc__, repeats=(20, 200), cap=(1_000_000, 1_000_000))
    figure = new_figure(1, 2)
    for axis, cap in zip(figure.axes, (10_000, options.cap), strict=True):
        results = compare(cap, options.repeats, options.device)
        stable = {name: results[name] for name in ("SL", "rIEnKI-ABC")}
        sds = {name: [values.std().item() for values in row] for name, row in stable.items()}
        show_curves(axis, f"Cap {cap:,}", ("ε", "SD of the log-likelihood"), TOLERANCES, sds)
        axis.set_ylim(1, 100)
        faults = {
            name: [
                f"{1 - ((values - reference).abs() < 1).double().mean():.0%}"
                for values, reference in zip(row, results["SL"], strict=True)
            ]
            for name, row in results.items()
            if name not in stable
        }
        print_table("Estimates that fail, or differ from SL's by 1 or more", TOLERANCES, faults)
    save(figure, options.output / "paper_synthetic.png")


if __name__ == "__main__":
    main()
