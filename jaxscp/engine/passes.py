"""Repeating a method's pass: as one `lax.while_loop`, or from Python with a look at each one's progress."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..kkt.oracle import Answer, Query, oracle
from ..methods import Algorithm, Interior, Method
from ..methods.interior.method import InteriorSteps
from ..methods.interior.state import State
from ..numerics import packing
from ..numerics.trees import select
from ..runtime import driver
from ..runtime.compilation import stage
from ..runtime.packing import Packed, while_loop
from ..solution import History
from ..status import RUNNING, Status
from .loop import Run, Settings, after_step, confirmed, recorded, unless_solved
from .observer import Observer
from .table import Row, is_due, print_row, show


class _Passed(NamedTuple):
    """The outcome of some passes."""

    carry: Packed[tuple[Run, Any]]  # with the method's state
    row: Array
    x: Array  # in the user's units
    # The interior method's passes leave these apart, so that neither is part of their program.
    query: Packed[Query] | None = None
    history: History | None = None

    @classmethod
    def of(cls, form: StandardForm, run: Run, state: Any, row: Array) -> "_Passed":
        return cls(Packed((run, state)), row, form.prox.unscaled(run.point.x))


def advance(form: StandardForm, method: Algorithm, run: Run, settings: Settings, is_warm: Any = False) -> Run:
    """Take `method`'s steps until the solve ends or the method is exhausted (status STALLED)."""
    run = unless_solved(form, run, settings)
    if isinstance(method, Method):
        return _by_products(form, method, run, settings)
    if not form.has_kinks:
        return _by_oracle(form, run, settings, is_warm)

    def until_confirmed(carry: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        end = _by_oracle(form, carry[0], settings, carry[1])
        checked = confirmed(form, end, settings)
        return checked, np.True_, checked.status != end.status

    first: tuple[Run, Any, Any] = run, np.False_ | is_warm, np.True_
    return while_loop(lambda carry: carry[2], until_confirmed, first)[0]


def _goes_on(run: Run, settings: Settings) -> Array:
    return (run.status == RUNNING) & (run.steps < settings.max_steps)


def _by_oracle(form: StandardForm, run: Run, settings: Settings, is_warm: Any) -> Run:
    """Only the oracle has the user's functions. The method, and the test for optimality, get its numbers."""
    point = run.point
    limits = Settings(settings.tol, settings.max_steps)
    numbers = form.without_functions()

    def one_pass(last: _Passed, _: Any) -> _Passed:
        assert last.query is not None
        answer = oracle(form, point.kink_side, last.query)
        may_change, passed = _interior_pass(numbers, last.carry, last.query, answer, limits)
        passed = driver.seldom(may_change, partial(_changed_phase, numbers, limits), passed)
        if last.history is None:
            return passed
        return passed._replace(
            history=recorded(passed.carry.opened()[0]._replace(history=last.history)).history
        )

    state = InteriorSteps(numbers).init(point, run.assessment, is_warm, run.curvatures)
    first = _interior_outcome(numbers, run, state, run.accepted_steps == 0, limits)
    end = _repeated(form, Interior.name, one_pass, first._replace(history=run.history), settings)
    last, state = end.carry.opened()
    learned = InteriorSteps(numbers).curvatures(state, last.curvatures, last.status == RUNNING)
    return last._replace(history=end.history, curvatures=learned)


@stage("the interior method")
def _interior_pass(
    numbers: StandardForm, carry: Packed[Any], query: Packed[Query], answer: Packed[Answer], limits: Settings
) -> tuple[Array, _Passed]:
    """Judge the oracle's answer and propose the next query. It also tells whether the phase may change."""
    steps = InteriorSteps(numbers)
    last, state = carry.opened()
    step = steps.judge(state._replace(query=query.opened()), answer.opened(), limits.tol)
    run = after_step(numbers, last, step, limits)
    state = steps.propose(step.state, run.assessment, _goes_on(run, limits))
    return steps.may_change_phase(state), _interior_outcome(numbers, run, state, step.accepted, limits)


@stage("the restoration phase")
def _changed_phase(numbers: StandardForm, limits: Settings, passed: _Passed) -> _Passed:
    assert passed.query is not None
    run, last = passed.carry.opened()
    state, is_exhausted = InteriorSteps(numbers).changed_phase(
        last._replace(query=passed.query.opened()), run.point
    )
    # A restoration that seemed exhausted may have reached the point from which the regular phase goes on.
    is_open = (run.status == RUNNING) | (
        last.restoration.is_on & ~state.restoration.is_on & (run.status == Status.STALLED)
    )
    ended = jnp.where(run.assessment.is_optimal, Status.CONVERGED, Status.STALLED)
    status = jnp.where(is_open, jnp.where(is_exhausted, ended, RUNNING), run.status).astype(jnp.int32)
    return _interior_outcome(numbers, run._replace(status=status), state, last.step_kind > 0, limits)


def _interior_outcome(
    numbers: StandardForm, run: Run, state: State, is_shown: Any, limits: Settings
) -> _Passed:
    row = Row.vector(run, _goes_on(run, limits), is_shown, state.log)
    passed = _Passed.of(numbers, run._replace(history=None), state._replace(query=None), row)
    return passed._replace(query=Packed(state.query))


def _by_products(form: StandardForm, method: Method, run: Run, settings: Settings) -> Run:
    """The passes of a method that calls the user's functions itself, for products with their derivatives."""

    def one_pass(carry: tuple[Run, Any]) -> tuple[Run, Any]:
        run, state = carry
        step = method.step(form, run.point, run.assessment, state)
        return recorded(confirmed(form, after_step(form, run, step, settings), settings)), step.state

    def burst(last: _Passed, count: Any) -> _Passed:
        carry = last.carry.opened()
        before = carry[0].steps

        def is_within(each: tuple[Run, Any]) -> Array:
            return _goes_on(each[0], settings) & (each[0].steps - before < count)

        run, state = one_pass(carry) if count is None else packing.while_loop(is_within, one_pass, carry)
        goes_on = _goes_on(run, settings)
        return _Passed.of(form, run, state, Row.vector(run, goes_on, is_due(run.steps) | ~goes_on))

    state = method.init(form, run.point, run.assessment, run.curvatures)
    first = _Passed.of(form, run, state, Row.vector(run, _goes_on(run, settings), run.accepted_steps == 0))
    end, state = _repeated(form, method.name, burst, first, settings).carry.opened()
    learned = method.curvatures(state, run.curvatures)
    return end._replace(curvatures=select(end.steps > run.steps, learned, run.curvatures))


def _repeated(
    form: StandardForm,
    name: str,
    passes: Callable[[_Passed, Any], _Passed],
    first: _Passed,
    settings: Settings,
) -> _Passed:
    """Repeat `passes` until the run ends.

    `passes` takes one pass or, if it is given a number and its passes are cheap, up to that many.
    """
    if driver.is_driven():
        observer = Observer(name, form.layout, settings)

        def observed(passed: _Passed, is_first: bool = False) -> tuple[Any, Any, _Passed]:
            # It waits for the whole state, so that no piece is compiled for the row alone.
            inputs = passed.row, passed.x, *jax.tree.leaves(passed)
            goes_on, count = driver.in_python(partial(observer, is_first), inputs, (np.True_, np.int32(1)))
            return goes_on, count, passed

        return jax.lax.while_loop(
            lambda each: each[0], lambda each: observed(passes(each[2], each[1])), observed(first, True)
        )[2]

    def shown(passed: _Passed, name: str) -> _Passed:
        show(settings, partial(print_row, name), passed.row)
        return passed._replace(row=None, x=None)  # type: ignore[arg-type]

    return jax.lax.while_loop(
        lambda each: _goes_on(each.carry.opened()[0], settings),
        lambda each: shown(passes(each, None), name),
        shown(first, ""),
    )
