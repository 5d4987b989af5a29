"""A solve outside `jit`: a Python loop round two compiled functions, the oracle and the pass.

The pass takes its tables, bounds and options as arguments, padded to a few sizes. So a new problem compiles
only its oracle, and the two small programs that read its start and build its `Solution`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..engine.options import Options
from ..form import StandardForm
from ..numerics.trees import is_traced
from ..runtime.cache import PROGRAMS
from ..runtime.devices import default_device
from ..runtime.executable import Executable, like
from ..runtime.waiting import waiting_for
from ..runtime.watch import Progress, Watch
from ..solution import History, Solution, WarmStart
from . import loop, report, stages
from .loop import Start
from .run import Solve, query
from .state import Answer, Marks, Programme, State
from .structure import Structure

# From a call's data to its form, its start and its options. It is called only while tracing.
Statement = Callable[[list[Any]], tuple[StandardForm, Any, Options]]

_FUNCTIONS = "your functions"


class Driver:
    """The programs for every call that has one `statement`, and `data` of these types."""

    def __init__(self, statement: Statement, structure: Structure, data: list[Any]):
        room = structure.room(is_padded=True)

        def solve(data: list[Any]) -> Solve:
            form, _, options = statement(data)
            return Solve(form, structure, options, room)

        def start(data: list[Any], warm: tuple[Any, ...]) -> Start:
            return Start(statement(data)[1], *warm)

        def opening(data: list[Any], warm: tuple[Any, ...], stage: Any) -> Any:
            # Each pass overwrites its state, so every solve needs a new copy of the blank one.
            own, matrix = solve(data).opening(start(data, warm), stage)
            return own, jax.tree.map(jnp.copy, loop.begun(*self._blank, own)[1]), matrix

        def solution(data: list[Any], *end: Any) -> Any:
            arrays, self._fixed = eqx.partition(solve(data).solution(*end), eqx.is_array)
            return arrays

        def describe(data: list[Any]) -> None:
            form, x, options = statement(data)
            self._blank = loop.blank(solve(data).lagrangian(None), room)
            self._layout = form.layout
            self._has_stages = stages.has_stages(form, structure)
            self._stored_rows = form.row_count - form.user.has_simplex_row
            self._cold = (
                np.zeros(form.row_count, x.dtype),
                np.False_,
                np.zeros((), x.dtype),
                np.zeros(x.size, x.dtype),
            )
            self._history = report.blank_history(options, x)

        jax.eval_shape(describe, data)
        self._blank = jax.device_put(self._blank)
        stage = None
        if self._has_stages:
            self._first = Executable(
                _FUNCTIONS,
                lambda a, warm: stages.first(solve(a).form, structure, start(a, warm)),
                data,
                self._cold,
            )
            stage = self._first.returns
        self._opening = Executable(_FUNCTIONS, opening, data, self._cold, stage)
        own, state, matrix = self._opening.returns
        programme = loop.begun(*self._blank, own)[0]
        vector = state.search.gradient
        answer = Answer(vector, vector, vector, state.search.system.entries, vector.update(shape=(3,)))
        self._pass_types = like((programme, state, answer))
        leaves, types = jax.tree.flatten(self._pass_types)
        self._pass_key = loop.advance, types, *leaves, default_device()
        self._pass().started()
        self._oracle = Executable(
            _FUNCTIONS, lambda a, *rest: solve(a).answer(*rest), data, stage, matrix, *query(state)
        )
        self._oracle.started()
        if self._has_stages:
            self._following = Executable(
                _FUNCTIONS, lambda a, *rest: solve(a).following(*rest), data, stage, state
            )
        self._solution = Executable("the result", solution, data, stage, programme, state, self._history)
        self._opening.started()
        self._solution.started()
        self._differentiable = jax.jit(solution)
        # A pass over a small problem takes less time than building a pytree, so the loop works on the leaves.
        self._state = jax.tree.structure(state)
        self._places = jax.tree.unflatten(self._state, range(len(jax.tree.leaves(state))))

    def _pass(self) -> Executable:
        def made() -> tuple[Executable, int]:
            return Executable("the interior method", loop.advance, *self._pass_types, donated=1), 0

        return PROGRAMS.get(self._pass_key, made)

    def _warm(self, warm: WarmStart | None) -> tuple[Any, ...]:
        """A solution of a problem with other constraints contributes only its `x`."""
        rows, _, _, side = self._cold
        if warm is None or (warm.y.shape, warm.kink_side.shape) != ((self._stored_rows,), side.shape):
            return self._cold
        y, penalty, side = (
            np.asarray(each, rows.dtype) for each in (warm.y, warm.curvatures.penalty, warm.kink_side)
        )
        return np.pad(y, (0, rows.size - y.size)), np.True_, penalty, side

    def solve(self, data: list[Any], values: list[Any], given: WarmStart | None, watch: Watch) -> Solution:
        """`values` are those of `data`, which may be under a derivative."""
        values = jax.device_put(values)
        warm = self._warm(given)
        history = jax.tree.map(np.copy, self._history)
        stage = self._first(values, warm) if self._has_stages else None
        while True:
            own, state, matrix = self._opening(values, warm, stage)
            programme = loop.begun(*self._blank, own)[0]
            state = self._iterated(programme, state, jax.tree.leaves((values, stage, matrix)), history, watch)
            if stage is None:
                break
            stage = self._following(values, stage, state)
            if int(stage.kind) == stages.DONE and watch.stop is None:
                break
            if not watch.seconds_left():
                # Whatever this stage has found, it is not yet the answer.
                state = loop.stopped(state)
                break
        if is_traced(data):
            with waiting_for("compiling the derivative"):
                arrays = self._differentiable(data, stage, programme, state, history)
        else:
            # JAX may read a NumPy array in place, so the call waits to end.
            arrays = jax.block_until_ready(self._solution(values, stage, programme, state, history))
        return eqx.combine(arrays, self._fixed)

    def _iterated(
        self, programme: Programme, state: State, inputs: list[Any], history: Any, watch: Watch
    ) -> State:
        oracle, advance = self._oracle.loaded(), self._pass().loaded()
        fixed, leaves = jax.tree.leaves(programme), jax.tree.leaves(state)
        asked, course = query(self._places), self._places.phase.course
        is_watched = history is not None or watch.verbose or watch.callback is not None
        while True:
            before = is_watched and (np.array(leaves[course]), np.array(leaves[self._places.search.marks]))
            leaves = advance(fixed + leaves + oracle(inputs + [leaves[each] for each in asked]))
            if before:
                self._observe(*before, jax.tree.unflatten(self._state, leaves), history, watch)
            if not (loop.is_running(np.asarray(leaves[course])) and watch.seconds_left()):
                return jax.tree.unflatten(self._state, leaves)

    def _observe(self, course: Any, last: Any, state: State, history: History | None, watch: Watch) -> None:
        """For a pass that began with this `course` and these `last` marks."""
        before, marks = (Marks(*np.asarray(each).tolist()) for each in (last, state.search.marks))
        reached: Any = np.asarray(state.search.reached)
        residual = np.max([marks.stationarity, marks.feasibility, marks.complementarity]).item()
        index = int(marks.accepted_steps)
        if watch.verbose:
            report.show(course, before, marks)
        if history is not None and marks.is_shown and index < len(history.objective):
            entry = report.history_entry(history, marks, residual, reached)
            for array, value in zip(jax.tree.leaves(history), jax.tree.leaves(entry), strict=True):
                array[index] = value
        if watch.callback is not None and index > before.accepted_steps:
            x = self._layout.unflatten(reached.copy())
            watch.tell(Progress(x, marks.objective, marks.violation, residual, int(marks.steps), index))
