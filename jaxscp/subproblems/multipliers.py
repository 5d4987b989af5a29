"""The general convex model, solved in its dual by the method of multipliers.

    minimise over d:  ⟨c, d⟩ + dᵀ(H + damping I)d / 2 + P(x + d) + Σ φ(F + J d + ball_curvature ‖d‖²/2)

P and the rows marked exact are met exactly: their multipliers are updated until they settle, which
is the proximal point method on the dual. The other rows keep the penalty and the multiplier that
they are given. Between updates the function is smooth, and semismooth Newton minimises it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..linear.base import Linear, Solved, Symmetric
from ..linear.maps import LinearMap, matmul, on_basis
from ..numerics import tolerances
from ..numerics.arrays import all_finite, epsilon, inner, norm, positive_or
from ..numerics.branches import either
from ..numerics.probes import probe_like, probes
from ..numerics.roots import decreasing_root
from ..numerics.trees import select

# The most Newton steps and updates for one model. Every 25 steps of conjugate gradients count as one more.
_MAX_ITERATIONS = 150


class Model(NamedTuple):
    form: StandardForm
    x: Array
    gradient: Array
    rows: Array
    jacobian: LinearMap
    weights: Array  # 1 / ‖Jᵢ‖², which puts every row in the units of x
    exact: np.ndarray
    penalty: Any = 0.0  # of the rows that are not exact, before `weights`
    hessian: LinearMap | None = None
    ball_curvature: Array | None = None


class ModelSolution(NamedTuple):
    x: Array  # an output of P's prox, so in the domain and with exact zeros
    y: Array
    damping: Array  # raised where the model was not convex
    inner_penalty: Array  # where the next solve should start the penalty of the exact parts
    gap: Array  # the distance by which the exact parts may still be missed
    budget_used: Array  # the share of the iteration limit that was used; at 1 the model is not solved


class _Iterate(NamedTuple):
    move: Array
    row_move: Array  # J move
    h_move: Array  # H move
    y_center: Array
    w_center: Array  # the multiplier of P
    y: Array
    inner_penalty: Array
    damping: Array
    tolerance: Array
    last_size: Array  # of the gradient before the last step, if that was a full Newton step
    gap: Array
    stepped: Array  # whether a Newton step followed the last update
    blocked: Array  # how many steps a change of active set cut short
    iterations: Array
    done: Array


def solve_model(
    model: Model,
    y: Array,
    subgradient: Array,
    damping: Array,
    inner_penalty: Array,
    accuracy: Array,
    max_gap: Any = jnp.inf,
) -> ModelSolution:
    """Solve from the multipliers `y` of the rows and `subgradient` of P.

    The model's residual falls by a fixed factor, but need not fall below `accuracy`. `inner_penalty`
    is relative to the model's largest curvature.
    """
    solver = _Solver(model, damping, accuracy, max_gap)
    zero = jnp.zeros_like(model.x)
    iterations = jnp.int32(0)
    infinite = jnp.full_like(damping, jnp.inf)
    start = _Iterate(
        move=zero,
        row_move=jnp.zeros_like(y),
        h_move=zero,
        y_center=y,
        w_center=subgradient,
        y=y,
        inner_penalty=inner_penalty * solver.largest_curvature,
        damping=damping,
        tolerance=infinite,
        last_size=infinite,
        gap=infinite,
        stepped=jnp.array(False),
        blocked=iterations,
        iterations=iterations,
        done=jnp.array(False),
    )
    end = jax.lax.while_loop(lambda it: ~it.done, solver.iterate, start)
    x = model.form.prox(model.x + (end.move + end.w_center / end.inner_penalty), 1 / end.inner_penalty)
    # A soft start lets many entries change sides in one step, and a stiff one saves updates.
    factor = jnp.where(end.blocked > 6, 0.03, jnp.where(end.blocked < 3, 30, 1))
    inner_penalty = jnp.clip(inner_penalty * factor, 1e-5, tolerances.largest_first_penalty(x))
    return ModelSolution(
        x, end.y, end.damping, inner_penalty, end.gap, (end.iterations / _MAX_ITERATIONS).astype(x.dtype)
    )


def spectral_size(linear: Callable[[Array], Array], like: Array) -> Array:
    """An estimate from below of a symmetric map's norm."""

    def power_step(_: Any, v: Array) -> Array:
        return linear(v / positive_or(norm(v), 1))

    return norm(jax.lax.fori_loop(0, 4, power_step, probe_like(like)))


def _row_sizes(linear: Callable[[Array], Array], like: Array) -> Array:
    """The norms of a symmetric map's rows, estimated, and rounded so coarsely that noise drops out."""
    images = jax.lax.map(linear, jnp.sign(probes(3, like.size, like.dtype)))
    sizes = jnp.sqrt(jnp.mean(images**2, axis=0))
    logs = jnp.log(jnp.maximum(sizes, epsilon(like) * positive_or(jnp.max(sizes), 1)))
    return jnp.exp(jnp.mean(logs) + 3.5 * jnp.floor((logs - jnp.mean(logs)) / 3.5 + 0.5))


