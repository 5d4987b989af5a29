"""A faster linear solve for a problem with a known structure, by the interior method's own factorisation."""

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.lifting import Lifting
from ..linear.base import Solved
from ..numerics import tolerances
from ..numerics.arrays import norm
from ..numerics.branches import any_member
from ..numerics.trees import select
from ..subproblems.face import face_with, lifted_multipliers, sides_at
from ..subproblems.kkt import KKT, Derivatives, hessian_entries, jacobian_entries
from .system import Anchor, Response, System


def by_factors(form: StandardForm, x: Array, y: Array, anchor: Anchor, system: System) -> Response:
    """The matrix is that of a Newton step on the solution's face.

    The factors are shifted and unpivoted, so their answer is checked. The general solve replaces a bad one.
    """

    def general(force: Array) -> tuple[Array, Array]:
        solved = system.respond(force)
        return solved.x, jnp.asarray(solved.finished)

    def respond(force: Array) -> Solved:
        lifting = Lifting(form, form.structure.groups)
        coefficients, extra = lifting.coefficients, (0, lifting.size - x.size)
        derivatives = Derivatives(
            jacobian_entries(form, x, anchor.lean), hessian_entries(form, x, y, anchor.lean)
        )
        kkt = KKT(form.structure, lifting, derivatives, coefficients)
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
        x_unit, y_unit = jnp.sqrt(anchor.step), jnp.sqrt(anchor.penalty)
        on_rows = lifting.linear_part(force[x.size :] / y_unit, jnp.zeros_like(v), coefficients)
        solve = kkt.factor(diagonals, units, v, form.structure.is_quadratic)
        dv, dy, _ = solve(kkt.right_side(jnp.pad(force[: x.size] / x_unit, extra), on_rows), 0 * x_unit)
        move = jnp.concatenate([dv[: x.size] / x_unit, lifting.pulled_back(dy, coefficients)[0] / y_unit])
        unsolved = norm(system.imbalance(move, force))
        is_solved = unsolved <= tolerances.factored_derivative(x) * norm(system.restricted(force))
        other = jax.lax.cond(any_member(~is_solved), general, lambda force: (force, is_solved), force)
        move, finished = select(is_solved, (move, is_solved), other)
        return Solved(move, 0, finished)

    return respond
