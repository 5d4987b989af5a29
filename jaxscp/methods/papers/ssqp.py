"""The smoothing SQP framework of Liu, Ma, Dai and Zhang, at one value of mu; `homotopy` lowers it."""

from typing import ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form import Point, StandardForm
from ...form.blocks import Nonpositive
from ...form.optimality import Assessment
from ...inputs.parameters import Requirements
from ...linear.base import Linear
from ...linear.maps import LinearMap, linearised, on_basis
from ...linear.sparse.colouring import Colouring
from ...numerics import tolerances
from ...numerics.arrays import inner, norm, positive_or
from ...numerics.limits import LARGEST_MATRIX, pattern_budget
from ...numerics.trees import replace
from ...runtime.indices import pinning_on_success
from ...subproblems.multipliers import Model, solve_model
from ...subproblems.projection import rounding_gap
from ...trace.sparsity import NoPattern, Product
from ..base import Curvatures, Method, Step, value_noise
from ..spectral import Milestone

# Newton's method takes over after this many trials without a clear fall of the residual.
_PATIENCE = 1000


class _State(NamedTuple):
    lipschitz: Array  # the estimate of L_h
    norms: Array  # of the rows of A
    milestone: Milestone


class _Bounds(NamedTuple):
    """A step may raise these affine rows by at most `limits`."""

    rows: Linear
    limits: Array
    norms: Array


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

    def systems(self, form: StandardForm) -> tuple[str, ...]:
        return () if self.move == "projected" else ("models",)

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        assert form.hinges is not None
        lipschitz = positive_or(known.objective, 1e-3 * assessment.slope / assessment.length)
        return _State(lipschitz, _row_norms(form, point.x), Milestone.first(lipschitz))

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        hinges = form.hinges
        assert hinges is not None
        t = hinges.rows(point.x)
        kappa = hinges.curvatures(t)
        target, y = _projected_gradient(form, point, assessment)
        direction = target - point.x
        if self.move == "projected":
            # (5.19)-(5.21), with the current estimate of L_h.
            longest = hinges.mu / ((jnp.max(state.norms) + 1) * positive_or(norm(direction), 1))
            change = jax.jvp(hinges.rows, (point.x,), (direction,))[1]
            quadratic = inner(kappa, change**2) + state.lipschitz * inner(direction, direction)
            length = jnp.clip(
                -inner(direction, point.gradient) / positive_or(quadratic, 1), 0, jnp.minimum(longest, 1)
            )
            x = form.prox.project(point.x + length * direction)
        else:
            x, y = self._quadratic_step(form, point, assessment, state, t, kappa)
        trial = form.evaluate(x, y, point.kink_side)

        # (5.13) and (5.14), from h alone.
        move = trial.x - point.x
        squared_move = positive_or(inner(move, move), jnp.inf)
        h = replace(form, hinges=None).functions(point.x, point.kink_side)[0]
        (before, after), (slope, new_slope) = jax.vmap(jax.value_and_grad(h))(jnp.stack([point.x, trial.x]))
        excess = after - before - inner(slope, move) - value_noise(point, y)
        excess -= tolerances.value_rounding(x) * jnp.abs(before)
        accepted = trial.is_finite & (excess <= state.lipschitz * inner(move, move) / 2)
        least = tolerances.least_curvature(x) * assessment.slope / assessment.length
        lipschitz = jnp.where(
            accepted, jnp.maximum(inner(move, new_slope - slope) / squared_move, least), 2 * state.lipschitz
        )
        milestone = state.milestone.after(assessment.error)
        measured = norm(trial.gradient - point.gradient) / jnp.sqrt(squared_move)
        return Step(
            trial,
            accepted,
            _State(lipschitz, state.norms, milestone),
            measured,
            milestone.stall_count > _PATIENCE,
        )

    def _quadratic_step(
        self, form: StandardForm, point: Point, assessment: Assessment, state: _State, t: Array, kappa: Array
    ) -> tuple[Array, Array]:
        assert form.hinges is not None
        mu = form.hinges.mu
        if self.move == "trust":
            limits = jnp.full(2 * t.size, mu)
            sides = jnp.stack([jnp.ones_like(t), -jnp.ones_like(t)])
        else:
            # A row well below its kink may rise by mu, and one well above it may lose half.
            side = jnp.where(t < -mu, 1, jnp.where(t > 2 * mu, -1, 0)).astype(t.dtype)
            limits = jnp.where(side < 0, t / 2, mu)
            sides = side[None]
        rows = form.hinges.rows
        linear = _linearised(form, rows, point.x)
        hessian = _linearised(form, lambda d: linear.transpose(kappa * linear.apply(d)), point.x)
        bounds = _Bounds(lambda d: (sides * rows(d)).ravel(), limits, (jnp.abs(sides) * state.norms).ravel())
        return _solve_qp(form, point, assessment, state.lipschitz, bounds, hessian)

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(objective=state.lipschitz)


