"""A faster linear solve for a problem with a known structure, by the interior method's own factorisation."""

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.lifting import Lifting
from ..linear.base import Solved
from ..numerics import tolerances
from ..numerics.arrays import norm
from ..numerics.branches import either
from ..subproblems.face import face_with, lifted_multipliers, sides_at
from ..subproblems.kkt import Derivatives, assembled, hessian_entries, jacobian_entries
from .system import Anchor, Response, System


def by_factors(form: StandardForm, x: Array, y: Array, anchor: Anchor, system: System) -> Response:
    """The matrix is that of a Newton step on the solution's face.

    The factors are shifted and unpivoted, so their answer is checked. If it is bad, they are made again with
    the rows' least shift, and then the general solve takes over.
    """

    def respond(force: Array) -> Solved:
        lifting = Lifting(form, form.structure.groups)
        coefficients, extra = lifting.coefficients, (0, lifting.size - x.size)
        derivatives = Derivatives(
            jacobian_entries(form, x, anchor.lean), hessian_entries(form, x, y, anchor.lean)
        )
        kkt = assembled(form.structure, lifting, derivatives, coefficients)
        v, lifted_y = (
            lifting.completed(x, system.rows),
            lifted_multipliers(form, lifting, x, y, system.pull, anchor.step),
        )
        rows = lifting.values(system.rows, v, coefficients)
        pull = jnp.concatenate([system.pull, lifting.cost]) + lifting.pulled_back(lifted_y, coefficients)[1]
        units = kkt.units(pull - kkt.reaction(lifted_y))
        diagonals = face_with(
            lifting, units, v, lifted_y, rows, sides_at(lifting, units, v, lifted_y, rows, pull)
        ).diagonals
        x_unit, y_unit = system.x_unit, system.y_unit
        on_rows = lifting.linear_part(force[x.size :] / y_unit, jnp.zeros_like(v), coefficients)
        right_side = kkt.right_side(jnp.pad(force[: x.size] / x_unit, extra), on_rows)
        allowed = tolerances.factored_derivative(x) * norm(system.restricted(force))
        is_convex = form.structure.is_quadratic
        usual = 1.0 if is_convex else tolerances.first_relief(x)

        def factored(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            relief = jnp.where(carry[2] > 0, tolerances.least_relief(x), usual).astype(x.dtype)
            solve = kkt.factor(diagonals, units, v, is_convex, relief=relief)
            dv, dy, _ = solve(right_side, 0 * x_unit)
            move = jnp.concatenate([dv[: x.size] / x_unit, lifting.pulled_back(dy, coefficients)[0] / y_unit])
            return move, norm(system.imbalance(move, force)) <= allowed, carry[2] + 1

        def general(_: tuple[Array, Array]) -> tuple[Array, Array]:
            solved = system.respond(force)
            return solved.x, jnp.asarray(solved.finished)

        first = force, jnp.array(False), jnp.zeros_like(x_unit)
        move, is_solved, _ = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < 2), factored, first)
        move, finished = either(is_solved, lambda kept: kept, general, (move, is_solved))
        return Solved(move, 0, finished)

    return respond
