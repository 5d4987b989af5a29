"""What a driven solve reads from Python while it runs. None of it is part of a program, so none compiles."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..status import Status
from .settings import set_to
from .waiting import clock, erase_notice


class Progress(NamedTuple):
    """What `callback` is told after each accepted step."""

    x: Any
    objective: float
    violation: float
    residual: float
    steps: int
    accepted_steps: int


class Watch:
    """One call's time limit, callback, `verbose` and warm start, and why it was stopped, if it was."""

    def __init__(
        self,
        time_limit: Any = None,
        callback: Callable[[Progress], Any] | None = None,
        verbose: bool = False,
        warm: Any = None,
    ):
        if time_limit is not None and not (np.ndim(time_limit) == 0 and time_limit >= 0):
            raise ValueError(f"time_limit must be a nonnegative number of seconds, got {time_limit}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, got {callback!r}.")
        self.callback = callback
        self.verbose = verbose
        self.warm = warm
        self._deadline = np.inf if time_limit is None else clock() + float(time_limit)
        self.is_idle = time_limit is None and callback is None
        self.stop: Status | None = None
        self.last_seen: Any = None  # the time and the row of the last look at the solve

    def seconds_left(self) -> float:
        """Zero once the solve is to stop."""
        if self.stop is None and (left := self._deadline - clock()) > 0:
            return left
        self.stop = self.stop or Status.TIME_LIMIT
        return 0.0

    def tell(self, progress: Progress) -> None:
        assert self.callback is not None
        erase_notice()
        try:
            # Only a truth value stops the solve, so that a callback such as `file.write` does not.
            with Watch().kept():
                answer = np.asarray(self.callback(progress))
            stops = answer.dtype == bool and bool(answer.all())
        except StopIteration:
            stops = True
        self.stop = Status.STOPPED if stops else self.stop

    def kept(self) -> contextlib.AbstractContextManager[None]:
        """Within the block this is the `current_watch`."""
        return set_to(_WATCH, self)


_WATCH: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def current_watch() -> Watch:
    return _WATCH.get() or Watch()


def refuse_watch() -> None:
    """One compiled loop never returns to Python, so it cannot keep a time or call back."""
    if not current_watch().is_idle:
        raise TypeError(
            "`time_limit` and `callback` need a single solve on one device, outside `jit` and `vmap`. "
            "Use `max_steps` and `history` there."
        )
