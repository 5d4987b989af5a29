"""The passes of the interior method. Each judges the oracle's answer, and then proposes the next point."""

from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from ...form import Point
from ...form.optimality import Assessment
from ...kkt import Derivatives, Units
from ...kkt.face import lifted_multipliers
from ...kkt.oracle import Answer, Query, blank_entries
from ...linear.maps import matmul
from ...numerics import tolerances
from ...numerics.arrays import inner, largest, positive_or
from ...numerics.branches import only_if
from ...numerics.packing import as_vector, switch, unchanged
from ...numerics.trees import select
from ..base import Algorithm, Curvatures, Step, has_settled
from ..quasi_newton import bfgs_updated
from . import embedding, inertia, line_search, polish, restoration, start
from .barrier import BarrierProblem, Iterate, Values
from .direction import Search
from .filter import Filter, Reference
from .planning import planned
from .state import (
    COLD,
    DIRECTION,
    ESTIMATE,
    FAILED,
    PATIENCE,
    POLISH,
    REFRESH,
    SEARCH,
    SEEN,
    SOUGHT,
    UNSEEN,
    WARM,
    Endgame,
    LiftedProblem,
    Log,
    Origin,
    Polish,
    Restoration,
    State,
    Trials,
)


class Interior(Algorithm):
    """The filter method of Wächter and Biegler (2006) on the lifted problem, and then a polish on its face.

    A convex quadratic problem takes predictor-corrector steps in place of the filter's.
    """

    name: ClassVar[str] = "interior"
    # It keeps its own derivatives, and needs no others.
    is_first_order: ClassVar[bool] = True


