"""The passes of the interior method: each evaluates one trial, and factors at most one matrix."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...kkt import Derivatives, Units, hessian_entries, jacobian_entries
from ...kkt.face import lifted_multipliers
from ...numerics import tolerances
from ...numerics.arrays import inner
from ...numerics.branches import only_if
from ...numerics.trees import select
from ..base import Curvatures, Method, Step
from .barrier import Barrier, Iterate
from .filter import Filter
from .finish import ATTEMPTS, after_face, off_failed_face, snapped
from .path import after_path, moved_along
from .planning import planned
from .start import after_start, starting_point
from .state import ESTIMATE, FACE, PATH, PATIENCE, START, Damping, Finish, Measures, Search, State


class Interior(Method):
    """A primal-dual interior method on the lifted problem, finished by Newton steps on a face.

    It follows Wächter and Biegler (2006), but restores feasibility by least squares in the same loop.
    On a convex quadratic problem it takes the predictor-corrector steps of Mehrotra (1992).
    """

    is_warm: bool = eqx.field(static=True)  # try the start's own face first

    name: ClassVar[str] = "interior"
    default_max_steps: ClassVar[int] = 10_000
    # It keeps its own sparse derivatives, and needs no others.
    is_first_order: ClassVar[bool] = True

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> State:
        zero, count, structure = jnp.zeros_like(point.objective), jnp.int32(0), form.structure
        barrier, infinite = Barrier(form, zero), zero + jnp.inf
        lifting, ones = barrier.lifting, jnp.ones(barrier.is_paired.shape, zero.dtype)
        v, y = lifting.completed(point.x, point.rows), jnp.zeros(lifting.row_count, zero.dtype)
        if self.is_warm:
            y = lifted_multipliers(
                form, lifting, point.x, point.y, point.gradient + point.reaction, assessment.step
            )
        it, values = Iterate(v, y, ones, ones, barrier.cones.on_heads(1, v)), barrier.values(point, v)
        constants = Derivatives(
            jacobian_entries(form, point.x, point.lean) if structure.is_affine else v[:0],
            hessian_entries(form, point.x, point.y, point.lean) if structure.is_quadratic else v[:0],
        )
        units, due = (
            Units(jnp.ones_like(v), jnp.ones_like(y), zero + jnp.nan),
            zero + tolerances.face_mu(v),
        )
        return State(
            mode=count + (FACE if self.is_warm else START),
            is_bold=jnp.array(structure.is_quadratic and not form.has_kinks),
            softness=zero,
            it=it,
            values=values,
            constants=constants,
            measures=Measures(units, point.row_norms, point.row_spreads, zero),
            search=Search(it, zero, zero, zero, zero, zero, jnp.array(True), count - 1),
            filter=Filter.empty(zero + 1),
            damping=Damping(zero, zero),
            relief=zero + tolerances.first_relief(zero),
            finish=Finish(
                (it, values),
                jnp.stack([ones, ones]),
                infinite,
                due,
                jnp.zeros_like(v),
                infinite,
                count,
                count,
                count - self.is_warm,
            ),
            mu=zero + 0.1,
            first_mu=infinite,
            error=infinite,
            best_error=infinite,
            restored_violation=infinite,
            troubles=count,
            idle=count,
        )

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: State) -> Step:
        barrier, state = Barrier(form, state.softness), off_failed_face(state, assessment.error)
        if not form.structure.is_quadratic:
            # As a constant, this lets the compiler drop all that is bold.
            state = state._replace(is_bold=jnp.array(False))
        if form.has_kinks:
            # The loop may have turned to another subgradient.
            is_here = (state.mode == FACE) & (state.finish.steps > 0)
            state = state._replace(values=select(is_here, barrier.values(point, state.it.v), state.values))
        needs_direction = (state.search.backtracks < 0) & (state.mode != START)
        state = only_if(needs_direction, partial(planned, form, barrier, point.lean, assessment), state)

        stage, moved = jnp.maximum(state.mode - ESTIMATE, 0), moved_along(barrier, state)
        places = (
            lambda: starting_point(form, barrier, state, assessment.length),
            lambda: moved.v[: point.x.size],
            lambda: snapped(form, barrier, state, assessment.step),
        )
        # The user's functions are never evaluated at the outcome of a failed factorisation.
        x = jnp.where(state.search.is_sound, form.prox.project(jax.lax.switch(stage, places)), point.x)
        y = jnp.where(
            state.mode == PATH, moved.y, jnp.where(state.mode == FACE, state.it.y + state.search.move.y, 0)
        )
        near = point._replace(row_norms=state.measures.row_norms, row_spreads=state.measures.row_spreads)
        trial = form.evaluate(
            x, barrier.lifting.pulled_back(y, barrier.coefficients)[0], point.lean, near=near
        )
        judges = [
            partial(judge, form, barrier, state, trial) for judge in (after_start, after_path, after_face)
        ]
        accepted, state = jax.lax.switch(stage, judges)

        exhausted = (state.idle > PATIENCE) | ~(state.damping.value < tolerances.hopeless_damping(x))
        awaits_face = (state.mode != FACE) & (state.finish.failures < ATTEMPTS) & (barrier.pair_count > 0)
        # Under huge multipliers, a violation within the tolerance can still buy a much lower objective.
        bought = inner(jnp.abs(trial.y), form.violation(trial.rows))
        is_cheap = (bought > 100 * assessment.tol * jnp.maximum(jnp.abs(trial.objective), 1)) & (
            state.idle < PATIENCE // 3
        )
        return Step(
            trial, accepted, state, state.measures.curvature, exhausted, (awaits_face | is_cheap) & ~exhausted
        )

    def curvatures(self, state: State, known: Curvatures) -> Curvatures:
        return known
