"""The sparse KKT system of a lifted problem, with R's Jacobian J and the Lagrangian's Hessian H:

    (H + diag(curvatures)) dv + Jᵀdy = first,     J dv − D dy = second

D is diagonal but for the cones. It serves the interior method, its finish and the derivative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..form import StandardForm
from ..form.lifting import HEAD, KINK, Lifting
from ..form.structure import Structure
from ..linear.base import Entries, Symmetric
from ..linear.maps import LinearMap
from ..numerics import tolerances
from ..numerics.arrays import largest, positive_or, typical
from ..numerics.indexing import largest_at, opaque, summed, take
from ..numerics.lorentz import Frame

_EQUILIBRATIONS = 6


class Derivatives(NamedTuple):
    """The entries of F's Jacobian and of the Hessian, in the order of their colourings."""

    jacobian: Array
    hessian: Array


class Units(NamedTuple):
    """Sizes in which the KKT matrix's entries and the objective's slopes are about one."""

    variables: Array
    rows: Array
    objective: Array

    @property
    def pulls(self) -> Array:
        return self.objective / self.variables

    @property
    def multipliers(self) -> Array:
        return self.objective / self.rows


class Diagonals(NamedTuple):
    curvatures: Array
    compliances: Array  # D, on the rows before the cones
    frame: Frame  # D, on the cones
    # Unknowns that do not move, as if their diagonal entry were infinite.
    held: Array
    idle: Array


def jacobian_entries(form: StandardForm, x: Array, lean: Array) -> Array:
    linear = LinearMap.of_function(jax.linearize(form.functions(x, lean)[1], x)[1], x)
    return form.structure.jacobian.entries(linear, x.dtype, form.width)


def hessian_entries(form: StandardForm, x: Array, y: Array, lean: Array, weight: Any = 1) -> Array:
    """Where an entry is not finite, as for |x|^1.5 at 0, it counts as zero."""

    def apply(v: Array) -> Array:
        return jax.jvp(lambda x: form.lagrangian_gradient(x, y, lean, weight), (x,), (v,))[1]

    entries = form.structure.hessian.entries(LinearMap(apply, apply), x.dtype, form.width)
    return jnp.where(jnp.isfinite(entries), entries, 0)