class InteriorSteps(LiftedProblem):
    """Pure functions of a `State` and of numbers. None can call the user's functions."""

    def init(self, point: Point, assessment: Assessment, is_warm: Any, known: Curvatures) -> State:
        """A warm start first tries its own face, unless it is a point of an unfinished path."""
        form, lifting = self.form, self.lifting
        resumes = is_warm & (known.penalty < 0)
        tries_face = is_warm & ~resumes
        zero = jnp.zeros_like(point.objective)
        count = jnp.int32(0)
        no = jnp.array(False)
        v = lifting.completed(point.x, point.rows)
        y = lifted_multipliers(form, lifting, point.x, point.y, point.grad_lag, assessment.step)
        pairs = jnp.ones((2, v.size + lifting.ranges.shape[1]), v.dtype)
        it = Iterate(v, y, pairs, pairs, jnp.asarray(lifting.cones.centre))
        values = Values(zero, v, y, v, jnp.zeros(2, v.dtype))
        search = Search(it, zero, zero, zero)
        never = zero + jnp.inf
        state = State(
            stage=jnp.where(tries_face, WARM, COLD).astype(jnp.int32),
            query=Query(point.x, point.y, zero, no | is_warm),
            is_convex=jnp.array(self.may_be_convex),
            feasibility=count + UNSEEN,
            first_x=point.x,
            length=start.typical_length(form, point),
            push=start.first_push(assessment.error, is_warm, resumes),
            units=Units.ones(lifting),
            sides=self.sides(Units.ones(lifting), False),
            it=it,
            values=values,
            derivatives=blank_entries(form),
            secant=(point.x, point.gradient) if form.lacks_curvature else None,
            mu=zero + start.FIRST_MU,
            first_mu=never,
            kappa=zero,
            endgame=Endgame(it, never, never, never, no) if self.may_be_convex else None,
            ray=0 * v if self.may_be_convex else None,
            search=search,
            origin=Origin(it, values, search, Reference(never, zero, zero), zero),
            trials=Trials.none(y),
            filter=Filter.empty(zero),
            delta_w=jnp.zeros(2, v.dtype),
            restoration=Restoration(no, v, zero, Filter.empty(zero), zero),
            polish=Polish(
                ratios=jnp.stack([pairs] * 2),
                means=jnp.stack([never] * 2),
                tried=never,
                outward=0 * v,
                errors=jnp.stack([never] * 2),
                steps=count,
                slow_steps=count,
                failures=count - tries_face,
            ),
            best_errors=jnp.stack([never] * 2),
            stall_count=count,
            step_kind=count,
            log=jnp.zeros(len(Log._fields), v.dtype),
        )
        return self._asking(state)

    def judge(self, state: State, answer: Answer, tol: Array) -> Step:
        """The first half of a pass: take the oracle's `answer` to the last query, and accept or refuse it."""
        state = self._as_traced(state)
        point = answer.point
        barrier = self.barrier(state)
        is_finite = point.is_finite
        stage = state.stage
        derivatives = self._with_curvature(state, answer)
        trial = self._trial(barrier, state)
        if self.structure.is_pinned.any():
            # The projection onto the bounds has the last word on a variable that has no barrier.
            size = point.x.size
            own = jnp.where(self.structure.is_pinned, point.x / state.units.variables[:size], trial.v[:size])
            trial = trial._replace(v=trial.v.at[: own.size].set(own))
        values = barrier.values(point, trial)

        def started(state: State) -> State:
            scaled = start.scaled(self, state._replace(derivatives=derivatives), point)
            return scaled._replace(derivatives=None)

        def taken(state: State) -> State:
            is_polish = state.stage == POLISH
            step_kind = jnp.where(is_polish, ord("p"), jnp.where(state.stage == SEARCH, ord("m"), ord(" ")))
            restores = state.feasibility == SOUGHT
            following = jnp.where(is_polish, POLISH, jnp.where(restores, FAILED, DIRECTION))
            return state._replace(stage=following, it=trial, values=values, step_kind=step_kind * is_finite)

        def searched(state: State) -> State:
            return line_search.judged(
                self.barrier(state), state, trial, values, is_finite, not self.structure.is_affine
            )

        # Only the filter's trials are judged. A start is scaled, and any other point is accepted as it is.
        branch = jnp.where(stage <= WARM, 0, 1 + ((stage == SEARCH) & ~state.is_convex))
        following = switch(
            branch, (started, taken, searched), state._replace(derivatives=None, step_kind=0 * stage)
        )
        accepted = following.step_kind > 0

        # Far out, rounding hides a violation, and a problem with no feasible point would seem unbounded.
        is_lost = (state.feasibility == UNSEEN) & ~state.restoration.is_on & (stage == SEARCH)
        is_lost &= accepted & (largest(trial.v) > tolerances.far_out(tol))
        following = following.restarted(is_lost, True)
        accepted = accepted & ~is_lost
        violation = self.form.violation(point.rows)
        is_feasible = jnp.all(violation <= tolerances.real_violation(tol) * state.length * point.row_norms)
        is_first_seen = is_feasible & is_finite & (following.feasibility == UNSEEN)

        # The derivatives that are kept are those at the iterate, and not those of a refused trial.
        is_here = accepted | (stage <= WARM)
        is_exact = has_settled(state.values.objective, values.objective)
        is_exact = jnp.where(accepted & (stage == SEARCH), is_exact, state.query.is_exact)
        following = following._replace(
            query=state.query._replace(is_exact=is_exact),
            feasibility=jnp.where(is_first_seen, SEEN, following.feasibility),
            derivatives=select(is_here, derivatives, state.derivatives),
            secant=state.secant and select(is_here, (point.x, point.gradient), state.secant),
            log=self._logged(state, following.step_kind),
        )

        # What the engine is told. An optimal point does not end the solve while a polish is still to come.
        exhausted = (following.stall_count > PATIENCE) | (~is_finite & ((stage <= REFRESH) | state.is_convex))
        is_polished = (stage == POLISH) & accepted
        awaits_polish = (
            ~is_polished & (following.polish.failures < polish.ATTEMPTS) & (barrier.pair_count > 0)
        )
        # Under huge multipliers, a violation within the tolerance can still buy a much lower objective.
        gain = inner(jnp.abs(point.y), violation)
        is_bought = gain > 100 * tol * jnp.maximum(jnp.abs(point.objective), 1)
        is_bought &= following.stall_count < PATIENCE // 2
        # The estimates of the multipliers can make a start optimal before any Hessian has been factored.
        is_unfactored = (stage == REFRESH) & (state.best_errors[0] == jnp.inf)
        hessian_diagonal = self.kkt(following).diagonal * state.units.gradients / state.units.variables
        curvature = largest(hessian_diagonal[: point.x.size] * point.x) / positive_or(largest(point.x), 1)
        return Step(
            trial=point,
            accepted=accepted,
            state=following,
            curvature=jnp.where(accepted, curvature, 0),
            exhausted=exhausted,
            is_provisional=(awaits_polish | is_bought) & ~exhausted,
            is_indefinite=~state.is_convex & ((state.delta_w[0] > inertia.FIRST) | is_unfactored),
        )

    def propose(self, state: State, assessment: Assessment, goes_on: Array) -> State:
        """The second half of a pass: factor the matrix if a new direction is due, and make the next query."""
        derivatives = state.derivatives
        state = polish.reviewed(state, assessment)
        state = embedding.along_ray(self, state) if self.may_be_convex else state

        def plan(state: State) -> State:
            whole = self._as_traced(state)._replace(derivatives=derivatives)
            return planned(self, assessment, whole)._replace(derivatives=None)

        state = only_if(goes_on & (state.stage >= ESTIMATE), plan, state._replace(derivatives=None))
        return self._asking(state._replace(derivatives=derivatives))

    def curvatures(self, state: State, known: Curvatures, is_cut_short: Array) -> Curvatures:
        """`known`, with a mark if the next solve should not spend its steps on another polish."""
        has_face = (state.stage == POLISH) & (state.polish.slow_steps <= 1)
        resumes = is_cut_short & ~has_face & ~state.restoration.is_on
        return known._replace(penalty=jnp.where(resumes, -1, jnp.maximum(known.penalty, 0)))

    def may_change_phase(self, state: State) -> Array:
        """Whether the last pass may begin or end the restoration, which `changed_phase` then sees to."""
        return (state.stage == FAILED) | restoration.has_stepped(state)

    def changed_phase(self, state: State, point: Point) -> tuple[State, Array]:
        """The next state, and whether the method is exhausted. `point` is the last accepted one."""
        derivatives = state.derivatives
        state = state._replace(derivatives=None)
        state = restoration.after_step(self, point, state)
        has_failed = (state.stage == FAILED).astype(jnp.int32)
        state = switch(has_failed, (unchanged, partial(restoration.after_failure, self)), state)
        return self._asking(state._replace(derivatives=derivatives)), state.stall_count > PATIENCE

    def _as_traced(self, state: State) -> State:
        """A problem that is not quadratic never takes predictor-corrector steps.

        With `is_convex` as a constant False, the compiler leaves their code out.
        """
        return state if self.may_be_convex else state._replace(is_convex=jnp.array(False))

    def _trial(self, barrier: BarrierProblem, state: State) -> Iterate:
        return select(state.stage == SEARCH, state.search.trial(barrier, state.it), state.it)

    def _asking(self, state: State) -> State:
        """`state` with the query for its stage."""
        form = self.form
        units = state.units
        trial = self._trial(self.barrier(state), state)
        x = (trial.v * units.variables)[: self.lifting.x_size]
        is_cold = state.stage == COLD
        # The user's functions are never evaluated at the outcome of a failed factorisation.
        x = form.prox.project(jnp.where(jnp.isfinite(x), x, state.query.x))
        y = self.lifting.pulled_back(trial.y * units.multipliers)[0]
        x = jnp.where(is_cold, start.pushed(form, x, state.length, state.push), x)
        y = jnp.where(is_cold & ~state.is_near, 0, y)
        is_exact = state.query.is_exact | (state.stage == POLISH)
        return state._replace(query=Query(x, y, (~state.restoration.is_on).astype(x.dtype), is_exact))

    def _with_curvature(self, state: State, answer: Answer) -> Derivatives:
        """Where the functions have no second derivatives, BFGS updates stand in for them."""
        point, (jacobian, _) = answer
        if state.secant is None:
            return answer.derivatives
        (x, gradient), (old_jacobian, hessian) = state.secant, state.derivatives
        change = state.query.weight * (point.gradient - gradient) + matmul(point.y, jacobian - old_jacobian)
        updated = bfgs_updated(hessian, point.x, point.x - x, change)
        return Derivatives(jacobian, jnp.where(state.stage <= WARM, hessian, updated))

    def _logged(self, state: State, step_kind: Array) -> Array:
        search = state.search
        is_step = state.stage == SEARCH
        log = Log(
            mu=state.mu * (state.stage != POLISH),
            step_norm=jnp.where(is_step, largest(search.move.v), 0),
            regularisation=state.delta_w[0] * is_step,
            alpha_z=jnp.where(is_step, search.alpha_z, state.stage == POLISH),
            alpha=jnp.where(is_step, search.alpha, state.stage == POLISH),
            step_kind=step_kind,
            trials=state.trials.refused + 1,
            is_restoring=state.restoration.is_on,
        )
        return as_vector(log, state.mu.dtype)
