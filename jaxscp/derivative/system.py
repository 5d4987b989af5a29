"""The optimality residual, linearised at a solution and made symmetric.

Let D and E be the derivatives of the two proxes in the residual. In units where t = σ = 1, a
change (a, b) of the residual's data moves the solution by X and Y with

    X = D(X − HX − JᵀY) + a,    Y = E(Y + JX) + b.

Writing X = Du + a and Y = Ev + b turns this into a symmetric system in (u, v) that involves only
the ranges of D and E, which are the free entries and the active rows.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from ..form import StandardForm
from ..loop import Run
from ..numerics.arrays import all_finite, epsilon, only_if, positive_or, stop_gradient
from ..numerics.linear_maps import LinearMap, on_basis
from ..numerics.minres import MINRES
from ..turns import taking_turns

# Systems up to the first size are solved directly, and up to the second if MINRES fails.
_DIRECT_SIZE = 96
_FALLBACK_SIZE = 2000


class Anchor(NamedTuple):
    """What the residual needs besides x and y. The derivative does not depend on `step` or `penalty`."""

    lean: Array
    step: Array
    penalty: Array
    tol: Array

    @classmethod
    def of(cls, run: Run) -> "Anchor":
        """A step and penalties that give H and J norms near one."""
        point, assessment = run.point, run.assessment
        curvature = jnp.maximum(run.scales.curvature, assessment.slope / assessment.length)
        norms = positive_or(jnp.maximum(point.row_norms, 1e-3 * assessment.row_units / assessment.length), 1)
        return stop_gradient(cls(point.lean, 1 / curvature, curvature / norms**2, assessment.tol))


def residual_maps(form: StandardForm, x: Array, y: Array, anchor: Anchor) -> tuple[Array, Array]:
    """The right sides of x = prox(x − tG) and y = prox(y + σF), less x."""
    pull = form.lagrangian_gradient(x, y, anchor.lean)
    rows = form.functions(stop_gradient(x), anchor.lean)[1](x)
    subgradient = form.prox.subgradient(x, -anchor.step * pull, anchor.step)
    return -anchor.step * (pull + subgradient), form.dual(rows, y, anchor.penalty)


class System:
    def __init__(self, form: StandardForm, x: Array, y: Array, anchor: Anchor):
        self._width, step = form.width, anchor.step
        # The system is no more accurate than the solution that it is taken at.
        self._rtol = jnp.clip(10 * anchor.tol, 30 * epsilon(x), epsilon(x) ** 0.44)
        self._x_unit, self._y_unit = jnp.sqrt(step), jnp.sqrt(anchor.penalty)
        self.pull, self._second = jax.linearize(lambda x: form.lagrangian_gradient(x, y, anchor.lean), x)
        self.rows, linear = jax.linearize(form.functions(stop_gradient(x), anchor.lean)[1], x)
        self._jacobian = LinearMap.of_function(linear, x)
        if form.row_count == 1:
            self._jacobian = LinearMap.of_matrix(self._jacobian.transpose(jnp.ones_like(y))[None])
        self._held = lambda shift: step * form.prox.subgradient(x, shift - step * self.pull, step)
        self._dual = lambda shift: form.dual(self.rows, y + shift, anchor.penalty)
        _, self._blocked = jax.linearize(self._held, jnp.zeros_like(x))
        self._moving = jnp.isfinite(stop_gradient(self._second(jnp.zeros_like(x))))
        _, self._active = jax.linearize(self._dual, jnp.zeros_like(y))

    def slopes(self, x_shift: Array, y_shift: Array, u: Array, v: Array) -> Array:
        """(I − D)u and Ev, with the proxes differentiated at shifted arguments."""
        blocked = jax.jvp(self._held, (x_shift,), (u,))[1]
        return jnp.concatenate(
            [blocked, jax.jvp(self._dual, (y_shift,), (self._y_unit * v,))[1] / self._y_unit]
        )

    def free(self, u: Array) -> Array:
        """D."""
        return u - self._blocked(u)

    def active(self, v: Array) -> Array:
        """E."""
        return self._active(self._y_unit * v) / self._y_unit

    def _coupling(self, X: Array, Y: Array) -> tuple[Array, Array]:
        """HX + JᵀY and JX."""
        dx, dy = self._x_unit * X, self._y_unit * Y
        # An entry held at a kink may have infinite curvature, as |x|^1.5 has at zero; it does not count.
        moving = self._moving
        pull = jnp.where(moving, self._second(jnp.where(moving, dx, 0)), 0) + self._jacobian.transpose(dy)
        return self._x_unit * pull, self._y_unit * self._jacobian.apply(dx)

    def _restricted(self, first: Array, second: Array) -> Array:
        return jnp.concatenate([self.free(first), self.active(second)])

    def apply(self, unknowns: Array) -> Array:
        u, v = jnp.split(unknowns, [self.pull.size])
        X, Y = self.free(u), self.active(v)
        pull, rows = self._coupling(X, Y)
        return self._restricted(u - X + pull, rows - (v - Y))

    def response(self, x_change: Array, y_change: Array, usable: Array, throw: bool) -> tuple[Array, Array]:
        """How x and y move when the data move `residual_maps` by these changes."""
        a, b = x_change / self._x_unit, y_change / self._y_unit
        pull, rows = self._coupling(a, b)

        def solve(apply: Any, right_side: Array) -> Array:
            solution, solved = taking_turns(lambda: self.solve(apply, jnp.where(usable, right_side, 0)))
            solved &= all_finite(right_side, solution)
            if throw:
                solution = eqx.error_if(solution, usable & ~solved, _UNSOLVED)
            return jnp.where(usable & jnp.isfinite(solution), solution, 0)

        # Lineax's own derivative rule raises when a solve fails, whatever `throw` says.
        unknowns = jax.lax.custom_linear_solve(
            self.apply, self._restricted(a - pull, -b - rows), solve, symmetric=True
        )
        u, v = jnp.split(unknowns, [self.pull.size])
        return self._x_unit * (self.free(u) + a), self._y_unit * (self.active(v) + b)

    def solve(self, apply: Any, right_side: Array) -> tuple[Array, Array]:
        """A least-squares solution, and whether the solver finished.

        The solvers are called directly: `lineax.linear_solve` would add only a derivative rule.
        """
        eps, size, like = epsilon(right_side), right_side.size, jax.eval_shape(lambda: right_side)

        def direct(_: Any) -> tuple[Array, Array]:
            matrix = jnp.nan_to_num(on_basis(apply, right_side, self._width))
            scale = _equilibration(matrix)
            # A matrix operator would not know the vector's sharding, and Lineax compares the two.
            operator = lx.FunctionLinearOperator(lambda v: scale * (matrix @ (scale * v)), like)
            solver = lx.SVD(rcond=16 * eps)
            return scale * solver.compute(solver.init(operator, {}), scale * right_side, {})[0], jnp.array(
                True
            )

        if size <= _DIRECT_SIZE:
            return direct(None)
        operator = lx.FunctionLinearOperator(apply, like, lx.symmetric_tag)
        can_fall_back = size <= _FALLBACK_SIZE
        solver = MINRES(rtol=self._rtol, max_steps=size if can_fall_back else 20_000)
        solution, outcome, _ = solver.compute(operator, right_side, {})
        result = solution, outcome == lx.RESULTS.successful
        return only_if(~result[1], direct, result) if can_fall_back else result


def _equilibration(matrix: Array) -> Array:
    """Ruiz's scaling s, which brings the largest entry of each row of s M s near one.

    The system's units make a typical entry one, so a row far below that is rounding error.
    """
    limit = epsilon(matrix) ** -0.375

    def refine(_: Any, scale: Array) -> Array:
        sizes = scale * jnp.max(jnp.abs(matrix) * scale, axis=1)
        return jnp.minimum(scale * positive_or(sizes, 1) ** -0.5, limit)

    return jax.lax.fori_loop(0, 3, refine, jnp.ones(len(matrix), matrix.dtype))


_UNSOLVED = (
    "The linear solve for the derivative failed: the problem is too ill-conditioned at its solution, "
    "or its curvature there is not finite. Rescale or regularise it, "
    "or pass throw=False to accept the approximation."
)
