"""The optimality residual, linearised at a solution and made symmetric.

Let D and E be the derivatives of the two proxes in the residual. In units where t = σ = 1, a
change (a, b) of the residual's data moves the solution by X and Y with

    X = D(X − HX − JᵀY) + a,    Y = E(Y + JX) + b.

Writing X = Du + a and Y = Ev + b turns this into a symmetric system in (u, v) that involves only
the ranges of D and E, which are the free entries and the active rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.loop import Run
from ..form import StandardForm
from ..form.point import Derivatives
from ..linear.base import Linear, Solved, Symmetric
from ..linear.choice import for_derivative
from ..linear.maps import LinearMap, linearised
from ..numerics import tolerances
from ..numerics.arrays import norm, positive_or
from ..numerics.flat import split
from ..numerics.probes import SignProbes
from ..numerics.trees import stop_gradient

# From a right side (p, q), the (Du, Ev) that solve the symmetric system for (Dp, Eq).
Response = Callable[[Array], Solved]
# Each of Ruiz's iterations halves the decades by which a row is off.
_RUIZ_STEPS = 8


class Anchor(NamedTuple):
    """What the residual needs besides x and y. The derivative does not depend on `step` or `penalty`."""

    kink_side: Array
    step: Array
    penalty: Array
    tol: Array
    natural_steps: Array | None
    entries: Derivatives  # those that the solve has left, which spare the products with the user's functions
    slope: Array  # the typical size of an entry of the objective's gradient
    smoothing: Array | None  # if the derivative is taken on the central path

    @classmethod
    def of(cls, run: Run, smoothing: Array | None = None) -> "Anchor":
        """A step and penalties that give H and J norms near one."""
        point, assessment = run.point, run.assessment
        curvature = jnp.maximum(run.scales.curvature, assessment.slope / assessment.length)
        norms = positive_or(jnp.maximum(point.row_norms, 1e-3 * assessment.row_units / assessment.length), 1)
        penalty = curvature / norms**2
        return cls(
            kink_side=point.kink_side,
            step=1 / curvature,
            penalty=penalty,
            tol=assessment.tol,
            natural_steps=run.natural_steps,
            entries=run.entries,
            slope=assessment.slope,
            smoothing=smoothing,
        )

    def equilibrated(self, form: StandardForm, x: Array, y: Array) -> "Anchor":
        """With a step for each variable, and penalties, that give each row of the KKT matrix a norm near one.

        This is Ruiz's scaling, from products with random signs. It leaves alone the rows that are near one.
        Many scalings do that, and some are ill-conditioned. So it starts from the variables' own units.
        """
        if self.natural_steps is None or form.lacks_curvature:
            return self
        form, x, y = stop_gradient((form, x, y))
        grad_lag, second, _, jacobian = _linearised(form, x, y, self)

        def product(dx: Array, dy: Array) -> tuple[Array, Array]:
            return second(dx) + jacobian.transpose(dy), jacobian.apply(dx)

        # A longer step would turn the solution's error into a move across a bound or a kink.
        start = 1 / form.prox.pool(1 / positive_or(self.natural_steps, self.step))
        is_new = jnp.any(self.natural_steps > 0)
        longest = jnp.fmax(start, 1e-2 * jnp.abs(x / grad_lag) / self.tol)
        x_signs, y_signs = (SignProbes(_RUIZ_STEPS, 3, a) for a in (x, y))

        def refine(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            count, step, penalty, _ = carry
            units = jnp.sqrt(step), jnp.sqrt(penalty)
            images = jax.vmap(product)(units[0] * x_signs[count], units[1] * y_signs[count])
            x_sizes, y_sizes = (
                jnp.max(jnp.abs(a * image), 0) for a, image in zip(units, images, strict=True)
            )
            new_step = 1 / form.prox.pool(jnp.maximum(_outlying(x_sizes) / step, 1 / longest))
            new_penalty = penalty / _outlying(form.pool(y_sizes))
            # New units for the variables call for new ones for the rows, before both are refined.
            restarts = is_new & (count == 0)
            new_step = jnp.where(restarts, step, new_step)
            new_penalty = jnp.where(restarts, penalty / positive_or(form.pool(y_sizes), 1) ** 2, new_penalty)
            has_changed = (
                jnp.any(jnp.abs(new_step / step - 1) > 0.5) | jnp.any(new_penalty != penalty) | restarts
            )
            return count + 1, new_step, new_penalty, has_changed

        first = jnp.int32(0), start, self.penalty, jnp.array(True)
        _, step, penalty, _ = jax.lax.while_loop(
            lambda carry: carry[3] & (carry[0] < _RUIZ_STEPS), refine, first
        )
        return self._replace(step=step, penalty=penalty)


def _linearised(
    form: StandardForm, x: Array, y: Array, anchor: Anchor
) -> tuple[Array, Linear, Array, LinearMap]:
    """The Lagrangian's gradient and its derivative, and the rows and theirs."""
    rows_at = form.functions(stop_gradient(x), anchor.kink_side)[1]
    jacobian, hessian = anchor.entries

    def gradient(x: Array) -> Array:
        return form.lagrangian_gradient(x, y, anchor.kink_side)

    if hessian is None:
        first = jax.linearize(gradient, x)
    else:
        first = gradient(x), form.structure.hessian.as_map(hessian).apply
    if jacobian is None:
        return *first, *linearised(rows_at, x, is_whole=False)
    return *first, rows_at(x), form.structure.jacobian.as_map(jacobian)


