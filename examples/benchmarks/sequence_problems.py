"""Series, spectra, images and fields whose likelihoods are known, each under a uniform prior.

The likelihoods come from a Kalman filter, a forward algorithm on a grid of states, or a closed
form. None of them uses this library.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal, Poisson


class Model(NamedTuple):
    simulate: Callable[[Tensor], Tensor]
    log_likelihood: Callable[[Tensor, Tensor], Tensor]  # of (n, parameters) and one data set


class Problem(NamedTuple):
    model: Model
    bounds: list[tuple[float, float]]
    truth: list[float] | None
    missing: float = 0.0  # the share of values that the data lack
    load: Callable[[], Tensor] | None = None  # real data

    @property
    def prior(self):
        low, high = torch.tensor(self.bounds, dtype=torch.float64).T
        return torch.distributions.Independent(torch.distributions.Uniform(low, high), 1)

    def data(self, seed):
        if self.load is not None:
            return self.load()
        with torch.random.fork_rng():
            torch.manual_seed(1000 + seed)
            x = self.model.simulate(torch.tensor([self.truth], dtype=torch.float64))[0]
            return x.masked_fill(torch.rand(x.shape) < self.missing, math.nan)


def exact_moments(problem, x, size=3000):
    """The posterior's mean and SD, by importance sampling from a Student's t that adapts."""
    low, high = torch.tensor(problem.bounds, dtype=torch.float64).T
    q, freedom = len(low), 5
    mean, root = torch.zeros(q).double(), 1.5 * torch.eye(q).double()
    if problem.truth is not None:
        mean, root = ((torch.tensor(problem.truth) - low) / (high - low)).logit(), root / 8
    settled = 0
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for _ in range(40):
            count = size if settled == 2 else size // 5
            white = torch.randn(count, q).double()
            white /= torch.randn(count, freedom).square().mean(1, keepdim=True).sqrt()
            z = (mean + white @ root.T).clamp(-12, 12)
            theta = low + (high - low) * z.sigmoid()
            log_weights = torch.cat([problem.model.log_likelihood(t, x) for t in theta.split(200)])
            log_weights += (z.sigmoid() * (-z).sigmoid()).log().sum(1)
            log_weights += (freedom + q) / 2 * (white.square().sum(1) / freedom).log1p()
            log_weights, power = log_weights.nan_to_num(-math.inf), 1.0
            while (weights := (power * log_weights).softmax(0)).square().sum() > 8 / count:
                power *= 0.8
            if settled == 2 and power == 1:
                return weights @ theta, (weights @ (theta - weights @ theta) ** 2).sqrt()
            settled = settled + 1 if power == 1 else 0
            mean = weights @ z
            root = torch.linalg.cholesky(torch.atleast_2d(z.T.cov(aweights=weights)))
    raise RuntimeError("The importance sampler did not settle.")


def matrix(rows, like):
    """`(n, rows, columns)` from numbers and `(n,)` tensors."""
    return torch.stack([torch.stack([each + 0 * like for each in row], -1) for row in rows], -2)


def linear_gaussian(length, system):
    """`system(*theta)` gives the first state's root, the variables' loadings and noise SDs, and a
    function of time for the transition, the push and the root of the state's noise."""

    def simulate(theta):
        first, loadings, noise, step = system(*theta.double().T)
        state, rows = first @ torch.randn_like(first[..., :1]), []
        for time in range(length):
            move, push, root = step(time)
            state = move @ state + push + root @ torch.randn_like(root[:, 0, :, None])
            rows.append((loadings @ state + noise * torch.randn_like(noise))[..., 0])
        return torch.stack(rows, 1).squeeze(2)

    def log_likelihood(theta, x):
        first, loadings, noise, step = system(*theta.T)
        mean, cov, total = 0 * first[..., :1], first @ first.mT, 0
        for time, row in enumerate(x.reshape(length, -1).tolist()):
            move, push, root = step(time)
            mean, cov = move @ mean + push, move @ cov @ move.mT + root @ root.mT
            for at, value in enumerate(row):
                if not math.isnan(value):
                    loading = loadings[:, at, None]
                    link, miss = cov @ loading.mT, value - loading @ mean
                    variance = loading @ link + noise[:, at, None] ** 2
                    total = total - (miss**2 / variance + (2 * math.pi * variance).log()) / 2
                    mean, cov = mean + link * miss / variance, cov - link @ link.mT / variance
        return total[:, 0, 0]

    return Model(simulate, log_likelihood)


