"""Faster linear solves for a problem whose matrix can be factored."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..kkt import Derivatives, Units, assembled
from ..kkt.face import bounds_of, face_with, lifted_multipliers, sides_at
from ..kkt.lifting import Lifting
from ..kkt.oracle import hessian_entries, jacobian_entries
from ..kkt.regularisation import convex_shifts, general_shifts
from ..kkt.scaling import equilibrated
from ..linear.base import Entries, Solved, Symmetric
from ..linear.sparse.algebra import Sparse
from ..linear.sparse.colouring import Colouring
from ..numerics import tolerances
from ..numerics.arrays import norm
from ..numerics.branches import either
from .system import Anchor, Response, System


def by_factors(form: StandardForm, x: Array, y: Array, anchor: Anchor, system: System) -> Response:
    """A `Response` from the matrix of the interior method's Newton step on the solution's face."""

    def respond(rhs: Array) -> Solved:
        lifting = Lifting(form, form.structure.groups)
        kink_side = anchor.kink_side
        jacobian, hessian = anchor.entries
        derivatives = Derivatives(
            jacobian_entries(form, x, kink_side) if jacobian is None else jacobian,
            hessian_entries(form, x, y, kink_side) if hessian is None else hessian,
        )
        v = lifting.completed(x, system.rows)
        lifted_y = lifted_multipliers(form, lifting, x, y, system.grad_lag, anchor.step)
        grad_lag = jnp.concatenate([system.grad_lag, lifting.cost]) + lifting.pulled_back(lifted_y)[1]
        plain = assembled(form.structure, lifting, derivatives, Units.ones(lifting))
        rows = lifting.values(system.rows, v)
        units = equilibrated(plain, v, grad_lag - plain.jtprod(lifted_y), rows)
        kkt = assembled(form.structure, lifting, derivatives, units)
        bounds = bounds_of(lifting, units)
        at = v / units.variables, lifted_y / units.multipliers, rows / units.rows
        diagonals = face_with(
            lifting, bounds, *at, sides_at(bounds, *at, grad_lag / units.gradients)
        ).diagonals
        shifts = (convex_shifts if form.structure.is_quadratic else general_shifts)(kkt, diagonals, at[0])
        first = jnp.pad(rhs[: x.size] / system.x_unit, (0, v.size - x.size)) / units.gradients
        second = lifting.linear_part(rhs[x.size :] / system.y_unit, 0 * v, lifting.coefficients) / units.rows

        def factored(scale: Array) -> Array:
            moved = shifts._replace(
                factored=shifts.factored * jnp.append(0 * v + 1 / scale, 0 * second + scale)
            )
            dv, dy, *_ = kkt.factor(diagonals, moved)(first, second, 0 * scale)
            dx = (dv * units.variables)[: x.size]
            dy = lifting.pulled_back(dy * units.multipliers)[0]
            return jnp.concatenate([dx / system.x_unit, dy / system.y_unit])

        return _checked(system, rhs, factored)

    return respond


def by_pattern(form: StandardForm, system: System, colouring: Colouring, algebra: Sparse) -> Response:
    """A `Response` from the sparse factors of the system's own matrix, which suits any term or cone."""
    signs = np.repeat(np.array([1, -1], np.int8), [form.layout.size, form.row_count])

    def respond(rhs: Array) -> Solved:
        off, diagonal = colouring.off_and_on_diagonal(system.symmetric, rhs.dtype, form.user.width)

        def factored(scale: Array) -> Array:
            shift = jnp.where(signs < 0, tolerances.row_shift(rhs) * scale, tolerances.flat_shift(rhs))
            entries = Entries(off, diagonal, signs, shift)
            solve = algebra.factor(Symmetric(algebra.product(off, diagonal), rhs, False, entries=entries))
            return system.restricted(solve(system.restricted(rhs), 0 * scale).x)

        return _checked(system, rhs, factored)

    return respond


def _checked(system: System, rhs: Array, factored: Callable[[Array], Array]) -> Solved:
    """The factors are shifted and unpivoted, so their answer is checked.

    If it is bad, they are made again with the rows' shift times a `scale`.
    Then the general solve takes over.
    """
    allowed = tolerances.factored_derivative(rhs) * norm(system.restricted(rhs))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        move = factored(jnp.where(carry[2] > 0, tolerances.retry_shift(rhs), 1).astype(rhs.dtype))
        return move, norm(system.imbalance(move, rhs)) <= allowed, carry[2] + 1

    def general(_: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = system.respond(rhs)
        return solved.x, jnp.asarray(solved.finished)

    first = rhs, jnp.array(False), jnp.zeros_like(system.rtol)
    move, is_solved, _ = jax.lax.while_loop(lambda carry: ~carry[1] & (carry[2] < 2), attempt, first)
    move, finished = either(is_solved, lambda kept: kept, general, (move, is_solved))
    return Solved(move, 0, finished)
