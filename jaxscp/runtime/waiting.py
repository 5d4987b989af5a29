"""The time that is spent on tracing and compiling: a clock without it, and a line that tells of it."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from typing import TextIO

# A wait is announced after this many seconds, and its line is then updated at this interval.
_PATIENCE = 3.0
_REFRESH = 1.0


class _Wait(threading.local):
    seconds = 0.0  # that this thread has waited so far
    depth = 0  # of the calls that it is in
    activity = ""
    notice: "_Notice | None" = None


_WAIT = _Wait()


def clock() -> float:
    """Seconds, without those that this thread has spent on tracing and compiling."""
    return time.perf_counter() - _WAIT.seconds


def announce(activity: str) -> None:
    """If the present call takes long, its line names `activity` from now on."""
    if _WAIT.depth and _WAIT.notice is None and activity and _is_watched():
        _WAIT.notice = _Notice()
    _WAIT.activity = activity
    if _WAIT.notice is not None:
        _WAIT.notice.activity = activity


@contextlib.contextmanager
def waiting_for(activity: str) -> Iterator[None]:
    """The block is announced, and does not count on the `clock`."""
    stopped = clock()
    outer = _WAIT.activity
    announce(activity)
    try:
        yield
    finally:
        _WAIT.seconds = time.perf_counter() - stopped
        announce(outer)


@contextlib.contextmanager
def one_call() -> Iterator[None]:
    """All waits in the block share one line, which is erased at its end."""
    _WAIT.depth += 1
    try:
        yield
    finally:
        _WAIT.depth -= 1
        if not _WAIT.depth:
            _WAIT.activity = ""
            erase_notice()


def erase_notice() -> None:
    """Remove the line, as must be done before anything else is printed."""
    if _WAIT.notice is not None:
        _WAIT.notice.close()
        _WAIT.notice = None


def _is_watched() -> bool:
    if os.environ.get("JAXSCP_QUIET", "0") not in ("", "0") or sys.stderr is None:
        return False
    return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()


class _Notice:
    """A thread writes the line, since the waiting one is busy."""

    def __init__(self) -> None:
        self.activity = ""
        self._is_over = threading.Event()
        self._thread = threading.Thread(target=self._write, args=(sys.stderr,), daemon=True)
        self._thread.start()

    def _write(self, stream: TextIO) -> None:
        start = time.perf_counter()
        width = 0
        while not self._is_over.wait(_REFRESH if width else _PATIENCE):
            line = f"jaxscp: {self.activity or 'solving'} ({time.perf_counter() - start:.0f} s)"
            print(f"\r{line:{width}}", end="", file=stream, flush=True)
            width = max(width, len(line))
        if width:
            print(f"\r{'':{width}}\r", end="", file=stream, flush=True)

    def close(self) -> None:
        self._is_over.set()
        self._thread.join()