class KKT:
    def __init__(self, structure: Structure, lifting: Lifting, derivatives: Derivatives, coefficients: Array):
        self.structure, self.lifting = structure, lifting
        self.jacobian = take(coefficients, structure.links) * take(
            jnp.append(derivatives.jacobian, 1), structure.factors
        )
        self.above = take(derivatives.hessian, structure.above)
        self.diagonal = take(jnp.append(derivatives.hessian, 0), structure.diagonal)

    def rows_of(self, move: Array) -> Array:
        """J move."""
        return summed(
            self.jacobian * take(move, self.structure.columns), self.structure.rows, self.lifting.row_count
        )

    def reaction(self, y: Array) -> Array:
        """Jᵀy."""
        return summed(self.jacobian * take(y, self.structure.rows), self.structure.columns, self.lifting.size)

    def units(self, gradient: Array) -> Units:
        """By Ruiz's equilibration of the matrix, with one unit for all the rows of a cone."""
        lifting, schedule = self.lifting, self.structure.algebra.schedule
        size, cones, count = lifting.size, lifting.cones, self.above.size + self.jacobian.size
        rows, columns = (
            opaque(np.r_[indices[:count], :size].astype(np.int32))
            for indices in (schedule.rows, schedule.columns)
        )
        top = jnp.maximum(largest(self.above), largest(self.diagonal))
        bent = positive_or(jnp.maximum(top, largest(gradient)), 1)
        sizes = jnp.abs(jnp.concatenate([self.above / bent, self.jacobian, self.diagonal / bent]))
        first_cone = size + lifting.span(HEAD).start
        # The rows of a cone share their head's scale.
        shared = np.r_[: first_cone + cones.count, first_cone + cones.labels].astype(np.int32)
        rows, columns = take(shared, rows), take(shared, columns)

        def refine(_: Any, scale: Array) -> Array:
            scaled = sizes * take(scale, rows) * take(scale, columns)
            tops = largest_at(jnp.concatenate([scaled, scaled]), jnp.concatenate([rows, columns]), scale.size)
            return scale * positive_or(tops, 1) ** -0.5

        scale = take(
            jax.lax.fori_loop(0, _EQUILIBRATIONS, refine, jnp.ones(shared.size, sizes.dtype)),
            shared,
        )
        variables, row_units = scale[:size], 1 / scale[size:]
        slope = jnp.maximum(largest(gradient * variables), largest(row_units[lifting.span(KINK)]))
        curvature = largest(self.diagonal * variables**2)
        return Units(variables, row_units, positive_or(jnp.maximum(slope, 1e-2 * curvature), 1))

    def _entries(self, diagonals: Diagonals) -> tuple[Array, Array]:
        cones, (axis, along, across, against) = self.lifting.cones, diagonals.frame
        ratio = jnp.where(along > across, across / along, 1)
        up, down = jnp.sqrt(across * (1 - ratio) / 2), jnp.sqrt(jnp.maximum(across - against, 0) / 2)
        ties = up, cones.on_tails(up) * axis, down, -cones.on_tails(down) * axis
        primal, dual = self.diagonal + diagonals.curvatures, (-diagonals.compliances, -cones.on_rows(across))
        return jnp.concatenate([self.above, self.jacobian, *ties]), jnp.concatenate(
            [primal, *dual, ratio, -jnp.ones_like(ratio)]
        )

    def _stacked(self, first: Array, second: Array, filler: float = 0) -> Array:
        return jnp.concatenate([first, second, jnp.full(2 * self.lifting.cone_count, filler, first.dtype)])

    def residual(self, diagonals: Diagonals, first: Array, second: Array, move: Array, y: Array) -> Array:
        """What is left of the right side after these values of the unknowns."""
        return self._stacked(first, second) - self.structure.algebra.product(*self._entries(diagonals))(
            self._stacked(move, y)
        )

    def right_side(self, first: Array, second: Array) -> Array:
        return self._stacked(first, second)

    def factor(
        self,
        diagonals: Diagonals,
        units: Units,
        v: Array,
        is_convex: Any,
        has_barrier: Any = False,
        proximal: Any = 0.0,
    ) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        """From a right side and a tolerance in `units`, to dv, dy and whether the inertia is right.

        `has_barrier` marks the variables that a barrier holds in a convex problem. `proximal` regularises.
        """
        algebra, signs, size = self.structure.algebra, self.structure.signs, self.lifting.size
        root = jnp.sqrt(units.objective)
        scale = self._stacked(
            jnp.where(diagonals.held, 0, units.variables / root),
            jnp.where(diagonals.idle, 0, root / units.rows),
            1,
        )
        entries, diagonal = self._entries(diagonals)
        entries *= take(scale, algebra.schedule.rows) * take(scale, algebra.schedule.columns)
        diagonal = jnp.where(scale == 0, signs, diagonal * scale**2)
        shift, balance = self._shift(
            diagonal[:size], diagonals.held, v / units.variables, is_convex, has_barrier
        )
        sizes = self._stacked(jnp.full_like(v, balance), jnp.full_like(units.rows, 1 / balance))
        shift *= sizes
        # A trace of the shift stays in the system, so that refinement cannot run far along a null space.
        kept = jnp.maximum(proximal * sizes, 1e-4 * shift)
        diagonal += signs * kept
        sparse = Entries(entries, diagonal, signs, jnp.maximum(shift - kept, 0))
        solver = algebra.factor(
            Symmetric(algebra.product(entries, diagonal), diagonal, False, entries=sparse)
        )

        def solve(right_side: Array, tolerance: Array) -> tuple[Array, Array, Array]:
            solved = solver(jnp.where(scale == 0, 0, scale * right_side) / root, tolerance)
            unknowns = root * scale * solved.x
            return unknowns[:size], unknowns[size : size + self.lifting.row_count], solved.finished

        return solve

    def _shift(
        self, diagonal: Array, held: Array, v: Array, is_convex: Any, has_barrier: Any
    ) -> tuple[Array, Array]:
        """The shift that a factorisation without pivoting needs, and the curvature that it is relative to.

        A row that is eliminated early adds 1 / shift to its variables' curvatures, and must not round
        them away.
        """
        flat, least = tolerances.flat_shift(v), tolerances.least_shift(v)
        weakest = jnp.min(jnp.where(held | has_barrier, 1, diagonal), initial=1)
        convex_shift = jnp.clip(
            tolerances.beyond_rounding(v) / positive_or(weakest, 0), least * jnp.any(has_barrier), flat
        )
        # The multipliers of slack rows leave traces of curvature, which would drag the mean down.
        is_curved = ~held & (jnp.abs(diagonal) > flat)
        logs = jnp.sum(jnp.log(jnp.where(is_curved, jnp.abs(diagonal), 1))) / jnp.maximum(
            jnp.sum(is_curved), 1
        )
        curvature = jnp.clip(jnp.exp(logs), 1e-6, 1e6)
        # Large variables move far, and on an unbounded problem they must be free to run away.
        balance = jnp.where(is_convex, 1 / typical(v), curvature) / jnp.maximum(flat * largest(v), 1)
        return jnp.where(is_convex, convex_shift, flat), balance
