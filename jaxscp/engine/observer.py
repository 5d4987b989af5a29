"""What Python does between the passes of a driven solve: it prints, calls back and keeps the time."""

from typing import Any

import numpy as np
from jax import Array

from ..form.layout import Layout
from ..runtime.waiting import clock
from ..runtime.watch import Progress, current_watch
from .loop import Settings
from .table import Row, print_row

# Cheap passes run in bursts of about this many seconds. A burst recomputes what the loop does not change and
# maps its memory anew, which can cost two passes.
_BURST = 0.5
# The first estimates of a pass's time are rough, so a burst is at most this many times as long as any before.
_GROWTH = 16


class Observer:
    """Called with each pass's `Row`, it answers whether to go on, and for how many passes."""

    def __init__(self, name: str, layout: Layout, settings: Settings):
        self._name = name
        self._layout = layout
        self._tells = settings.is_observed
        self._is_verbose = settings.verbose
        # It outlives the solve, so that a later one of the same problem needs fewer bursts.
        self._pace = np.inf
        self._longest = 1

    def __call__(self, is_first: bool, vector: Array, x: Array, *_: Array) -> tuple[bool, Any]:
        row = Row.read(vector)[0]
        watch = current_watch()
        now = clock()
        prints = self._tells and (self._is_verbose or watch.verbose)
        calls_back = self._tells and watch.callback is not None
        if prints:
            print_row("" if is_first else self._name, vector)
        if not is_first:
            then, last = watch.last_seen
            passes = int(row.steps - last.steps)
            self._pace = (now - then) / passes
            self._longest = max(self._longest, passes)
            if calls_back and row.accepted_steps > last.accepted_steps:
                counts = int(row.steps), int(row.accepted_steps)
                watch.tell(
                    Progress(self._layout.unflatten(x), row.objective, row.violation, row.residual, *counts)
                )
        watch.last_seen = now, row
        seconds = min(watch.seconds_left(), _BURST) if row.goes_on else 0
        count = 1 if prints or calls_back else min(seconds / self._pace, _GROWTH * self._longest)
        return seconds > 0, np.int32(max(count, 1))
