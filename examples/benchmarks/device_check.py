"""Check that a device gives the CPU's values, and print how much faster it is.

    python examples/benchmarks/device_check.py --device cuda

A device draws other noise than the CPU. So where there is noise, means are compared in standard
errors, and where there is none, the values themselves. The exit status is 1 if any check fails.
"""

import argparse
import copy
import statistics
import sys
import time
import traceback
from functools import cache, partial

import torch
from torch.distributions import Normal

import torch_enkiabc as te
from torch_enkiabc.models import lotka_volterra, ma2, ricker

CLOSED_FORM = {"epsilon": 0.1, "shifter": "square_root"}


def same_values(found, expected):
    error = float(((found - expected).abs() / expected.abs().clamp(min=1)).max())
    return error < 1e-5, f"relative error {error:.0e}"


def same_means(found, expected, thinning=1):
    """For draws `(n, values)`, of which one in `thinning` counts as independent."""
    variance = (found.var(0) / len(found) + expected.var(0) / len(expected)) * thinning
    gap = float(((found.mean(0) - expected.mean(0)).abs() / variance.sqrt()).max())
    return gap < 4.5, f"{gap:.1f} standard errors"


def same_posterior(found, expected):
    """For fits to other simulations, which differ by more than their draws' standard error."""
    gap = float(((found.mean(0) - expected.mean(0)).abs() / expected.std(0)).max())
    width = float((found.std(0) / expected.std(0) - 1).abs().max())
    return gap < 0.25 and width < 0.2, f"means {gap:.2f} SD, SDs {width:.0%}"


def shifted(theta):
    return theta + 0.5 * torch.randn_like(theta)


def normal_prior(device):
    return Normal(torch.zeros(2, device=device), torch.full((2,), 2.0, device=device))


# Each case prepares its work for one device and batch size, and returns the call to time.


def on_same_ensembles(make_task, kind, options, device, batch):
    task = make_task()
    members = task.simulator(task.theta_true.expand(batch * 200, -1)).unflatten(0, (batch, 200))
    estimator = kind(task.simulator, **options).to(device)
    return partial(estimator.log_likelihood_from_ensemble, members.to(device), task.x_o.to(device))


def from_fresh_simulations(make_task, build, device, batch):
    task = make_task(device=device)
    return partial(build(task).to(device), task.theta_true.expand(batch, -1), task.x_o)


def gillespie(device, batch):
    task = lotka_volterra(device=device)
    return lambda: task.simulator(task.theta_true.expand(20 * batch, -1))[:, 1]


def chains(device, batch):
    estimator = te.IEnKIABC(shifted, **CLOSED_FORM).to(device)
    options = {"num_samples": 300, "warmup_steps": 100, "num_chains": 8, "progress": False}
    problem = estimator, normal_prior(device), [1.0, -0.5]
    return lambda: te.sample_posterior(*problem, **options).samples.flatten(0, 1)


@cache
def fitted_emulator():
    theta = normal_prior("cpu").sample((1000,))
    return te.Emulator.fit(theta, shifted(theta.tanh()))


def emulator(device, batch):
    theta = torch.linspace(-2, 2, 2000 * batch, dtype=torch.float64).view(-1, 2).to(device)
    return partial(copy.deepcopy(fitted_emulator()).to(device), theta, [0.5, -0.5])


def infer(device, batch):
    problem = shifted, normal_prior(device), torch.tensor([1.0, -0.5], device=device)
    return lambda: te.infer(*problem, max_simulations=2000, progress=False).samples.flatten(0, -2)


def stochastic(task):
    return te.IEnKIABC(task.simulator, epsilon=0.1, num_simulations=200)


def particle_filter(task):
    return te.ParticleFilter(task.state_space, epsilon=5.0, num_simulations=200)


LOCAL = {"epsilon": 1.0, "stationary": True}
CASES = {
    "closed_form": (partial(on_same_ensembles, ma2, te.IEnKIABC, CLOSED_FORM), same_values),
    "synthetic": (partial(on_same_ensembles, ma2, te.SyntheticLikelihood, {}), same_values),
    "local": (partial(on_same_ensembles, ricker, te.LocalKalmanABC, LOCAL), same_values),
    "stochastic": (partial(from_fresh_simulations, ma2, stochastic), same_means),
    "particle_filter": (partial(from_fresh_simulations, ricker, particle_filter), same_means),
    "gillespie": (gillespie, same_means),
    "chains": (chains, partial(same_means, thinning=10)),
    "emulator": (emulator, same_values),
    "infer": (infer, same_posterior),
}


def measure(case, device, batch, turns, seed):
    """The values, and the median seconds until they are on the host."""
    torch.manual_seed(0)
    work, seconds = case(device, batch), []
    torch.manual_seed(seed)
    values = work()  # also compiles, and loads the device's libraries
    if values.device.type != torch.device(device).type:
        raise RuntimeError(f"The result is on {values.device}, not on {device}.")
    for _ in range(turns):
        start = time.perf_counter()
        work().cpu()
        seconds.append(time.perf_counter() - start)
    return values.cpu().double(), statistics.median(seconds)


def check(name, device, batch, turns):
    case, agree = CASES[name]
    expected, on_cpu = measure(case, "cpu", batch, turns, seed=1)
    found, on_device = measure(case, device, batch, turns, seed=2)
    passed, detail = agree(found, expected)
    times = f"{1e3 * on_cpu:10.1f}{1e3 * on_device:11.1f}{on_cpu / on_device:8.2f}"
    print(f"{name:<16}{times}  {'agrees' if passed else 'DIFFERS'}: {detail}")
    return passed


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--batch", type=int, default=256, help="values of θ in one call")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    options = parser.parse_args(arguments)
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device. --device cpu checks the CPU against itself.")
    print(
        f"torch {torch.__version__}, {options.device} against {torch.get_num_threads()} thread(s)"
    )
    print(f"{'':<16}{'CPU, ms':>10}{'device, ms':>11}{'ratio':>8}")
    failed = []
    for name in options.only:
        try:
            passed = check(name, options.device, options.batch, options.turns)
        except Exception:  # one report should show every fault
            traceback.print_exc()
            passed = False
        failed += [] if passed else [name]
    print(f"Failed: {', '.join(failed)}" if failed else "All agree.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
