"""Repeating a method's pass: as one `lax.while_loop`, or from Python with a look at each one's progress."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from ..form import StandardForm
from ..form.layout import Layout
from ..kkt.oracle import Oracle
from ..methods import Algorithm, Interior, Method
from ..numerics import limits
from ..numerics.packing import Packing
from ..numerics.trees import select
from ..runtime import driver
from ..runtime.packing import handed_over, while_loop
from ..runtime.watch import Progress, current_watch
from ..status import RUNNING
from .loop import Run, Settings, after_step, confirmed, recorded, unless_solved
from .table import Row, is_due, print_row, show

Carry = tuple[Run, Any]

# Cheap passes run in bursts of about this many seconds, each at most this much longer than the last.
_BURST, _GROWTH = 0.1, 16


def advance(form: StandardForm, method: Algorithm, run: Run, settings: Settings, is_warm: Any = False) -> Run:
    """Take `method`'s steps until the solve ends or the method is exhausted (status STALLED)."""
    run = unless_solved(form, run, settings)
    if isinstance(method, Method):
        return _by_products(form, method, run, settings)
    assert isinstance(method, Interior)
    if not form.has_kinks:
        return _by_oracle(form, method, run, settings, is_warm)

    def until_confirmed(carry: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        end = _by_oracle(form, method, carry[0], settings, carry[1])
        checked = confirmed(form, end, settings)
        return checked, np.True_, checked.status != end.status

    first: tuple[Run, Any, Any] = run, np.False_ | is_warm, np.True_
    return while_loop(lambda carry: carry[2], until_confirmed, first)[0]


def _goes_on(run: Run, settings: Settings) -> Array:
    return (run.status == RUNNING) & (run.steps < settings.max_steps)


def _by_oracle(form: StandardForm, method: Interior, run: Run, settings: Settings, is_warm: Any) -> Run:
    """Only the oracle has the user's functions. The method, and the test for optimality, get its numbers."""
    oracle, numbers = Oracle(form, run.point), form.without_functions()
    steps = method.steps(numbers, oracle.constants)

    def one_pass(carry: Carry) -> Carry:
        run, state = carry
        step = steps.judge(state, handed_over(oracle(state.query)), settings.tol)
        run = recorded(after_step(numbers, run, step, settings))
        return run, steps.propose(step.state, run.assessment, _goes_on(run, settings))

    def row(carry: Carry, last: Run) -> Array:
        run, state = carry
        return Row.vector(run, _goes_on(run, settings), run.accepted_steps > last.accepted_steps, state.log)

    first = run, steps.init(run.point, run.assessment, is_warm)
    return _repeated(form, method, one_pass, row, first, settings)[0]


def _by_products(form: StandardForm, method: Method, run: Run, settings: Settings) -> Run:
    def one_pass(carry: Carry) -> Carry:
        run, state = carry
        step = method.step(form, run.point, run.assessment, state)
        return recorded(confirmed(form, after_step(form, run, step, settings), settings)), step.state

    def row(carry: Carry, last: Run) -> Array:
        run, goes_on = carry[0], _goes_on(carry[0], settings)
        return Row.vector(run, goes_on, (run.steps > last.steps) & (is_due(run.steps) | ~goes_on))

    first = run, method.init(form, run.point, run.assessment, run.curvatures)
    end, state = _repeated(form, method, one_pass, row, first, settings)
    learned = method.curvatures(state, run.curvatures)
    return end._replace(curvatures=select(end.steps > run.steps, learned, run.curvatures))


def _repeated(
    form: StandardForm,
    method: Algorithm,
    one_pass: Callable[[Carry], Carry],
    row: Callable[[Carry, Run], Array],
    first: Carry,
    settings: Settings,
) -> Carry:
    def goes_on(carry: Carry) -> Array:
        return _goes_on(carry[0], settings)

    def printed_pass(last: Carry) -> Carry:
        carry = one_pass(last)
        show(partial(print_row, method.name), row(carry, last[0]))
        return carry

    if not driver.is_driven():
        return while_loop(goes_on, printed_pass if settings.verbose else one_pass, first)
    packing = Packing(first, limits.SMALL_ARRAY)
    observer = _Observer(method.name, form.layout, settings.verbose, settings.calls_back)

    def observed(carry: Carry, last: Run, is_first: bool) -> list[Any]:
        arrays = packing.packed(carry)
        inputs = row(carry, last), form.prox.unscaled(carry[0].point.x), *arrays
        return driver.in_python(partial(observer, is_first), inputs, (np.True_, np.int32(1), *arrays))

    def burst(packed: list[Any]) -> list[Any]:
        last = packing.opened(packed[2:])
        if isinstance(method, Interior):
            return observed(one_pass(last), last[0], False)
        end = jax.lax.while_loop(
            lambda carry: goes_on(carry) & (carry[0].steps - last[0].steps < packed[1]), one_pass, last
        )
        return observed(end, last[0], False)

    return packing.opened(
        jax.lax.while_loop(lambda packed: packed[0], burst, observed(first, first[0], True))[2:]
    )


class _Observer:
    """It prints, calls back and keeps the time. It answers whether to go on, and for how many passes."""

    def __init__(self, name: str, layout: Layout, verbose: bool, calls_back: bool):
        self._name, self._layout, self._verbose, self._calls_back = name, layout, verbose, calls_back
        # It outlives the solve, so that a later one of the same problem needs fewer bursts.
        self._pace, self._longest = np.inf, 1

    def __call__(self, is_first: bool, vector: Array, x: Array, *arrays: Array) -> tuple[Any, ...]:
        row, watch = Row.read(vector)[0], current_watch()
        now, calls_back = driver.clock(), self._calls_back and watch.callback is not None
        if not is_first:
            then, last = watch.last_seen
            passes = int(row.steps - last.steps)
            self._pace, self._longest = (now - then) / passes, max(self._longest, passes)
            if self._verbose:
                print_row(self._name, vector)
            if calls_back and row.accepted_steps > last.accepted_steps:
                counts = int(row.steps), int(row.accepted_steps)
                watch.tell(
                    Progress(self._layout.unflatten(x), row.objective, row.violation, row.residual, *counts)
                )
        watch.last_seen = now, row
        seconds = min(watch.seconds_left(), _BURST) if row.goes_on else 0
        count = 1 if self._verbose or calls_back else min(seconds / self._pace, _GROWTH * self._longest)
        return seconds > 0, np.int32(max(count, 1)), *arrays
