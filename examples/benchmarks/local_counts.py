"""Where LocalKalmanABC loses: an epidemic whose counts fall to one, under narrow kernels.

python examples/benchmarks/local_counts.py [--device cpu]
"""

import argparse

import torch

from torch_enkiabc import LocalKalmanABC, ParticleFilter
from torch_enkiabc.models import sir


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    task = sir(device=parser.parse_args().device)
    # The prior is flat in log θ, so draws that are too, over the posterior, need no correction.
    low, high = task.x_o.new_tensor([[0.006, 0.15, 36], [0.045, 0.5, 60]]).double().log()
    unit = torch.quasirandom.SobolEngine(3, scramble=True, seed=0).draw(4096).to(low)
    theta = low.lerp(high, unit).exp()
    for epsilon in (0.4, 1.0):
        for estimator in (
            ParticleFilter(task.state_space, epsilon=epsilon, num_simulations=500),
            LocalKalmanABC(task.simulator, epsilon=epsilon, stationary=True, num_simulations=200),
        ):
            weights = estimator(theta, task.x_o, seed=0).softmax(0)
            mean = weights @ theta
            sd = (weights @ (theta - mean).square()).sqrt()
            moments = ", ".join(f"{m:.3g} ± {s:.2g}" for m, s in zip(mean, sd, strict=True))
            print(
                f"ε = {epsilon:g}, {type(estimator).__name__}: {moments} "
                f"(effective size {1 / (weights @ weights):.0f})"
            )


if __name__ == "__main__":
    main()
