"""What the benchmarks of `infer` measure alike."""

import time


class Stopwatch:
    """CPU seconds since it was made, less those spent in its `simulator`."""

    def __init__(self, simulator):
        self._started = time.process_time()

        def untimed(theta):
            start = time.process_time()
            x = simulator(theta)
            self._started += time.process_time() - start
            return x

        self.simulator = untimed

    @property
    def seconds(self):
        return time.process_time() - self._started


def report_warnings(runs):
    """Each run is its worst shift in SDs, its ratios of SDs, and its problems."""
    kinds = {
        "wrong": lambda shift, ratios: shift > 0.5 or min(ratios) < 2 / 3,
        "accurate": lambda shift, ratios: (
            shift <= 0.25 and 0.8 <= min(ratios) <= max(ratios) <= 1.2
        ),
    }
    for label, belongs in kinds.items():
        warned = [bool(problems) for *errors, problems in runs if belongs(*errors)]
        print(f"Of {len(runs)} runs, {len(warned)} were {label}, and {sum(warned)} of them warned.")