def hidden_level(length, system):
    """One hidden state. `system` gives its first SD, the noise SD, and a function of time."""

    def as_matrices(*theta):
        def lift(*values):
            return [matrix([[value]], theta[0]) for value in values]

        first, noise, step = system(*theta)
        return *lift(first, 1.0, noise), lambda time: lift(*step(time))

    return linear_gaussian(length, as_matrices)


def hidden_autoregression(length, system):
    """A stationary state of SD 1. `system` gives its memory, and each value's law given it."""
    states = torch.linspace(-4.5, 4.5, 46).double()

    def simulate(theta):
        memory, law = system(*theta.double().T[..., None])
        path = [torch.randn_like(memory)]
        for _ in range(length - 1):
            path.append(memory * path[-1] + (1 - memory**2).sqrt() * torch.randn_like(memory))
        return law(torch.cat(path, 1)).sample()

    def log_likelihood(theta, x):
        memory, law = system(*theta.T[..., None])
        memory = memory[..., None]
        moves = (-((states - memory * states[:, None]) ** 2) / (2 - 2 * memory**2)).softmax(2)
        return forward((-(states**2) / 2).softmax(0), moves, law(states), x)

    return Model(simulate, log_likelihood)


def forward(chances, moves, law, x):
    total = 0
    for value in x:
        joint = chances * law.log_prob(value).exp() + 1e-300
        total = total + joint.sum(1).log()
        chances = ((joint / joint.sum(1, keepdim=True))[:, None] @ moves)[:, 0]
    return total


def observed_recursion(length, start, step):
    """`step(state, *theta)` gives the next value's law, and a map from it to the next state."""

    def run(theta, x=None):
        state, values, total = start(*theta.double().T), [], 0
        for time in range(length):
            law, advance = step(state, time, *theta.double().T)
            values.append(law.sample() if x is None else x[time].expand(len(theta)))
            state, total = advance(values[-1]), total + law.log_prob(values[-1])
        return torch.stack(values, 1) if x is None else total

    return Model(run, run)


def independent(law, num_axes=1):
    def at(theta):
        return law(*theta.double().T.reshape(theta.shape[1], -1, *[1] * num_axes))

    return Model(lambda t: at(t).sample(), lambda t, x: at(t).log_prob(x).flatten(1).sum(1))


def gaussian(shape, moments):
    """`moments` gives the mean and the covariance of the flattened values."""

    def laws(theta):
        for part in theta.double().split(10):
            mean, cov = moments(*part.T[..., None, None])
            yield MultivariateNormal(mean[:, 0], cov, validate_args=False)

    return Model(
        lambda t: torch.cat([law.sample() for law in laws(t)]).reshape(-1, *shape),
        lambda t, x: torch.cat([law.log_prob(x.flatten()) for law in laws(t)]),
    )


def fixed_noise(seed, *shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed)).double()


def random_walk(length):
    model = hidden_level(length, lambda step, noise: (0.0, noise, lambda _: (1.0, 0.0, step)))
    return Problem(model, [(0.05, 2.0), (0.05, 2.0)], [0.4, 0.8])


def arma():
    def step(forecast, _, memory, echo, noise):
        return Normal(forecast, noise), lambda x: memory * x + echo * (x - forecast)

    model = observed_recursion(200, lambda memory, *_: 0 * memory, step)
    return Problem(model, [(-0.95, 0.95), (-0.95, 0.95), (0.2, 3.0)], [0.6, 0.5, 1.0])


