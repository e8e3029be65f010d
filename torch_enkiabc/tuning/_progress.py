"""Show what `tune` is doing, once it has taken long enough for a user to wonder."""

import time

from tqdm.auto import tqdm

_QUIET_SECONDS = 3.0


class Progress:
    def __init__(self, is_shown: bool) -> None:
        self._is_shown, self._started = is_shown, time.monotonic()
        self._stage = ""
        self._bar: tqdm | None = None

    def begin(self, stage: str, is_slow: bool = False) -> None:
        self._stage = stage
        self._started -= is_slow * _QUIET_SECONDS
        self.show(None)

    def show(self, num_simulations: int | None) -> None:
        if not self._is_shown or time.monotonic() - self._started < _QUIET_SECONDS:
            return
        if self._bar is None:
            self._bar = tqdm(desc="Tuning", unit=" simulations", leave=False)
        if num_simulations is not None:
            self._bar.n = num_simulations
        self._bar.set_postfix_str(self._stage)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