def _outlying(sizes: Array) -> Array:
    """The sizes that are far from one, and one for the rest and for those that tell nothing."""
    return jnp.where((sizes > 0) & (sizes < jnp.inf) & ((sizes < 1e-2) | (sizes > 1e2)), sizes, 1)


def residual_maps(form: StandardForm, x: Array, y: Array, anchor: Anchor) -> tuple[Array, Array]:
    """The right sides of x = prox(x − tG) and y = prox(y + σF), less x."""
    grad_lag = form.lagrangian_gradient(x, y, anchor.kink_side)
    rows = form.functions(stop_gradient(x), anchor.kink_side)[1](x)
    subgradient = form.prox.subgradient(x, -anchor.step * grad_lag, anchor.step)
    return -anchor.step * (grad_lag + subgradient), form.dual(rows, y, anchor.penalty)


class System:
    """The symmetric system of this module's docstring, at one solution."""

    def __init__(self, form: StandardForm, x: Array, y: Array, anchor: Anchor):
        self._width = form.user.width
        step = anchor.step
        # The system is no more accurate than the solution that it is taken at.
        self.rtol = jnp.clip(10 * anchor.tol, tolerances.solve_rounding(x), tolerances.loosest_derivative(x))
        self.x_unit, self.y_unit = jnp.sqrt(step), jnp.sqrt(anchor.penalty)
        self.grad_lag, self._second, self.rows, self._jacobian = _linearised(form, x, y, anchor)
        if form.row_count == 1:
            self._jacobian = LinearMap.of_matrix(self._jacobian.transpose(jnp.ones_like(y))[None])
        self._held = lambda shift: step * form.prox.subgradient(x, shift - step * self.grad_lag, step)
        self._dual = lambda shift: form.dual(self.rows, y + shift, anchor.penalty)
        _, self._blocked = jax.linearize(self._held, jnp.zeros_like(x))
        self._moving = jnp.isfinite(stop_gradient(self._second(jnp.zeros_like(x))))
        _, self._active = jax.linearize(self._dual, jnp.zeros_like(y))

    def slopes(self, x_shift: Array, y_shift: Array, u: Array, v: Array) -> Array:
        """(I − D)u and Ev, with the proxes differentiated at shifted arguments."""
        blocked = jax.jvp(self._held, (x_shift,), (u,))[1]
        return jnp.concatenate(
            [blocked, jax.jvp(self._dual, (y_shift,), (self.y_unit * v,))[1] / self.y_unit]
        )

    def _coupled(self, move: Array) -> Array:
        """(X − HX − JᵀY, −Y − JX), a symmetric map."""
        X, Y = split(move, [self.grad_lag.size, self.rows.size])
        dx, dy = self.x_unit * X, self.y_unit * Y
        # An entry held at a kink may have infinite curvature, as |x|^1.5 has at zero; it does not count.
        moving = self._moving
        grad_lag = jnp.where(moving, self._second(jnp.where(moving, dx, 0)), 0) + self._jacobian.transpose(dy)
        return jnp.concatenate([X - self.x_unit * grad_lag, -Y - self.y_unit * self._jacobian.apply(dx)])

    def restricted(self, move: Array) -> Array:
        """(DX, EY)."""
        X, Y = split(move, [self.grad_lag.size, self.rows.size])
        return jnp.concatenate([X - self._blocked(X), self._active(self.y_unit * Y) / self.y_unit])

    def _signed(self, move: Array) -> Array:
        return jnp.where(np.arange(move.size) < self.grad_lag.size, move, -move)

    def equations(self, move: Array) -> Array:
        """The change (a, b) that explains the move (X, Y)."""
        return move - self._signed(self.restricted(self._coupled(move)))

    def imbalance(self, move: Array, rhs: Array) -> Array:
        """What a response to `rhs` leaves unsolved."""
        return self._signed(self.equations(move)) - self.restricted(rhs)

    def symmetric(self, unknowns: Array) -> Array:
        """The system's matrix times (u, v)."""
        return self.restricted(self._signed(unknowns) - self._coupled(self.restricted(unknowns)))

    def respond(self, rhs: Array) -> Solved:
        """The `Response` that suits any problem. It is of least squares if the system is singular."""
        right_side = self.restricted(rhs)
        algebra = for_derivative(rhs.size, self._width)
        solved = algebra.factor(Symmetric(self.symmetric, rhs, False))(
            right_side, self.rtol * norm(right_side)
        )
        return solved._replace(x=self.restricted(solved.x))

    def moves(
        self, x_change: Array, y_change: Array, respond: Linear, equations: Linear
    ) -> tuple[Array, Array]:
        """How x and y move when the data move `residual_maps` by these changes.

        `equations` are this system's, in a form that can be differentiated again.
        """
        # Lineax's own derivative rule raises when a solve fails, whatever `throw` says.
        move = jax.lax.custom_linear_solve(
            equations,
            jnp.concatenate([x_change / self.x_unit, y_change / self.y_unit]),
            lambda _, change: change + respond(self._coupled(change)),
            lambda _, change: change + self._coupled(respond(change)),
        )
        X, Y = split(move, [self.grad_lag.size, self.rows.size])
        return self.x_unit * X, self.y_unit * Y
