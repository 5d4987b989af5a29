"""The feasible methods of Lu (2013) and of Yu, Pong and Lu (2021)."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form import Point, StandardForm
from ...form.blocks import Zero
from ...form.cone_block import ConeBlock
from ...form.optimality import Assessment
from ...inputs.parameters import (
    Requirements,
    above,
    as_optional_parameter,
    as_parameter,
    nonnegative,
    require_broadcast,
    scalar,
)
from ...numerics import tolerances
from ...numerics.arrays import inner, positive_or
from ...numerics.trees import select
from ...subproblems.ball import MovingBall, has_one_ball, solve_ball
from ...subproblems.multipliers import Model, solve_model
from ...subproblems.projection import rounding_gap
from ..base import Curvatures, Method, Step, objective_change, smooth_change, value_noise
from ..spectral import Secants, bounded_below, first_curvatures, secants

# The method is exhausted after this many trials that lower neither the residual nor the objective.
_PATIENCE = 200


class _State(NamedTuple):
    curvature: Array
    row_curvature: Array
    objectives: Array  # the last accepted objectives, less the current one
    inner_penalty: Array
    best_error: Array
    stall_count: Array


class _Verdict(NamedTuple):
    accepted: Array
    curvature: Array
    row_curvature: Array


class _MovingBalls(Method):
    """Each constraint is replaced by a ball inside it, and every accepted iterate is feasible."""

    needs_feasible_start: ClassVar[bool] = True

    def check(self, form: StandardForm) -> None:
        if any(isinstance(block, ConeBlock) for block in form.blocks):
            raise ValueError(
                f"{self.name} does not handle Conic constraints. Use method=SMBA() or method=None."
            )
        if any(isinstance(b, Zero) and b.size for b in form.blocks[: len(form.user.constraint_layouts)]):
            raise ValueError(
                f"{self.name} keeps every iterate feasible, which no ball can do for an Equality. "
                "Use method=None, or state linear equalities as a Polyhedron domain."
            )

    @abc.abstractmethod
    def _start(self, form: StandardForm, curvature: Array, rows: Array) -> tuple[Array, Array, int]:
        """The first curvatures, given guesses for them, and how many objectives to remember."""

    @abc.abstractmethod
    def _judge(
        self, form: StandardForm, point: Point, trial: Point, secant: Secants, state: _State, length: Array
    ) -> _Verdict:
        """Whether to accept a finite trial, and the next curvatures."""

    def systems(self, form: StandardForm) -> tuple[str, ...]:
        return () if has_one_ball(form) else ("models",)

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        curvature, rows, memory = self._start(form, *first_curvatures(form, point, assessment, known))
        curvature, rows = bounded_below(curvature, rows, point, assessment)
        one = jnp.ones_like(curvature)
        return _State(curvature, rows, jnp.zeros(memory, one.dtype), one, jnp.inf * one, jnp.int32(0))

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        # Aiming a little inside absorbs rounding and an inexact dual. The aim is never deeper than
        # the current point, which so stays in the model's feasible set.
        rounding = tolerances.sum_rounding(point.x) * point.row_spreads
        depth = 0.1 * assessment.tol * assessment.row_units
        if has_one_ball(form):
            margin = jnp.maximum(jnp.minimum(-point.rows, depth), jnp.minimum(rounding, 3 * depth))
            x, y = solve_ball(
                form, point, state.curvature, MovingBall.of_row(point, state.row_curvature, margin), point.y
            )
        else:
            margin = jnp.where(form.in_domain_rows, 0, jnp.maximum(depth, jnp.minimum(rounding, 3 * depth)))
            x, y, inner_penalty = _solve_balls(form, point, assessment, state, margin)
            state = state._replace(inner_penalty=inner_penalty)
        trial = form.evaluate(x, y, point.kink_side)
        secant = secants(form, point, trial)
        # Reaching the margin from the very boundary may cost the objective this much.
        tightened = form.blockwise("tightened", point.rows, margin)
        allowance = value_noise(point, y) + inner(y, form.violation(tightened))
        lenient = state._replace(objectives=state.objectives + allowance)
        verdict = self._judge(form, point, trial, secant, lenient, assessment.length)
        failed = _Verdict(jnp.array(False), 4 * state.curvature, 4 * state.row_curvature)
        accepted, curvature, rows = select(trial.is_finite, verdict, failed)

        change = objective_change(point, trial, assessment.length)
        objectives = jnp.where(accepted, jnp.append(state.objectives[1:] - change, 0), state.objectives)
        progressed = (assessment.error < 0.99 * state.best_error) | (accepted & (change < -allowance))
        state = _State(
            *bounded_below(curvature, rows, point, assessment),
            objectives,
            state.inner_penalty,
            jnp.where(progressed, jnp.minimum(state.best_error, assessment.error), state.best_error),
            jnp.where(progressed, 0, state.stall_count + 1),
        )
        exhausted = (state.stall_count > _PATIENCE) | ~jnp.isfinite(curvature + jnp.sum(rows))
        return Step(trial, accepted, state, secant.lagrangian, exhausted)

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(objective=state.curvature, rows=state.row_curvature)


def _solve_balls(
    form: StandardForm, point: Point, assessment: Assessment, state: _State, margin: Array
) -> tuple[Array, Array, Array]:
    """The subproblem over an intersection of balls, each with its own curvature."""
    norms = positive_or(jnp.maximum(point.row_norms, form.pool(jnp.abs(point.rows)) / assessment.length), 1)
    ball_curvature = form.blockwise("tightened", jnp.zeros_like(margin), state.row_curvature)
    model = Model(
        form,
        point.x,
        point.gradient,
        form.blockwise("tightened", point.rows, margin),
        form.jacobian(point),
        norms**-2,
        np.ones(form.row_count, bool),
        ball_curvature=jnp.where(form.in_domain_rows, 0, ball_curvature),
    )
    max_gap = jnp.min(0.05 * assessment.tol * assessment.row_units / norms)
    rounding = rounding_gap(point.x, assessment.length)
    max_gap = rounding if form.domain_row_count else jnp.maximum(max_gap, rounding / 16)
    accuracy = assessment.model_accuracy
    solved = solve_model(
        model, point.y, assessment.subgradient, state.curvature, state.inner_penalty, accuracy, max_gap
    )
    usable = (solved.gap <= max_gap) | (form.domain_row_count == 0)
    # A trial that may be outside the domain is not evaluated; its NaN multipliers reject it.
    return jnp.where(usable, solved.x, point.x), jnp.where(usable, solved.y, jnp.nan), solved.inner_penalty


def _violated(form: StandardForm, trial: Point) -> Array:
    return (form.violation(trial.rows) > 0) & ~form.in_domain_rows


class SCP(_MovingBalls):
    """Sequential convex programming with fixed Lipschitz constants (Lu, 2013, section 3).

    `lipschitz` bounds the curvature of the smooth objective, and `constraint_lipschitz` that of
    the constraints: one number, or a list with an entry for each constraint. A constant that is not
    given, or that a trial proves too small, is doubled until it holds, and never lowered.
    """

    lipschitz: Any = eqx.field(default=None, converter=as_optional_parameter)
    constraint_lipschitz: Any = eqx.field(default=None, converter=as_optional_parameter)

    name: ClassVar[str] = "SCP"
    default_max_steps: ClassVar[int] = 200_000

    def requirements(self) -> Requirements:
        if self.lipschitz is not None:
            yield scalar("lipschitz", self.lipschitz)
            yield nonnegative("lipschitz", self.lipschitz)
        if self.constraint_lipschitz is not None:
            yield nonnegative("constraint_lipschitz", self.constraint_lipschitz)

    def _start(self, form: StandardForm, curvature: Array, rows: Array) -> tuple[Array, Array, int]:
        curvature = 1e-3 * curvature if self.lipschitz is None else self.lipschitz.astype(rows.dtype)
        if self.constraint_lipschitz is None:
            return curvature, 1e-3 * rows, 1
        count = len(form.user.constraint_layouts)
        require_broadcast("constraint_lipschitz", self.constraint_lipschitz, (count,))
        given = jnp.broadcast_to(self.constraint_lipschitz, (count,)).astype(rows.dtype)
        given = jnp.pad(given, (0, len(form.blocks) - count))
        return curvature, given[np.repeat(np.arange(len(form.blocks)), [b.size for b in form.blocks])], 1

    def _judge(
        self, form: StandardForm, point: Point, trial: Point, secant: Secants, state: _State, length: Array
    ) -> _Verdict:
        bound = inner(point.gradient, trial.x - point.x) + state.curvature * secant.squared_move / 2
        majorised = smooth_change(point, trial, length) <= bound + state.objectives[0]
        violated = _violated(form, trial)
        return _Verdict(
            majorised & ~jnp.any(violated),
            jnp.where(majorised, 1, 2) * state.curvature,
            jnp.where(violated, 2, 1) * state.row_curvature,
        )


class SCPls(_MovingBalls):
    """SCP with a line search on spectral curvatures (Yu, Pong and Lu, 2021, Algorithm 2.1).

    A trial must be feasible and beat the largest of the last `memory + 1` objectives by
    `decrease` × curvature × ‖step‖²/2; `memory=0` is the monotone method. A failure multiplies the
    curvature at fault, the objective's or a violated constraint's, by `growth`.
    """

    memory: int = eqx.field(default=0, static=True)
    growth: Any = eqx.field(default=2.0, converter=as_parameter)
    decrease: Any = eqx.field(default=1e-4, converter=as_parameter)

    name: ClassVar[str] = "SCPls"
    default_max_steps: ClassVar[int] = 50_000

    def requirements(self) -> Requirements:
        yield isinstance(self.memory, int) and self.memory >= 0, "memory must be a nonnegative integer"
        yield above("growth", self.growth, 1)
        yield (self.decrease > 0) & (self.decrease < 1), "decrease must lie in (0, 1)"

    def _start(self, form: StandardForm, curvature: Array, rows: Array) -> tuple[Array, Array, int]:
        return curvature, rows, self.memory + 1

    def _judge(
        self, form: StandardForm, point: Point, trial: Point, secant: Secants, state: _State, length: Array
    ) -> _Verdict:
        growth = self.growth.astype(length.dtype)
        decrease = self.decrease.astype(length.dtype)
        wanted = jnp.max(state.objectives) - decrease * state.curvature * secant.squared_move / 2
        violated = _violated(form, trial)
        feasible = ~jnp.any(violated)
        accepted = feasible & (objective_change(point, trial, length) <= wanted)
        spectral = positive_or(secant.objective, state.curvature / growth)
        return _Verdict(
            accepted,
            jnp.where(accepted, spectral, jnp.where(feasible, growth, 1) * state.curvature),
            jnp.where(
                accepted,
                positive_or(secant.rows, state.row_curvature / growth),
                jnp.where(violated, growth, 1) * state.row_curvature,
            ),
        )
