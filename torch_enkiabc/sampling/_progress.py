"""One progress bar for each phase of a run."""

from tqdm.auto import tqdm

from ._kernel import State


class ProgressBars:
    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._phase = ""
        self._acceptance = 0.0
        self._num_steps = 0

    def __enter__(self) -> "ProgressBars":
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def show(self, state: State, phase: str, done: int, total: int | None) -> None:
        if self._bar is None or phase != self._phase:
            self.__exit__()
            self._bar = tqdm(desc=phase, total=total, initial=done, unit="step", mininterval=0.5)
            self._phase, self._num_steps = phase, 0
        if state.accepted is not None:
            self._num_steps += 1
            rate = float(state.accepted.double().mean())
            self._acceptance += (rate - self._acceptance) / self._num_steps
            self._bar.set_postfix_str(f"acceptance {self._acceptance:.1%}", refresh=False)
        elif state.populations is not None:
            temperature = float(state.populations.temperature.min())
            self._bar.set_postfix_str(f"temperature {temperature:.2g} of 1", refresh=False)
        self._bar.update(done - self._bar.n)