def garch():
    def step(variance, _, floor, shock, share):
        def advance(x):
            return floor + shock * x**2 + share * (1 - shock) * variance

        return Normal(0.0, variance.sqrt()), advance

    model = observed_recursion(200, lambda floor, *_: 1 + 0 * floor, step)
    return Problem(model, [(0.02, 1.0), (0.0, 0.6), (0.0, 0.98)], [0.2, 0.3, 0.75])


def forced_level():
    inputs = (fixed_noise(1, 90) < 0.25) * 3 * fixed_noise(2, 90)

    def system(memory, gain, step, noise):
        return 0.0, noise, lambda time: (memory, gain * inputs[time], step)

    bounds = [(0.0, 0.99), (0.0, 3.0), (0.05, 1.5), (0.05, 1.5)]
    return Problem(hidden_level(90, system), bounds, [0.8, 1.2, 0.4, 0.5])


def hidden_counts():
    def system(memory, level, spread):
        return memory, lambda state: Poisson((level + spread * state).exp())

    bounds = [(0.0, 0.97), (-1.0, 3.0), (0.1, 1.5)]
    return Problem(hidden_autoregression(100, system), bounds, [0.8, 0.7, 0.8])


def volatility():
    def system(memory, level, spread):
        return memory, lambda state: Normal(0.0, (level + spread * state).exp())

    bounds = [(0.0, 0.97), (-2.0, 2.0), (0.1, 1.2)]
    return Problem(hidden_autoregression(200, system), bounds, [0.9, -0.5, 0.6])


def regimes():
    def simulate(theta):
        up, down, gap, noise = theta.double().T
        is_high, values = torch.rand_like(up) < 0.5, []
        for _ in range(150):
            values.append(gap * is_high + noise * torch.randn_like(up))
            is_high = is_high ^ (torch.rand_like(up) < down.where(is_high, up))
        return torch.stack(values, 1)

    def log_likelihood(theta, x):
        up, down, gap, noise = theta.T
        law = Normal(torch.stack([0 * gap, gap], 1), noise[:, None])
        return forward(0.5, matrix([[1 - up, up], [down, 1 - down]], up), law, x)

    bounds = [(0.01, 0.5), (0.01, 0.5), (0.5, 5.0), (0.2, 2.0)]
    return Problem(Model(simulate, log_likelihood), bounds, [0.08, 0.15, 2.0, 0.7])


def cycle():
    def system(angle, damping, step, noise):
        cos, sin = damping * angle.cos(), damping * angle.sin()
        move, root = matrix([[cos, sin], [-sin, cos]], cos), matrix([[step, 0], [0, step]], cos)
        return root, matrix([[1, 0]], cos), matrix([[noise]], cos), lambda _: (move, 0, root)

    bounds = [(0.1, 2.0), (0.5, 0.99), (0.1, 1.5), (0.1, 2.0)]
    return Problem(linear_gaussian(150, system), bounds, [0.6, 0.93, 0.4, 0.8])


def coupled_with_gaps():
    def system(memory, coupling, step, noise):
        move = matrix([[memory, -coupling], [coupling, 0.5]], step)
        one, noises = matrix([[1, 0], [0, 1]], step), matrix([[noise], [noise]], step)
        return one, one, noises, lambda _: (move, 0, step[:, None, None] * one)

    bounds = [(0.0, 0.9), (-0.6, 0.6), (0.1, 2.0), (0.1, 2.0)]
    return Problem(linear_gaussian(80, system), bounds, [0.8, 0.35, 0.8, 0.5], missing=0.2)


def uneven_times():
    waits = -fixed_noise(3, 120).log()

    def system(rate, level, spread):
        def step(time):
            kept = (-rate * waits[time]).exp()
            return kept, level * (1 - kept), spread * (1 - kept**2).sqrt()

        return spread, 0.2, step

    bounds = [(0.05, 2.0), (-3.0, 3.0), (0.3, 3.0)]
    return Problem(hidden_level(120, system), bounds, [0.4, 1.0, 1.2])


