"""The peer's side of chain_speed.py, run by a Python that has ELFI: one BSL chain on MA(2).

Arguments: steps, simulations a step, and the data as JSON. Prints CPU seconds a step.
"""

import json
import sys
import time
from functools import partial

import elfi
import numpy as np
from elfi.examples import ma2


def seconds_a_step(num_steps: int, num_simulations: int, data: np.ndarray) -> float:
    model = elfi.ElfiModel()
    first = elfi.Prior(ma2.CustomPrior1, 2, model=model, name="t1")
    second = elfi.Prior(ma2.CustomPrior2, first, 1, name="t2")
    series = elfi.Simulator(partial(ma2.MA2, n_obs=len(data)), first, second, observed=data[None])
    elfi.Summary(np.asarray, series, name="raw")

    def run(steps: int) -> float:
        # The whole ensemble in one batch is ELFI's fastest setting.
        sampler = elfi.BSL(model, num_simulations, ["raw"], batch_size=num_simulations, seed=0)
        start = time.process_time()
        sampler.sample(steps, 0.02 * np.eye(2), params0=[0.6, 0.2], bar=False)
        return (time.process_time() - start) / steps

    run(10)
    return run(num_steps)


if __name__ == "__main__":
    print(seconds_a_step(int(sys.argv[1]), int(sys.argv[2]), np.array(json.loads(sys.argv[3]))))
