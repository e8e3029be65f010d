"""Threads share the global random generators, so they take turns at them.

A plain lock would deadlock when the thread that holds it waits for another that needs it, as when
a simulator has a thread pool of its own. So a thread that is waiting lends its turn. The borrower
puts the generators back as it found them, which makes the turns a stack.
"""

import gc
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from ._warn import warn

_POLL_SECONDS = 0.05
# A thread that stands in one of these modules is taken to wait for other threads.
_WAITING_MODULES = ("threading", "joblib.parallel", "queue")
# One that stands still this long anywhere else may be doing so too.
_PATIENCE_SECONDS = 120.0


@dataclass(eq=False)
class _Turn:
    thread: int
    is_borrowed: bool
    depth: int = 1
    is_lent: bool = False
    is_wanted_back: bool = False
    has_stalled: bool = False


class _Turns:
    def __init__(self) -> None:
        self._stack: list[_Turn] = []
        self.keep_only_this_thread()

    def take(self) -> _Turn:
        """Wait until the generators are this thread's. Calls nest."""
        thread = threading.get_ident()
        for top in self._stack[-1:]:  # nobody borrows from a thread that is running
            if top.thread == thread:
                top.depth += 1
                return top
        with self._lock:
            if (turn := self._own(thread)) is not None:
                self._wait_for_top(turn)
                turn.depth += 1
                return turn
            if self._stack:
                self._wait_until_free()
            self._stack.append(turn := _Turn(thread, bool(self._stack)))
            return turn

    def give_back(self, turn: _Turn) -> None:
        turn.depth -= 1
        if not turn.depth:
            with self._lock:
                if turn in self._stack:
                    self._stack.remove(turn)
                if self._num_waiting:
                    self._changed.notify_all()

    @contextmanager
    def lending(self) -> Iterator[None]:
        """Around a wait for other threads, which may then have the generators at once."""
        with self._lock:
            if (turn := self._own(threading.get_ident())) is not None:
                turn.is_lent = True
                self._changed.notify_all()
        try:
            yield
        finally:
            if turn is not None:
                with self._lock:
                    turn.is_lent = False
                    self._wait_for_top(turn)

    @contextmanager
    def delegating(self) -> Iterator[Callable[[], None]]:
        """Around a wait for one helper thread, which calls the function given to get the turn."""
        turn = self._own(owner := threading.get_ident())

        def accept() -> None:
            if turn is not None:
                turn.thread = threading.get_ident()

        try:
            yield accept
        finally:
            if turn is not None:
                turn.thread, turn = owner, None

    def keep_only_this_thread(self) -> None:
        """A forked child inherits no other."""
        # Reentrant, as the garbage collector may end a dropped stream's turn at any point.
        self._lock, self._num_waiting = threading.RLock(), 0
        self._changed = threading.Condition(self._lock)
        self._stack = [turn for turn in self._stack if turn.thread == threading.get_ident()]

    def _own(self, thread: int) -> _Turn | None:
        for turn in self._stack:
            if turn.thread == thread:
                return turn
        return None

    def _wait_for_top(self, turn: _Turn) -> None:
        """Until the borrowers are done, or are themselves stuck."""
        if self._stack[-1] is not turn:
            turn.is_wanted_back = True
            try:
                self._wait_until_free(turn)
            finally:
                turn.is_wanted_back = False

    def _wait_until_free(self, own: _Turn | None = None) -> None:
        seen, since = None, 0.0
        while self._stack and (top := self._stack[-1]) is not own:
            if own is None and top.is_lent:
                return
            place = None if top.is_wanted_back else _place_of(top.thread)
            if (top, place) != seen:
                seen, since = (top, place), time.monotonic()
            still = time.monotonic() - since if place else 0.0
            is_waiting = place is not None and (top.has_stalled or place[0] in _WAITING_MODULES)
            if is_waiting and own is None and still >= _POLL_SECONDS / 2:
                return
            if still > _PATIENCE_SECONDS and not top.is_lent:
                top.has_stalled = True
                warn(
                    f"Another thread has held the global random generators for {still:.0f} s, so "
                    "this one now shares them, and seed= may not fix the draws. Run such calls in "
                    "processes instead of threads."
                )
                return
            self._num_waiting += 1
            try:
                self._changed.wait(_POLL_SECONDS)
            finally:
                self._num_waiting -= 1


def _place_of(thread: int) -> tuple[Any, ...]:
    """The module, the frame and the instruction at which a thread stands."""
    # Python 3.11 deadlocks if it collects garbage in this call (CPython's gh-106883).
    is_collector_on = gc.isenabled()
    try:
        gc.disable()
        frame = sys._current_frames().get(thread)  # noqa: SLF001
    finally:
        if is_collector_on:
            gc.enable()
    if frame is None:  # it has ended, and left a stream open
        return (_WAITING_MODULES[0],)
    return frame.f_globals.get("__name__"), id(frame), frame.f_lasti


TURNS = _Turns()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=TURNS.keep_only_this_thread)