def nile():
    """The Nile's yearly flow at Aswan, 1871 to 1970 (Cobb, 1978; public domain)."""

    def load():
        from statsmodels.datasets import nile

        return torch.tensor(nile.load().data["volume"].to_numpy()) - 1100

    model = hidden_level(100, lambda step, noise: (100.0, noise, lambda _: (1.0, 0.0, step)))
    return Problem(model, [(2.0, 200.0), (20.0, 300.0)], None, load=load)


def photon_line():
    channels = torch.arange(1024.0) / 1024

    def law(position, height, width, background, slope):
        line = height * (-0.5 * ((channels - position) * 1024 / width) ** 2).exp()
        return Poisson(background * (-slope * channels).exp() + line)

    bounds = [(0.05, 0.95), (5.0, 40.0), (2.0, 8.0), (2.0, 20.0), (0.0, 2.0)]
    return Problem(independent(law), bounds, [0.62, 18.0, 4.0, 9.0, 1.0])


def peak():
    def law(position, height):
        return Normal(height * (-0.5 * ((torch.arange(300.0) - position) / 4) ** 2).exp(), 0.2)

    return Problem(independent(law), [(20.0, 280.0), (0.5, 3.0)], [187.0, 1.6])


def blob():
    pixels = torch.arange(24.0)

    def law(row, column):
        return Normal((-((pixels[:, None] - row) ** 2 + (pixels - column) ** 2) / 4.5).exp(), 0.2)

    return Problem(independent(law, 2), [(2.0, 21.0), (2.0, 21.0)], [7.3, 15.6])


def random_field():
    sites = torch.cartesian_prod(*[torch.arange(16.0).double()] * 2)
    distances = torch.cdist(sites, sites)

    def moments(reach, spread, noise):
        cov = spread**2 * (-distances / reach).exp() + noise**2 * (distances == 0)
        return 0 * cov[:, :1], cov

    bounds = [(0.5, 8.0), (0.3, 3.0), (0.05, 1.5)]
    return Problem(gaussian((16, 16), moments), bounds, [3.0, 1.2, 0.4])


def long_memory():
    """Fractional Gaussian noise."""
    lags = (torch.arange(150.0) - torch.arange(150.0)[:, None]).abs().double()

    def moments(hurst, level, spread):
        up, at, down = ((lags[0] + each).abs() ** (2 * hurst[:, 0]) for each in (1, 0, -1))
        return level + 0 * lags[:1], spread**2 * (up - 2 * at + down)[:, lags.long()] / 2

    bounds = [(0.1, 0.95), (-3.0, 3.0), (0.3, 3.0)]
    return Problem(gaussian((150,), moments), bounds, [0.8, 0.5, 1.0])


def threshold():
    def step(last, _, below, above, edge, noise):
        return Normal(above.where(last > edge, below) * (last - edge), noise), lambda x: x

    model = observed_recursion(150, lambda below, *_: 0 * below, step)
    bounds = [(-0.9, 0.9), (-0.9, 0.9), (-2.0, 2.0), (0.2, 2.0)]
    return Problem(model, bounds, [-0.4, 0.7, 0.3, 0.8])


def rare_cases():
    """Each case raises the rate of later ones."""

    def step(rate, _, floor, spread, memory):
        return Poisson(rate + floor), lambda x: memory * rate + (1 - memory) * spread * x

    model = observed_recursion(200, lambda floor, *_: 0 * floor, step)
    return Problem(model, [(0.05, 2.0), (0.0, 0.95), (0.0, 0.9)], [0.3, 0.65, 0.4])


