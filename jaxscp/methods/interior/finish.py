"""Ending with Newton steps on the face that the path points to, which give exact zeros and active sets.

An attempt that does not converge fast is dropped, and the path goes on to a smaller mu.
"""

import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...kkt.face import Face, Sides, face_with, multiplier_ranges, sides_at
from ...numerics.arrays import largest
from ...numerics.trees import select
from .barrier import Barrier
from .state import FACE, PATH, START, State

# After this many attempts, an iterate on the path may be the answer.
ATTEMPTS = 2
# An attempt is dropped at this many steps that do not halve the residual. A warm start has three more.
_STRIKES = 2


def onto_face(barrier: Barrier, state: State, mean: Array, assessment: Assessment) -> State:
    finish, it = state.finish, state.it
    on_path = (state.mode == PATH) & ~barrier.restoring & (barrier.pair_count > 0)
    is_due = (mean <= finish.due) & (state.error <= 1e3 * jnp.maximum(finish.due, assessment.tol / 10))
    enters = on_path & (is_due | (assessment.is_optimal & (finish.failures < ATTEMPTS)))
    renews = on_path & (mean < 0.1 * finish.ratios_mean)
    finish = finish._replace(
        path=select(enters, (it, state.values), finish.path),
        ratios=jnp.where(renews, jnp.stack([finish.ratios[1], it.z / it.s]), finish.ratios),
        ratios_mean=jnp.where(renews, mean, finish.ratios_mean),
        due=jnp.where(enters, 1e-2 * jnp.minimum(mean, finish.due), finish.due),
    )
    return state._replace(mode=jnp.where(enters, FACE, state.mode), finish=finish)


def current_face(barrier: Barrier, state: State, pull: Array) -> Face:
    """The first step from the path takes the pairs whose z / s has grown as active (Tapia's indicator)."""
    it, finish, lifting = state.it, state.finish, barrier.lifting
    sides = sides_at(lifting, state.units, it.v, it.y, state.values.rows, pull - finish.outward)
    is_active = barrier.is_paired & (it.z > finish.ratios[0] * it.s)
    by_bounds, by_rows = barrier.scattered(jnp.where(is_active == barrier.is_bound, 1, 0))
    is_first = (finish.steps == 0) & (finish.failures >= 0)
    return face_with(
        lifting,
        state.units,
        it.v,
        it.y,
        state.values.rows,
        select(is_first, Sides(by_bounds, by_rows), sides),
    )


def snapped(form: StandardForm, barrier: Barrier, state: State, step: Array) -> Array:
    """The next x as an output of P's prox, so with exact zeros, and exactly on the bounds that hold it."""
    lifting, (low, high), move = barrier.lifting, multiplier_ranges(barrier.lifting), state.search.move
    y = state.it.y + move.y
    y = y.at[: low.size].set(jnp.clip(y[: low.size], low, high))
    subgradient = lifting.pulled_back(y, barrier.coefficients)[1] + state.finish.outward
    return form.prox((state.it.v + move.v + step * subgradient)[: lifting.x_size], step)


def after_face(form: StandardForm, barrier: Barrier, state: State, trial: Point) -> tuple[Array, State]:
    move, finish, units = state.search.move, state.finish, state.units
    reached = state.it.v + move.v
    v = reached.at[: trial.x.size].set(trial.x)
    # The path ends near the solution, so a long step from it shows that the face is wrong.
    is_near = largest(move.v / units.variables) < 0.3 * jnp.maximum(largest(v / units.variables), 1)
    accepted = trial.is_finite & state.search.is_sound & (is_near | (finish.failures < 0))
    return accepted, state._replace(
        it=state.it._replace(v=v, y=state.it.y + move.y),
        values=barrier.values(trial, v),
        search=state.search._replace(backtracks=jnp.int32(-1), is_sound=jnp.array(True)),
        finish=finish._replace(
            outward=(reached - v) * units.pulls / units.variables,
            steps=finish.steps + 1,
            strikes=finish.strikes + jnp.where(accepted, 0, _STRIKES + 3),
        ),
    )


def off_failed_face(state: State, error: Array) -> State:
    """`error` is the residual after the last step."""
    finish = state.finish
    has_stepped, is_warm = (state.mode == FACE) & (finish.steps > 0), finish.failures < 0
    strikes = finish.strikes + (has_stepped & ~(error < finish.error / 2))
    fails = strikes >= _STRIKES + 3 * is_warm
    it, values = select(fails, finish.path, (state.it, state.values))
    finish = finish._replace(
        error=jnp.where(fails | ~has_stepped, jnp.inf, jnp.minimum(error, finish.error)),
        steps=finish.steps * ~fails,
        strikes=strikes * ~fails,
        failures=finish.failures + fails,
    )
    mode = jnp.where(fails, jnp.where(is_warm, START, PATH), state.mode)
    return state._replace(mode=mode, it=it, values=values, finish=finish, idle=state.idle + 5 * fails)
