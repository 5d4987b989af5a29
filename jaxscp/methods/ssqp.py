"""The smoothing SQP framework of Liu, Ma, Dai and Zhang, at one value of mu; `homotopy` lowers it."""

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import Point, StandardForm
from ..form.blocks import Nonpositive
from ..form.optimality import Assessment
from ..inputs.parameters import Requirements
from ..linear.maps import LinearMap, require_dense_fits, value_and_jacobian
from ..numerics import tolerances
from ..numerics.arrays import inner, norm, positive_or
from ..numerics.trees import replace
from ..subproblems.multipliers import Model, solve_model
from ..subproblems.projection import rounding_gap
from .base import Curvatures, Method, Step, value_noise
from .spectral import Milestone

_PATIENCE = 1000


class _State(NamedTuple):
    lipschitz: Array  # the estimate of L_h
    matrix: Array  # the Jacobian of the hinges' rows, which is −A
    milestone: Milestone


class SSQP(Method):
    """Smoothing SQP for `LqHinge` terms plus a smooth h, over no domain, a box, a simplex or a polyhedron.

    `move` is one of the three steps of Lemma 5.4: "projected" goes along the projected gradient,
    "trust" minimises the model (5.3) while no row moves by more than mu, and "exact" solves the
    QP (5.11). Where they crawl, Newton's method finishes the stage.
    """

    move: Literal["projected", "trust", "exact"] = eqx.field(default="projected", static=True)

    name: ClassVar[str] = "SSQP"
    default_max_steps: ClassVar[int] = 100_000
    handles_hinges: ClassVar[bool] = True

    @property
    def wants_finish(self) -> bool:
        return True

    def requirements(self) -> Requirements:
        yield self.move in ("projected", "trust", "exact"), 'move must be "projected", "trust" or "exact"'

    def check(self, form: StandardForm) -> None:
        if form.hinges is None or form.prox.summands or form.row_count > form.domain_row_count:
            raise ValueError(
                "SSQP needs an LqHinge term, and takes no other nonsmooth term and no constraints. "
                "State linear constraints as a Polyhedron domain, or use method=None."
            )
        size = form.layout.size
        height = form.hinges.weights.size + form.row_count + size * (self.move != "projected")
        require_dense_fits("SSQP", (height, size), "Use method=None, which is matrix-free.")

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        assert form.hinges is not None
        matrix = value_and_jacobian(form.hinges.rows, point.x, form.width)[1]
        lipschitz = positive_or(known.objective, 1e-3 * assessment.slope / assessment.length)
        return _State(lipschitz, matrix, Milestone.first(lipschitz))

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        hinges = form.hinges
        assert hinges is not None
        t = hinges.rows(point.x)
        kappa = hinges.curvatures(t)
        target, y = _projected_gradient(form, point, assessment)
        direction = target - point.x
        if self.move == "projected":
            # (5.19)-(5.21), with the current estimate of L_h.
            longest = hinges.mu / (
                (jnp.sqrt(jnp.max(jnp.sum(state.matrix**2, axis=1))) + 1) * positive_or(norm(direction), 1)
            )
            bent = inner(kappa, (state.matrix @ direction) ** 2) + state.lipschitz * inner(
                direction, direction
            )
            length = jnp.clip(
                -inner(direction, point.gradient) / positive_or(bent, 1), 0, jnp.minimum(longest, 1)
            )
            x = form.prox.project(point.x + length * direction)
        else:
            x, y = self._quadratic_step(form, point, assessment, state, t, kappa)
        trial = form.evaluate(x, y, point.lean)

        # (5.13) and (5.14), from h alone.
        move = trial.x - point.x
        squared_move = positive_or(inner(move, move), jnp.inf)
        h = replace(form, hinges=None).functions(point.x, point.lean)[0]
        (before, after), (slope, new_slope) = jax.vmap(jax.value_and_grad(h))(jnp.stack([point.x, trial.x]))
        excess = (
            after
            - before
            - inner(slope, move)
            - value_noise(point, y)
            - tolerances.value_rounding(x) * jnp.abs(before)
        )
        accepted = trial.is_finite & (excess <= state.lipschitz * inner(move, move) / 2)
        least = tolerances.least_curvature(x) * assessment.slope / assessment.length
        lipschitz = jnp.where(
            accepted, jnp.maximum(inner(move, new_slope - slope) / squared_move, least), 2 * state.lipschitz
        )
        milestone = state.milestone.after(assessment.error)
        measured = norm(trial.gradient - point.gradient) / jnp.sqrt(squared_move)
        return Step(
            trial, accepted, _State(lipschitz, state.matrix, milestone), measured, milestone.idle > _PATIENCE
        )

    def _quadratic_step(
        self, form: StandardForm, point: Point, assessment: Assessment, state: _State, t: Array, kappa: Array
    ) -> tuple[Array, Array]:
        assert form.hinges is not None
        mu, matrix = form.hinges.mu, state.matrix
        if self.move == "trust":
            limits, normals = jnp.full(2 * t.size, mu), jnp.concatenate([matrix, -matrix])
        else:
            # A row well below its kink may rise by mu, and one well above it may lose half.
            side = jnp.where(t < -mu, 1, jnp.where(t > 2 * mu, -1, 0)).astype(t.dtype)
            limits, normals = jnp.where(side < 0, t / 2, mu), side[:, None] * matrix
        hessian = LinearMap.of_matrix(matrix.T @ (kappa[:, None] * matrix))
        return _solve_qp(form, point, assessment, state.lipschitz, limits, normals, hessian)

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(objective=state.lipschitz)


def _projected_gradient(form: StandardForm, point: Point, assessment: Assessment) -> tuple[Array, Array]:
    if not form.domain_row_count:
        return form.prox.project(point.x - point.gradient), point.y
    nothing = jnp.zeros((0, point.x.size), point.x.dtype)
    return _solve_qp(form, point, assessment, jnp.ones_like(point.objective), nothing[:, 0], nothing, None)


def _solve_qp(
    form: StandardForm,
    point: Point,
    assessment: Assessment,
    damping: Array,
    limits: Array,
    normals: Array,
    hessian: LinearMap | None,
) -> tuple[Array, Array]:
    """The model's minimiser over the domain with `normals` d ≤ `limits`, and the domain's multipliers."""
    limited = replace(form, blocks=(Nonpositive(limits.size), *form.blocks))
    domain = value_and_jacobian(form.domain_rows, point.x)[1]
    jacobian = jnp.concatenate([normals, domain])
    weights = 1 / positive_or(jnp.sum(jacobian**2, axis=1), 1)
    rows, exact = jnp.concatenate([-limits, point.rows]), np.ones(len(jacobian), bool)
    model = Model(
        limited, point.x, point.gradient, rows, LinearMap.of_matrix(jacobian), weights, exact, hessian=hessian
    )
    max_gap = rounding_gap(point.x, assessment.length) if form.domain_row_count else jnp.inf
    accuracy = 0.03 * assessment.tol * assessment.gradient_unit
    y = jnp.concatenate([0 * limits, point.y])
    solved = solve_model(model, y, assessment.subgradient, damping, jnp.ones_like(damping), accuracy, max_gap)
    return jnp.where(solved.gap <= max_gap, solved.x, point.x), solved.y[limits.size :]