def trend_and_season():
    def step(level, time, drift, season, gain, noise):
        forecast = level + drift + season * math.sin(2 * math.pi * time / 12)
        return Normal(forecast, noise), lambda x: level + drift + gain * (x - forecast)

    model = observed_recursion(120, lambda drift, *_: 0 * drift, step)
    bounds = [(-1.0, 1.0), (0.0, 5.0), (0.0, 1.0), (0.2, 3.0)]
    return Problem(model, bounds, [0.2, 2.0, 0.3, 1.0])


def twelve_variables():
    def system(memory, step, noise):
        loadings = (0.3 + fixed_noise(4, 12, 1)).expand(len(step), -1, -1)
        move, root = matrix([[memory]], step), matrix([[step]], step)
        return root, loadings, matrix([[noise]] * 12, step), lambda _: (move, 0, root)

    return Problem(
        linear_gaussian(40, system), [(0.0, 0.98), (0.1, 2.0), (0.2, 3.0)], [0.7, 0.6, 1.0]
    )


def sunspots():
    """The roots of the yearly sunspot numbers, 1700 to 1899 (NOAA's NGDC; public domain)."""

    def load():
        from statsmodels.datasets import sunspots

        return torch.tensor(sunspots.load().data["SUNACTIVITY"].to_numpy()[:200]).sqrt()

    def step(state, _, level, angle, damping, noise):
        forecast = level + 2 * damping * angle.cos() * state[0] - damping**2 * state[1]
        return Normal(forecast, noise), lambda x: (x - level, state[0])

    model = observed_recursion(200, lambda level, *_: (0 * level - 4, 0 * level - 4), step)
    return Problem(model, [(2.0, 10.0), (0.1, 2.0), (0.3, 0.99), (0.3, 3.0)], None, load=load)


def line_in_red_noise():
    def step(last, time, position, height, memory, noise):
        line = height / (1 + ((time - position) / 5) ** 2)
        return Normal(line + memory * last, noise), lambda x: x - line

    model = observed_recursion(500, lambda position, *_: 0 * position, step)
    bounds = [(30.0, 470.0), (1.0, 6.0), (0.0, 0.9), (0.1, 1.0)]
    return Problem(model, bounds, [140.0, 4.0, 0.7, 0.3])


def periodogram():
    def law(frequency, power, floor):
        mode = power / (1 + ((torch.linspace(0, 1, 1000) - frequency) / 0.02) ** 2)
        return torch.distributions.Exponential(1 / (floor + mode))

    return Problem(independent(law), [(0.1, 0.9), (3.0, 30.0), (0.3, 3.0)], [0.37, 12.0, 1.0])


def star():
    pixels = torch.arange(32.0)

    def law(row, column, peak, width, sky):
        squares = (pixels[:, None] - row) ** 2 + (pixels - column) ** 2
        return Poisson(sky + peak * (-squares / (2 * width**2)).exp())

    bounds = [(4.0, 28.0), (4.0, 28.0), (3.0, 20.0), (1.5, 4.0), (0.3, 3.0)]
    return Problem(independent(law, 2), bounds, [20.3, 11.8, 9.0, 2.5, 1.0])


SERIES = {
    "random_walk": random_walk(100),
    "long_random_walk": random_walk(1000),
    "arma": arma(),
    "garch": garch(),
    "forced_level": forced_level(),
    "hidden_counts": hidden_counts(),
    "volatility": volatility(),
    "regimes": regimes(),
    "cycle": cycle(),
    "coupled_with_gaps": coupled_with_gaps(),
    "uneven_times": uneven_times(),
    "nile": nile(),
    "long_memory": long_memory(),
    "threshold": threshold(),
    "rare_cases": rare_cases(),
    "trend_and_season": trend_and_season(),
    "twelve_variables": twelve_variables(),
    "sunspots": sunspots(),
}
LONG_OUTPUT = {
    "peak": peak(),
    "photon_line": photon_line(),
    "blob": blob(),
    "random_field": random_field(),
    "line_in_red_noise": line_in_red_noise(),
    "periodogram": periodogram(),
    "star": star(),
}
