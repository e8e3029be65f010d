"""draft"""

import time

import torch

from ._runtime._random import seeded
from .emulation._discrete import as_mixed_prior
from .emulation._draws import FOR_POSTERIOR
from .emulation._inference import Inference
from .emulation._rounds import Rounds
from .simulation._ledger import Ledger
from .simulation._observation import Observation
from .simulation._simulator import Simulator


def infer(simulator, prior, x_o, max_simulations, seed, num_samples=4000, log=None):
    prior, is_discrete = as_mixed_prior(prior)
    inference = Inference.of(prior, is_discrete, Observation.of(x_o), None, None)
    with Ledger(max_simulations=max_simulations) as ledger, seeded(seed), torch.no_grad():
        rounds = Rounds(inference, Simulator(simulator, block_size=10**9), None, ledger, seed)
        t0 = time.process_time()
        for _ in rounds.work():
            if log and rounds.round.guides is not None:
                log(rounds)
        t1 = time.process_time()
        fits = inference.fits(*rounds.simulations, rounds.round.guides, True, frozenset())
        patterns = fits.patterns(inference.trials(fits.x))
        contest = fits.contest(patterns[0])
        t2 = time.process_time()
        draws = inference.draw(
            fits.likelihood(patterns),
            1.0,
            rounds.round.guides,
            (4, num_samples // 4),
            FOR_POSTERIOR,
        )
    return draws, contest, (rounds.round.number, t1 - t0, t2 - t1, time.process_time() - t2)
