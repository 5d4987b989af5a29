"""Ending with Newton steps on the face that the path points to, which give exact zeros and active sets.

An attempt that does not converge fast is dropped, and the path goes on to a smaller mu.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form.optimality import Assessment
from ...kkt import KKT, Diagonals
from ...kkt.face import Face, face_with, sides_at
from ...numerics import tolerances
from ...numerics.arrays import largest
from ...numerics.trees import select
from .barrier import RELAXATION, BarrierProblem, Errors
from .direction import NewtonSystem
from .state import COLD, POLISH, REFRESH, LiftedProblem, State

# After this many attempts, an iterate on the path may be the answer.
ATTEMPTS = 3
# An attempt is dropped at this many steps that do not halve the residual. A warm start has three more,
# and may halve the violation instead.
_SLOW_STEPS = 2
# Below this mean product, the first attempt is made as soon as every pair has clearly taken a side.
_EARLY = 1e-3


def when_due(
    system: NewtonSystem, state: State, errors: Errors, is_fresh: Array, assessment: Assessment
) -> State:
    """`state`, at the stage POLISH if the path now shows its face.

    The pairs whose eliminated side grows against their own are the active ones (Tapia's indicator).
    """
    polish = state.polish
    barrier = system.barrier
    mean = errors.mean
    on_path = is_fresh & ~state.restoration.is_on & (barrier.pair_count > 0)
    renews = on_path & (mean < 0.1 * polish.means[1])
    ratios = system.other / system.own
    polish = polish._replace(
        ratios=jnp.where(renews, jnp.stack([polish.ratios[1], ratios]), polish.ratios),
        means=jnp.where(renews, jnp.stack([polish.means[1], mean]), polish.means),
    )
    growth = jnp.maximum(ratios / polish.ratios[0], polish.ratios[0] / ratios)
    is_clear = jnp.all(~barrier.is_paired | (growth**2 > polish.means[0] / mean)) & (polish.failures == 0)
    due = jnp.where(is_clear, _EARLY, jnp.minimum(tolerances.face_mu(mean), 1e-2 * polish.tried))
    is_near = errors.largest <= jnp.maximum(jnp.minimum(1e3 * due, 1e-2), 1e2 * assessment.tol)
    is_asked = assessment.is_optimal & (polish.failures < ATTEMPTS) & (mean < 0.1 * polish.tried)
    begins = on_path & (((mean <= due) & is_near) | is_asked)
    return state._replace(
        stage=jnp.where(begins, POLISH, state.stage),
        polish=polish._replace(tried=jnp.where(begins, mean, polish.tried)),
    )


def on_face(system: NewtonSystem, kkt: KKT, state: State) -> tuple[Face, Array, Array]:
    """The face, and the right sides of the step from it."""
    barrier = system.barrier
    it, polish, values = state.it, state.polish, state.values
    is_active = (barrier.is_paired & (system.other > polish.ratios[0] * system.own)).astype(jnp.int32)
    # Of two bounds that both seem active, the nearer one is.
    by_path = jnp.where(
        is_active[0] & is_active[1], jnp.sign(system.own[0] - system.own[1]), is_active[1] - is_active[0]
    )
    is_first = (polish.steps == 0) & (polish.failures >= 0)
    sides = jnp.where(
        is_first, by_path, sides_at(barrier.bounds, it.v, it.y, values.rows, values.grad_lag - polish.outward)
    )
    face = face_with(barrier.lifting, barrier.bounds, it.v, it.y, values.rows, sides)
    first = -values.grad_lag - kkt.hprod(face.v - it.v) - kkt.jtprod(face.y - it.y)
    return face, first, face.dual_shift - values.rows - kkt.jprod(face.v - it.v)


def stabiliser(barrier: BarrierProblem, diagonals: Diagonals, second: Array) -> Array:
    """The δ_c of stabilised SQP (Wright, 1998). It bounds the multiplier of a row that others imply.

    An equality is such a row too, once the face holds all its variables.
    """
    is_linear = np.arange(second.size) < barrier.first_cone
    residual = largest(jnp.where(is_linear & ~diagonals.is_held[barrier.size :], second, 0))
    return is_linear * jnp.maximum(RELAXATION * residual, 10 * tolerances.least_shift(second))


def stepped(
    problem: LiftedProblem,
    barrier: BarrierProblem,
    state: State,
    is_held: Array,
    reached: Array,
    y: Array,
    is_sound: Array,
    step: Array,
) -> State:
    """`state` after a step on the face. Its x comes from P's prox, so its zeros and bounds are exact."""
    lifting = problem.lifting
    units, polish, values = state.units, state.polish, state.values
    low, high = barrier.bounds[:, barrier.size :]
    in_range = y.at[: low.size].set(jnp.clip(y[: low.size], low, high))
    outward = jnp.where(is_held[: barrier.size], -values.grad_lag, 0)
    subgradient = lifting.pulled_back(in_range * units.multipliers)[1] + outward * units.gradients
    x = problem.form.prox((reached * units.variables + step * subgradient)[: lifting.x_size], step)
    v = reached.at[: x.size].set(x / units.variables[: x.size])
    # The path ends near the solution, so a long step from it shows that the face is wrong.
    is_near = (largest(reached - state.it.v) < 0.3 * jnp.maximum(largest(v), 1)) | (polish.failures < 0)
    # So far out, rounding would hide a violation.
    is_near &= largest(reached - state.it.v) < tolerances.far_out(v)
    moved = state._replace(
        it=state.it._replace(v=v, y=y), polish=polish._replace(outward=reached - v, steps=polish.steps + 1)
    )
    return select(is_sound & is_near, moved, _dropped(state))


def reviewed(state: State, assessment: Assessment) -> State:
    """`state`, with the attempt dropped if it gains too little. `assessment` is of its last point."""
    polish = state.polish
    has_stepped = (state.stage == POLISH) & (polish.steps > 0)
    errors = jnp.stack([assessment.error, jnp.maximum(assessment.feasibility, assessment.tol)])
    is_halved = errors < polish.errors / 2
    # A warm start's face may change at several steps, and each change throws the multipliers off.
    gains = is_halved[0] | (is_halved[1] & (polish.failures < 0))
    polish = polish._replace(
        slow_steps=polish.slow_steps + (has_stepped & ~gains),
        errors=jnp.where(has_stepped, jnp.minimum(errors, polish.errors), jnp.inf),
    )
    state = state._replace(polish=polish)
    is_lost = has_stepped & (state.step_kind == 0)
    return select(
        is_lost | (polish.slow_steps >= _SLOW_STEPS + 3 * (polish.failures < 0)), _dropped(state), state
    )


def _dropped(state: State) -> State:
    """`state` back on the path, where the attempt began."""
    polish = state.polish
    return state._replace(
        stage=jnp.where(polish.failures < 0, COLD, REFRESH).astype(jnp.int32),
        it=state.origin.it,
        polish=polish._replace(
            outward=0 * state.origin.it.v,
            steps=0 * polish.steps,
            slow_steps=0 * polish.slow_steps,
            failures=polish.failures + 1,
        ),
        stall_count=state.stall_count + 3,
    )
