"""Series and long output that were written after the method, with exact likelihoods."""

import torch
from sequence_problems import Problem, independent, linear_gaussian, matrix, observed_recursion
from torch.distributions import Binomial, LogNormal, NegativeBinomial, Normal, Poisson, StudentT


def zeros(first, *_):
    return 0 * first


def drifting_slope():
    def system(step, turn, noise):
        move, root = matrix([[1, 1], [0, 0.9]], step), matrix([[step, 0], [0, turn]], step)
        return root, matrix([[1, 0]], step), matrix([[noise]], step), lambda _: (move, 0, root)

    bounds = [(0.05, 1.5), (0.02, 0.8), (0.1, 2.0)]
    return Problem(linear_gaussian(120, system), bounds, [0.5, 0.2, 0.7])


def food_chain():
    """Three variables, each driven by the one before."""

    def system(memory, link, step, noise):
        move = matrix([[memory, 0, 0], [link, memory, 0], [0, link, memory]], step)
        one, noises = matrix(torch.eye(3).tolist(), step), matrix([[noise]] * 3, step)
        return one, one, noises, lambda _: (move, 0, step[:, None, None] * one)

    bounds = [(0.0, 0.9), (-1.0, 1.0), (0.2, 2.0), (0.1, 1.5)]
    return Problem(linear_gaussian(60, system), bounds, [0.6, 0.5, 0.9, 0.5])


def heavy_shocks():
    def step(last, _, memory, size, freedom):
        return StudentT(freedom, memory * last, size), lambda x: x

    bounds = [(-0.9, 0.9), (0.2, 3.0), (2.5, 12.0)]
    return Problem(observed_recursion(200, zeros, step), bounds, [0.55, 1.0, 4.0])


def leverage():
    """Falls raise the volatility more than rises do."""

    def step(log_sd, _, level, memory, shock, tilt):
        def advance(x):
            z = x / (level + log_sd).exp()
            return memory * log_sd + shock * (z.abs() - 0.8) - tilt * z

        return Normal(0.0, (level + log_sd).exp()), advance

    bounds = [(-1.0, 1.0), (0.3, 0.95), (0.0, 0.4), (-0.3, 0.3)]
    return Problem(observed_recursion(250, zeros, step), bounds, [0.2, 0.8, 0.2, 0.12])


def clumped_counts():
    def step(last, _, floor, carry, shape):
        return NegativeBinomial(shape, logits=((floor + carry * last) / shape).log()), lambda x: x

    bounds = [(0.3, 6.0), (0.0, 0.85), (1.0, 10.0)]
    return Problem(observed_recursion(150, zeros, step), bounds, [2.0, 0.5, 3.0])


def outbreak():
    """A chain binomial among 400 people, with cases from outside too."""

    def step(state, _, spread, outside):
        chance = 1 - (-spread * state[1] / 400 - outside).exp()
        law = Binomial(state[0], chance, validate_args=False)
        return law, lambda x: (state[0] - x, x + state[1] / 2)

    model = observed_recursion(24, lambda spread, _: (400 + 0 * spread, 3 + 0 * spread), step)
    return Problem(model, [(0.2, 2.0), (0.001, 0.02)], [0.85, 0.006])


def ricker():
    def step(last, _, growth, capacity, noise):
        return LogNormal(last.log() + growth * (1 - last / capacity), noise), lambda x: x

    model = observed_recursion(40, lambda growth, *_: 10 + 0 * growth, step)
    return Problem(model, [(0.2, 2.4), (20.0, 200.0), (0.05, 0.5)], [1.7, 90.0, 0.2])


def yearly_echo():
    def step(past, _, memory, echo, noise):
        return Normal(memory * past[0] + echo * past[11], noise), lambda x: (x, *past[:11])

    model = observed_recursion(240, lambda memory, *_: (0 * memory,) * 12, step)
    return Problem(model, [(-0.45, 0.45), (-0.5, 0.5), (0.3, 3.0)], [0.3, 0.4, 1.2])


def double_well():
    def step(last, _, pull, tilt, noise):
        return Normal(last + pull * (2 * last.tanh() - last) + tilt, noise), lambda x: x

    bounds = [(0.1, 0.9), (-0.2, 0.2), (0.3, 1.2)]
    return Problem(observed_recursion(200, zeros, step), bounds, [0.5, 0.04, 0.75])


def doublet():
    def law(position, gap, first, second):
        near, far = ((torch.arange(600.0) - at) / 5 for at in (position, position + gap))
        return Normal(first * (-(near**2) / 2).exp() + second * (-(far**2) / 2).exp(), 0.25)

    bounds = [(40.0, 520.0), (10.0, 40.0), (1.0, 4.0), (0.5, 3.0)]
    return Problem(independent(law), bounds, [233.0, 22.0, 2.6, 1.4])


def transit():
    def law(middle, length, depth, noise):
        inside = (length / 2 - (torch.arange(1000.0) - middle).abs()) / 4
        return Normal(1 - depth * inside.sigmoid(), noise)

    bounds = [(100.0, 900.0), (20.0, 120.0), (0.01, 0.05), (0.004, 0.02)]
    return Problem(independent(law), bounds, [410.0, 70.0, 0.025, 0.01])


def two_decays():
    def law(fast, slow, short, long):
        time = torch.arange(400.0)
        return Poisson(fast * (-time / short).exp() + slow * (-time / long).exp() + 0.5)

    bounds = [(10.0, 200.0), (5.0, 60.0), (3.0, 30.0), (60.0, 300.0)]
    return Problem(independent(law), bounds, [90.0, 22.0, 12.0, 140.0])


def ring():
    pixels = torch.arange(28.0)

    def law(row, column, radius, brightness):
        distance = ((pixels[:, None] - row) ** 2 + (pixels - column) ** 2 + 1e-9).sqrt()
        return Normal(brightness * (-((distance - radius) ** 2) / 3).exp(), 0.5)

    bounds = [(8.0, 20.0), (8.0, 20.0), (2.0, 8.0), (0.5, 2.0)]
    return Problem(independent(law, 2), bounds, [12.4, 16.1, 5.2, 1.1])


_SERIES = drifting_slope, food_chain, heavy_shocks, leverage, clumped_counts, outbreak, ricker
UNSEEN_SERIES = {each.__name__: each() for each in (*_SERIES, yearly_echo, double_well)}
UNSEEN_LONG_OUTPUT = {each.__name__: each() for each in (doublet, transit, two_decays, ring)}
