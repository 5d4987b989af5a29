"""Faster linear solves for a problem whose matrix can be factored."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..kkt import Derivatives, assembled, hessian_entries, jacobian_entries
from ..kkt.face import face_with, lifted_multipliers, sides_at
from ..kkt.lifting import Lifting
from ..linear.base import Entries, Solved, Symmetric
from ..linear.sparse.algebra import Sparse
from ..linear.sparse.colouring import Colouring
from ..numerics import tolerances
from ..numerics.arrays import norm
from ..numerics.branches import either
from .system import Anchor, Response, System


def by_factors(form: StandardForm, x: Array, y: Array, anchor: Anchor, system: System) -> Response:
    """The matrix is that of the interior method's Newton step on the solution's face."""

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
        is_convex = form.structure.is_quadratic

        def factored(relief: Array) -> Array:
            dv, dy, _ = kkt.factor(diagonals, units, v, is_convex, relief=relief)(right_side, 0 * relief)
            return jnp.concatenate([dv[: x.size] / x_unit, lifting.pulled_back(dy, coefficients)[0] / y_unit])

        return _checked(system, force, factored, 1.0 if is_convex else tolerances.first_relief(x))

    return respond


def by_pattern(form: StandardForm, system: System, colouring: Colouring, algebra: Sparse) -> Response:
    """The matrix is the system's own, so any term or cone will do."""
    signs = np.repeat(np.array([1, -1], np.int8), [form.layout.size, form.row_count])

    def respond(force: Array) -> Solved:
        off, diagonal = colouring.off_and_on_diagonal(system.symmetric, force.dtype, form.width)

        def factored(relief: Array) -> Array:
            shift = tolerances.flat_shift(force) * jnp.where(signs < 0, relief, 1)
            entries = Entries(off, diagonal, signs, shift)
            solve = algebra.factor(Symmetric(algebra.product(off, diagonal), force, False, entries=entries))
            return system.restricted(solve(system.restricted(force), 0 * relief).x)

        return _checked(system, force, factored, tolerances.first_relief(force))

    return respond


def _checked(system: System, force: Array, factored: Callable[[Array], Array], usual: float) -> Solved:
    """The factors are shifted and unpivoted, so their answer is checked.

    If it is bad, they are made again with the rows' least shift, and then the general solve takes over.
    """
    allowed = tolerances.factored_derivative(force) * norm(system.restricted(force))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        move = factored(jnp.where(carry[2] > 0, tolerances.least_relief(force), usual).astype(force.dtype))
        return move, norm(system.imbalance(move, force)) <= allowed, carry[2] + 1

    def general(_: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = system.respond(force)
        return solved.x, jnp.asarray(solved.finished)

    first = force, jnp.array(False), jnp.zeros_like(system.rtol)
    move, is_solved, _ = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < 2), attempt, first)
    move, finished = either(is_solved, lambda kept: kept, general, (move, is_solved))
    return Solved(move, 0, finished)
