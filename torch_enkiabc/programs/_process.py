"""Run a program so that neither it nor its children outlive the wish for its result.

Each program leads a session of its own, so that all its children can be found. Signals for this
process then pass it by, so this file also runs as a script: a watcher, which ends the programs and
removes their folders if this process dies. It must import the standard library alone.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import IO, Any

_GRACE_SECONDS = 1.0  # between asking and killing, so that mpirun or srun can end remote parts
_STARTING = 0  # in place of a process id


class Processes:
    """Programs that run on several threads, and can be stopped together."""

    def __init__(self) -> None:
        self._running: set[subprocess.Popen[bytes]] = set()
        self._is_stopped = False

    def run(
        self, words: Sequence[str], folder: str, out: IO[Any], err: IO[Any], timeout: float | None
    ) -> int | None:
        """The exit status, or None if time ran out."""
        _WATCHER.start()
        process = None
        try:
            # The program runs before Popen returns, so until then its folder must stand for it.
            _WATCHER.tell(folder, _STARTING)
            process = subprocess.Popen(
                words,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
            self._running.add(process)
            _WATCHER.tell(folder, process.pid)
            if not self._is_stopped:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(timeout)
            if self._is_stopped:  # its status then says nothing of its output
                raise CancelledError
            return process.returncode
        finally:
            if process is None:
                _signal_sessions(_sessions_in(folder), is_final=True)
            elif process.returncode is None:
                _end([process])
            elif sys.platform != "win32":  # children that it left in the background
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
            self._running.discard(process)
            _WATCHER.tell(folder, None)

    def stop(self) -> None:
        """End those that run, and any that are about to start."""
        self._is_stopped = True
        _end(list(self._running))


def _end(processes: Sequence["subprocess.Popen[bytes]"]) -> None:
    leaders = [process.pid for process in processes]
    try:
        _signal_sessions(leaders, is_final=False)
        deadline = time.monotonic() + _GRACE_SECONDS
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(max(0, deadline - time.monotonic()))
    finally:
        _signal_sessions(leaders, is_final=True)
    for process in processes:
        process.wait()


def _signal_sessions(leaders: Sequence[int], is_final: bool) -> None:
    if sys.platform == "win32":
        for leader in leaders:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        return
    groups = set(leaders)
    # Some children, such as those of `timeout` and `mpirun`, start process groups of their own.
    for pid in _all_processes() if leaders else ():
        with suppress(OSError):
            if os.getsid(pid) in leaders:
                groups.add(os.getpgid(pid))
    for group in groups:
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL if is_final else signal.SIGTERM)


def _sessions_in(folder: str) -> list[int]:
    """The processes that work in a run's folder, and lead a session."""
    leaders = []
    for pid in _all_processes():
        with suppress(OSError):
            if os.getsid(pid) == pid and os.path.samefile(f"/proc/{pid}/cwd", folder):
                leaders.append(pid)
    return leaders


def _all_processes() -> list[int]:
    names = os.listdir("/proc") if os.path.isdir("/proc") else []
    return [int(name) for name in names if name.isdigit()]


class _Watcher:
    """This side of the pipe to the watcher, which acts when the pipe closes."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        with self._lock:
            if self._process is None:
                self._process = subprocess.Popen(
                    [sys.executable, "-I", "-S", __file__],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    start_new_session=True,
                )

    def tell(self, folder: str, leader: int | None) -> None:
        """That a program runs in a folder, or with None that it has ended."""
        assert self._process is not None and self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.write(json.dumps([folder, leader]).encode() + b"\n")

    def forget(self) -> None:
        """A forked child must not hold its parent's pipe open."""
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()
            self._process.returncode = 0  # it is not this process's to wait for
        self._lock, self._process = threading.Lock(), None


_WATCHER = _Watcher()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_WATCHER.forget)


def _watch() -> None:
    runs = {}
    for line in sys.stdin.buffer:
        folder, runs[folder] = json.loads(line)
        if runs[folder] is None:
            del runs[folder]
    leaders = [pid for at, own in runs.items() for pid in ([own] if own else _sessions_in(at))]
    if leaders:
        _signal_sessions(leaders, is_final=False)
        time.sleep(_GRACE_SECONDS)
        _signal_sessions(leaders, is_final=True)
    for folder in runs:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch()