def _projected_gradient(form: StandardForm, point: Point, assessment: Assessment) -> tuple[Array, Array]:
    if not form.domain_row_count:
        return form.prox.project(point.x - point.gradient), point.y
    nothing = _Bounds(lambda d: d[:0], point.x[:0], point.x[:0])
    return _solve_qp(form, point, assessment, jnp.ones_like(point.objective), nothing, None)


def _row_norms(form: StandardForm, x: Array) -> Array:
    """The norms of the rows of the hinges' Jacobian. They are exact, since the paper's steps rest on them."""
    assert form.hinges is not None
    rows = form.hinges.rows
    count = form.hinges.weights.size
    fits = count * x.size <= LARGEST_MATRIX
    linear = linearised(rows, x, form.algebra.is_direct and fits, form.user.width)[1]
    if linear.matrix is not None:
        return jax.vmap(norm)(linear.matrix)
    try:
        with pinning_on_success():
            colouring = Colouring(Product(rows, x).pattern(pattern_budget(x.size + count)))
        return jnp.sqrt(
            colouring.row_squares(colouring.entries(linear, x.dtype, form.user.width), jnp.ones_like(x))
        )
    except NoPattern as error:
        if not fits:
            raise ValueError(
                f"SSQP would form a dense {count}×{x.size} matrix, because of {error}, and the limit is "
                f"{LARGEST_MATRIX:,} entries. Use method=None, which is matrix-free."
            ) from None
    return on_basis(lambda w: norm(linear.transpose(w)), form.hinges.weights, max(form.user.width, x.size))


def _linearised(form: StandardForm, affine: Linear, x: Array) -> LinearMap:
    return linearised(affine, x, form.algebra.is_direct, form.user.width)[1]


def _solve_qp(
    form: StandardForm,
    point: Point,
    assessment: Assessment,
    damping: Array,
    bounds: _Bounds,
    hessian: LinearMap | None,
) -> tuple[Array, Array]:
    """The model's minimiser over the domain within `bounds`, and the domain's multipliers."""
    limits = bounds.limits
    limited = replace(form, blocks=(Nonpositive(limits.size), *form.blocks))
    jacobian = _linearised(
        form, lambda x: jnp.concatenate([bounds.rows(x), form.user.domain_rows(x)]), point.x
    )
    weights = positive_or(jnp.concatenate([bounds.norms, point.row_norms]), 1) ** -2
    rows = jnp.concatenate([-limits, point.rows])
    exact = np.ones(weights.size, bool)
    model = Model(limited, point.x, point.gradient, rows, jacobian, weights, exact, hessian=hessian)
    max_gap = rounding_gap(point.x, assessment.length) if form.domain_row_count else jnp.inf
    accuracy = assessment.model_accuracy
    y = jnp.concatenate([0 * limits, point.y])
    solved = solve_model(model, y, assessment.subgradient, damping, jnp.ones_like(damping), accuracy, max_gap)
    return jnp.where(solved.gap <= max_gap, solved.x, point.x), solved.y[limits.size :]
