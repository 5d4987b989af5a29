"""The KKT system of a lifted problem, with R's Jacobian J and the Lagrangian's Hessian H:

    (H + diag(curvatures)) dv + Jᵀdy = first,     J dv − D dy = second

D is diagonal but for the cones.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.base import Entries, Symmetric
from ..numerics import tolerances
from ..numerics.arrays import largest, positive_or, typical
from ..numerics.indexing import take
from ..numerics.lorentz import Frame
from ..runtime.devices import unrolls
from .lifting import KINK, Lifting
from .structure import Structure

_EQUILIBRATIONS = 6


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


class KKT(abc.ABC):
    structure: Structure
    lifting: Lifting
    diagonal: Array  # H's
    above: Array  # H's other entries

    @abc.abstractmethod
    def rows_of(self, move: Array) -> Array:
        """J move."""

    @abc.abstractmethod
    def reaction(self, y: Array) -> Array:
        """Jᵀy."""

    @abc.abstractmethod
    def _entries(self, diagonals: Diagonals) -> tuple[Any, Array]:
        """The matrix off its diagonal, as the algebra holds it, and on it."""

    @abc.abstractmethod
    def _largest_in_lines(self, bent: Array) -> tuple[Callable[[Array], Array], np.ndarray]:
        """From a scaling to each line's largest entry, with H over `bent`; and whose scale each takes."""

    @abc.abstractmethod
    def _row_shifts(self, entries: Any, yields: Array, balance: Array) -> Array:
        """The least shifts of a quadratic problem's rows. `yields` are one over the barriers' curvatures."""

    def units(self, gradient: Array) -> Units:
        """By Ruiz's equilibration of the matrix, with one unit for all the rows of a cone."""
        lifting, size = self.lifting, self.lifting.size
        top = jnp.maximum(largest(self.above), largest(self.diagonal))
        tops, shared = self._largest_in_lines(positive_or(jnp.maximum(top, largest(gradient)), 1))
        scale = jax.lax.fori_loop(
            0,
            _EQUILIBRATIONS,
            lambda _, scale: scale * jax.lax.rsqrt(positive_or(tops(scale), 1)),
            jnp.ones(shared.size, gradient.dtype),
            unroll=unrolls(_EQUILIBRATIONS),
        )
        scale = take(scale, shared)
        variables, row_units = scale[:size], 1 / scale[size:]
        slope = jnp.maximum(largest(gradient * variables), largest(row_units[lifting.span(KINK)]))
        curvature = largest(self.diagonal * variables**2)
        return Units(variables, row_units, positive_or(jnp.maximum(slope, 1e-2 * curvature), 1))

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
        relief: Any = 1.0,
        least_shift: Any = 0.0,
    ) -> Callable[[Array, Array], tuple[Array, Array, Array]]:
        """From a right side and a tolerance in `units`, to dv, dy and whether the inertia is right.

        `has_barrier` marks the variables that a barrier holds in a convex problem. `proximal` regularises.
        `relief` scales the rows' shift, and in a nonconvex problem the variables' shift makes up for it.
        """
        algebra, signs, size = self.structure.algebra, self.structure.signs, self.lifting.size
        root = jnp.sqrt(units.objective)
        scale = self._stacked(
            jnp.where(diagonals.held, 0, units.variables / root),
            jnp.where(diagonals.idle, 0, root / units.rows),
            1,
        )
        entries, diagonal = self._entries(diagonals)
        entries = algebra.scaled(entries, scale)
        diagonal = jnp.where(scale == 0, signs, diagonal * scale**2)
        shift, balance = self._shift(
            diagonal[:size], diagonals.held, v / units.variables, is_convex, has_barrier
        )
        sizes = self._stacked(jnp.full_like(v, balance), jnp.full_like(units.rows, 1 / balance))
        shift = jnp.maximum(shift, least_shift) * sizes
        shift *= jnp.where(signs < 0, relief, jnp.where(is_convex, 1, 1 / relief))
        # A trace of the shift stays in the system, so that refinement cannot run far along a null space.
        kept = jnp.maximum(proximal * sizes, 1e-4 * shift)
        diagonal += signs * kept
        if self.structure.is_quadratic:
            yields = jnp.where(has_barrier, 1 / jnp.maximum(jnp.abs(diagonal), shift)[:size], 0)
            least = self._row_shifts(entries, yields, balance)
            shift = jnp.maximum(shift, self._stacked(jnp.zeros_like(v), least))
        stored = Entries(entries, diagonal, signs, jnp.maximum(shift - kept, 0))
        solver = algebra.factor(
            Symmetric(algebra.product(entries, diagonal), diagonal, False, entries=stored)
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
        # The multipliers of slack rows leave traces of curvature, and active bounds add a huge one.
        is_curved = ~held & (jnp.abs(diagonal) > flat) & (jnp.abs(diagonal) < 1e3)
        logs = jnp.sum(jnp.log(jnp.where(is_curved, jnp.abs(diagonal), 1))) / jnp.maximum(
            jnp.sum(is_curved), 1
        )
        curvature = jnp.maximum(jnp.exp(logs), 1e-6)
        # Large variables move far, and on an unbounded problem they must be free to run away.
        balance = jnp.where(is_convex, 1 / typical(v), curvature) / jnp.maximum(flat * largest(v), 1)
        return jnp.where(is_convex, convex_shift, flat), balance
