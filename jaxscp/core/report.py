"""What a user sees of a solve: its table, its history and its `Solution`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.options import Options
from ..engine.table import Row, print_row
from ..form import StandardForm
from ..form.horizon import RowLayout
from ..form.optimality import Scales
from ..methods import Curvatures
from ..methods.interior import Log
from ..numerics.probes import probe_like
from ..numerics.trees import replace, stop_gradient
from ..solution import History, Residuals, Solution, Stats, WarmStart
from ..status import RUNNING, Status
from . import derivative
from .lagrangian import Lagrangian
from .lean import maximum, minimum, opened, pruned, where
from .state import PATH, RESTORE, Course, Marks, Programme, Settings, State
from .structure import Structure

_NAME = "interior"


def blank_history(options: Options, x: Any) -> Any:
    if not options.history:
        return None
    iterates = np.full((options.history, x.size), np.nan, x.dtype) if options.keep_iterates else None
    columns: list[Any] = [*(np.full(options.history, np.nan, x.dtype) for _ in range(3)), iterates]
    return History(*columns)


def history_entry(history: History, marks: Marks, residual: Any, reached: Any) -> History:
    x = None if history.x is None else reached[: history.x.shape[1]]
    return History(marks.objective, marks.violation, residual, x)


def recorded(history: History, state: State) -> History:
    marks = opened(Marks, state.search.marks)
    index = where(marks.is_shown > 0.0, marks.accepted_steps.astype(np.int32), len(history.objective))
    residual = maximum(marks.stationarity, marks.feasibility, marks.complementarity)
    entry = history_entry(history, marks, residual, state.search.reached)
    return jax.tree.map(lambda a, value: a.at[index].set(value, mode="drop"), history, entry)


def show(course: Any, before: Any, after: Any) -> None:
    """Print the table's row for a pass, from the marks on either side of it."""
    phase = Course(*np.asarray(course).tolist())
    old, new = (Marks(*np.asarray(each).tolist()) for each in (before, after))
    is_step = new.accepted_steps > old.accepted_steps
    residual = max(new.stationarity, new.feasibility, new.complementarity)
    is_shown = is_step or not (phase.phases or new.accepted_steps or phase.enters)
    row = Row(
        True,
        is_shown,
        new.steps,
        new.accepted_steps,
        new.objective,
        new.violation,
        new.stationarity,
        residual,
    )
    is_newton = old.iterations > 0
    lengths = old.alpha_z * is_newton, old.alpha * is_newton
    mu = old.mu * (is_newton and phase.kind in (PATH, RESTORE))
    log = Log(mu, old.step_norm, old.delta_w, *lengths, new.letter, old.trials + 1, phase.kind == RESTORE)
    print_row(_NAME * is_step, np.array([*row, *log]))


def solution(
    form: StandardForm,
    structure: Structure,
    options: Options,
    settings: Settings,
    kink_side: Array | None,
    programme: Programme,
    state: State,
    history: History | None,
) -> Solution:
    """That of a finished or a stopped solve. It is differentiable in the leaves of `form`."""
    search = state.search
    course, marks = opened(Course, state.phase.course), opened(Marks, search.marks)
    status = where(course.status == float(RUNNING), Status.MAX_STEPS, course.status).astype(jnp.int32)
    converged = status == Status.CONVERGED
    objective, *residuals = jnp.unstack(search.best_values)
    if structure.has_walls:
        # Until a point of the polyhedron has been found, the functions have not been called.
        objective = where(course.enters > 0.0, np.nan, objective)
    end = derivative.End.of(programme, state, kink_side, converged)
    rule = derivative.Rule(structure, options.smoothing is not None, options.throw)
    w, objective = derivative.with_derivative(form, rule, end, search.best[: structure.size], objective)
    x, y = pruned(lambda w: Lagrangian(form, structure).split(w), w)
    if history is not None and history.x is not None:
        history = replace(history, x=jax.vmap(form.layout.arrays)(history.x))
    counts = minimum(marks.steps, settings.max_steps), marks.accepted_steps
    tol = jnp.asarray(settings.tol, x.dtype)

    # What a failed solve learned, such as diverging multipliers, would mislead the next one.
    kept = where(status <= Status.MAX_STEPS, stop_gradient(y), 0)[
        : form.row_count - form.user.has_simplex_row
    ]
    is_cut_short = (status == Status.MAX_STEPS) & (course.kind == PATH)
    zero, zeros = jnp.zeros_like(tol), jnp.zeros_like(kept)
    warm = WarmStart(
        kept,
        probe_like(x) if kink_side is None else kink_side,
        Curvatures(zero, zeros, where(is_cut_short, -marks.mu, 0)),
        Scales(zero, zero, zeros, zero, zero, zero, zero),
    )
    return Solution(
        x=form.layout.unflatten(x),
        objective=objective,
        multipliers=form.multipliers(y),
        status=status,
        residuals=Residuals(*residuals),
        stats=Stats(_NAME, counts[0].astype(jnp.int32), counts[1].astype(jnp.int32), tol),
        history=history,
        derivative_check=derivative.checked(programme, state, end, tol) if options.check_derivative else None,
        _warm_start=warm,
        _rows=RowLayout(form.row_arrays),
    )