class _Solver:
    def __init__(self, model: Model, damping: Array, accuracy: Array, max_gap: Any):
        self.model = model
        self.accuracy = accuracy
        self.max_gap = max_gap
        self.eps = epsilon(model.x)
        # Accuracy is nearly free with a factorisation, and dear with CG.
        self.forcing = 1e-3 if model.form.algebra.is_direct else 1e-2
        self.has_exact_part = bool(model.exact.any()) or not model.form.prox.is_zero
        self.hessian_size = self._hessian_size()
        self.largest_curvature = damping + self.hessian_size + model.penalty * (not model.exact.all())

    def _hessian_size(self) -> Array:
        hessian = self.model.hessian
        if hessian is None:
            return jnp.zeros((), self.model.x.dtype)
        return spectral_size(hessian.apply, self.model.x) if hessian.matrix is None else norm(hessian.matrix)

    def penalties(self, it: _Iterate) -> Array:
        return self.model.weights * jnp.where(self.model.exact, it.inner_penalty, self.model.penalty)

    def rows(self, move: Array, row_move: Array) -> Array:
        ball_curvature = self.model.ball_curvature
        return self.model.rows + (
            row_move if ball_curvature is None else row_move + ball_curvature * inner(move, move) / 2
        )

    def row_dual(self, it: _Iterate, rows: Array) -> Array:
        return self.model.form.dual(rows, it.y_center, self.penalties(it))

    def prox_dual(self, it: _Iterate, move: Array) -> Array:
        step = 1 / it.inner_penalty
        return self.model.form.prox.subgradient(self.model.x, move + step * it.w_center, step)

    def diagonal(self, it: _Iterate, y: Array) -> Array:
        """The multiple of the identity in the Hessian of the model's Lagrangian."""
        return (
            it.damping
            if self.model.ball_curvature is None
            else it.damping + inner(self.model.ball_curvature, y)
        )

    def iterate(self, it: _Iterate) -> _Iterate:
        """One Newton step or, once the smooth function is nearly minimised, one update of the multipliers."""
        model = self.model
        y, row_slope = jax.linearize(lambda rows: self.row_dual(it, rows), self.rows(it.move, it.row_move))
        w, prox_slope = jax.linearize(lambda move: self.prox_dual(it, move), it.move)
        jac_t_y = model.jacobian.transpose(y)
        gradient = model.gradient + it.h_move + self.diagonal(it, y) * it.move + jac_t_y + w
        size = norm(gradient)

        # An update would change the multipliers by `change`, since the exact parts are missed by `gap`.
        y_change = jnp.where(model.exact, y - it.y_center, 0)
        change = jnp.sqrt(jnp.sum((w - it.w_center) ** 2) + jnp.sum(y_change**2 / model.weights))
        gap = change / it.inner_penalty
        # Closing the gap moves the gradient by at most this much.
        gap_effect = (self.largest_curvature + self.diagonal(it, y)) * gap

        balanced = norm(model.gradient) + norm(jac_t_y)
        noise = tolerances.sum_rounding(self.eps) * balanced
        wanted = jnp.maximum(self.forcing * (size + jnp.minimum(change, gap_effect)), self.accuracy + noise)
        tolerance = jnp.where(it.iterations == 0, wanted, it.tolerance)
        # A full Newton step that does not shrink a small gradient has met rounding error.
        rounded = (it.last_size == 0) | (
            (size > 0.7 * it.last_size) & (size < tolerances.stagnant_gradient(self.eps) * balanced)
        )
        minimised = ((size <= tolerance) & it.stepped) | rounded | (size == 0)
        closed = (gap_effect <= tolerance) | (
            gap <= tolerances.last_place(self.eps) * norm(model.x + it.move)
        )
        done = (
            (minimised & closed & (gap <= self.max_gap))
            | (it.iterations >= _MAX_ITERATIONS)
            | ~jnp.isfinite(size)
        )
        it = it._replace(y=y, gap=gap, tolerance=tolerance, iterations=it.iterations + 1, done=done)

        def newton(it: _Iterate) -> _Iterate:
            target = jnp.maximum(jnp.maximum(tolerance / 2, 0.05 * change), 0.02 * size)
            direction, cg_steps, *_ = self.direction(
                it, gradient, row_slope, prox_slope, jnp.minimum(target, size / 2)
            )
            convex = all_finite(direction)
            moved = self.line_search(it, jnp.where(convex, direction, 0), gradient)
            return select(convex, moved, self.convexified(it))._replace(
                iterations=it.iterations + cg_steps // 25
            )

        def update(it: _Iterate) -> _Iterate:
            limit = tolerances.largest_inner_penalty(self.eps) * self.largest_curvature
            updated = it._replace(
                y_center=jnp.where(model.exact, y, it.y_center),
                w_center=w,
                stepped=jnp.array(False),
                inner_penalty=jnp.maximum(it.inner_penalty, jnp.minimum(10 * it.inner_penalty, limit)),
                last_size=jnp.full_like(size, jnp.inf),
            )
            return select(done, it, updated)

        settled = minimised | ((size <= 0.1 * change) & jnp.isfinite(it.last_size))
        return either(done | settled, update, newton, it)

    def convexified(self, it: _Iterate) -> _Iterate:
        """`it` after a direction of negative curvature: with a larger penalty or, failing that, more damping.

        A larger penalty is enough if the curvature is negative only along directions that the exact parts
        block.
        """
        large = 10 * self.largest_curvature
        raises_penalty = self.has_exact_part & (it.inner_penalty < large)
        least = 1e-6 * self.hessian_size + tolerances.sum_rounding(self.eps) * self.largest_curvature
        zero = jnp.zeros_like(it.move)
        restarted = it._replace(
            move=zero,
            row_move=jnp.zeros_like(it.row_move),
            h_move=zero,
            damping=jnp.maximum(5 * it.damping, least),
        )
        it = select(
            raises_penalty, it._replace(inner_penalty=jnp.minimum(100 * it.inner_penalty, large)), restarted
        )
        return it._replace(last_size=jnp.full_like(least, jnp.inf))

    def direction(
        self, it: _Iterate, gradient: Array, row_slope: Any, prox_slope: Any, tolerance: Array
    ) -> Solved:
        """The Newton direction, NaN if its matrix is not positive definite."""
        model = self.model
        diagonal = self.diagonal(it, it.y)
        jacobian = self.ball_jacobian(it.move)

        def matrix() -> Array:
            assert jacobian.matrix is not None
            total = on_basis(lambda v: diagonal * v + prox_slope(v), gradient)
            total += matmul(jax.vmap(row_slope, in_axes=1)(jacobian.matrix), jacobian.matrix)
            hessian = model.hessian and model.hessian.matrix
            return total if hessian is None else total + hessian

        def smooth_part(v: Array) -> Array:
            image = diagonal * v + jacobian.transpose(row_slope(jacobian.apply(v)))
            return image if model.hessian is None else image + model.hessian.apply(v)

        def free(v: Array) -> Array:
            return v - prox_slope(v) / it.inner_penalty

        def preconditioner() -> Linear:
            sizes = jnp.maximum(_row_sizes(smooth_part, gradient), diagonal)

            def precondition(v: Array) -> Array:
                # The exact inverse if the smooth part is diagonal and the prox's derivative a mask.
                moving = free(v)
                return free(moving / sizes) + (v - moving) / (jnp.mean(sizes) + it.inner_penalty)

            return precondition

        def sparse_part(v: Array) -> Array:
            """Without `ball_curvature` and the dense rows, and with its size in place of a dense Hessian."""
            kept = model.form.models.kept(model.rows.size)
            hessian = model.hessian
            rows = jnp.where(kept, row_slope(jnp.where(kept, model.jacobian.apply(v), 0)), 0)
            h_direction = (
                hessian.apply(v) if hessian and model.form.models.has_hessian else self.hessian_size * v
            )
            return diagonal * v + model.jacobian.transpose(rows) + prox_slope(v) + h_direction

        def apply(v: Array) -> Array:
            return smooth_part(v) + prox_slope(v)

        system = Symmetric(apply, gradient, True, matrix, preconditioner, sparse_part=sparse_part)
        return model.form.algebra.factor(system)(-gradient, tolerance)

    def ball_jacobian(self, move: Array) -> LinearMap:
        jacobian, ball_curvature = self.model.jacobian, self.model.ball_curvature
        if ball_curvature is None:
            return jacobian
        if jacobian.matrix is not None:
            return LinearMap.of_matrix(jacobian.matrix + ball_curvature[:, None] * move)
        return LinearMap(
            lambda v: jacobian.apply(v) + ball_curvature * inner(move, v),
            lambda y: jacobian.transpose(y) + inner(ball_curvature, y) * move,
        )

    def line_search(self, it: _Iterate, direction: Array, gradient: Array) -> _Iterate:
        """Minimise along `direction` from derivatives alone, which rounding spoils less than values."""
        model = self.model
        row_direction = model.jacobian.apply(direction)
        h_direction = jnp.zeros_like(direction) if model.hessian is None else model.hessian.apply(direction)
        slack = -1e-3 * inner(gradient, direction)

        def descent(length: Array) -> Array:
            move = it.move + length * direction
            y = self.row_dual(it, self.rows(move, it.row_move + length * row_direction))
            smooth = model.gradient + it.h_move + length * h_direction + self.diagonal(it, y) * move
            return -inner(direction, smooth + self.prox_dual(it, move)) - inner(y, row_direction) - slack

        length = jnp.ones_like(slack)
        # Otherwise the model is a quadratic, and Newton's step and CG's both end at its least value.
        if self.has_exact_part or model.rows.size:
            length = decreasing_root(descent, length, 1.0, 2 * slack)
        full = length > 0.99
        negligible = length * norm(direction) <= tolerances.sum_rounding(self.eps) * norm(it.move)
        return it._replace(
            move=it.move + length * direction,
            row_move=it.row_move + length * row_direction,
            h_move=it.h_move + length * h_direction,
            last_size=jnp.where(negligible, 0, jnp.where(full, norm(gradient), jnp.inf)),
            stepped=jnp.array(True),
            blocked=it.blocked + ~full,
        )
