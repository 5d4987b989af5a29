"""The barrier problem: its iterates, their measures, and where they start.

Each bound, inequality and side of a kink is a pair of a slack s > 0 and a multiplier z > 0, which the
method drives to s z = 0. An inequality is R = −s, and a kink is R = (one slack) − (another). The pairs
come in this order: lower bounds, upper bounds, the left sides of inequalities and kinks, and the right
sides of kinks. A cone's slack is a point inside it, and its multiplier is −y.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form import Point, StandardForm
from ...kkt import Units
from ...kkt.lifting import BELOW, HEAD, KINK, TAIL, Lifting
from ...numerics import tolerances
from ...numerics.arrays import inner, positive_or
from ...numerics.flat import split


class Iterate(NamedTuple):
    """A point of the barrier problem, or a move of one."""

    v: Array
    y: Array
    s: Array
    z: Array
    cone_slack: Array


class Values(NamedTuple):
    """The lifted problem's functions at an iterate."""

    objective: Array
    gradient: Array
    rows: Array


class Barrier:
    """With a positive `softness` it restores feasibility: it minimises ‖violation‖² / (2 softness)."""

    def __init__(self, form: StandardForm, softness: Any):
        self.lifting = lifting = Lifting(form, form.structure.groups)
        self.softness, self.restoring, self.cones = softness, softness > 0, lifting.cones
        self.coefficients = jnp.where(self.restoring & lifting.in_objective, 0, lifting.coefficients)
        self.sided, self.kinks, self.in_cones = (
            lifting.span(BELOW, KINK),
            lifting.span(KINK),
            lifting.span(HEAD, TAIL),
        )
        self.lower, self.upper = lifting.lower, lifting.upper
        width, size = self.upper - self.lower, jnp.minimum(jnp.abs(self.lower), jnp.abs(self.upper))
        is_open = (width > 0) & (width >= tolerances.beyond_rounding(size) * size)
        self.fixed = self._on_variables(jnp.where(is_open, 0, 1)) > 0
        self._sizes = [
            self.lower.size,
            self.upper.size,
            sum(lifting.counts[BELOW:HEAD]),
            lifting.counts[KINK],
        ]
        # An equality that pins a variable to its bound, as an initial condition may, leaves no interior.
        is_open &= self.restoring | ~form.structure.is_pinned[: self.lower.size]
        bounds = jnp.isfinite(self.lower) & is_open, jnp.isfinite(self.upper) & is_open
        self.is_paired = jnp.concatenate([*bounds, jnp.ones(sum(self._sizes[2:]), bool)])
        self.pair_count = jnp.sum(self.is_paired, dtype=lifting.dtype) + self.cones.count

    @property
    def is_bounded(self) -> Array:
        return self.scattered(jnp.ones(self.is_paired.shape, int), 1)[0] > 0

    def _parts(self, pairs: Array) -> list[Array]:
        return split(pairs, self._sizes)

    def _on_variables(self, values: Array) -> Array:
        return jnp.pad(values, (0, self.lifting.size - values.size))

    def scattered(self, pairs: Array, sign: int = -1) -> tuple[Array, Array]:
        """Upper + sign × lower on the variables, and right + sign × left on the rows before the cones."""
        lower, upper, left, right = self._parts(jnp.where(self.is_paired, pairs, 0))
        rows = sign * left + jnp.pad(right, (left.size - right.size, 0))
        return self._on_variables(upper + sign * lower), jnp.pad(rows, (self.sided.start, 0))

    def gathered(self, variables: Array, rows: Array, sign: int = -1) -> Array:
        """With the sign −1, how each pair's own unknown moves: a bound's slack, and a row's multiplier."""
        x = variables[: self.lower.size]
        return jnp.concatenate([x, sign * x, rows[self.sided], sign * rows[self.kinks]])

    @property
    def is_bound(self) -> np.ndarray:
        return np.arange(sum(self._sizes)) < 2 * self.lower.size

    def values(self, point: Point, v: Array) -> Values:
        cost = self.lifting.cost
        objective = jnp.where(self.restoring, 0, point.smooth) + inner(cost, v[point.x.size :])
        gradient = jnp.concatenate([jnp.where(self.restoring, 0, point.gradient), cost])
        return Values(objective, gradient, self.lifting.values(point.rows, v, self.coefficients))

    def gaps(self, it: Iterate, rows: Array) -> Array:
        """R less its slacks."""
        return rows - jnp.concatenate([self.scattered(it.s)[1], it.cone_slack])

    def mean_product(self, s: Array, z: Array, cone_slack: Array, y: Array) -> Array:
        total = jnp.sum(jnp.where(self.is_paired, s * z, 0)) - inner(cone_slack, y[self.in_cones])
        return total / jnp.maximum(self.pair_count, 1)

    def merit(self, it: Iterate, values: Values, mu: Array, units: Units) -> tuple[Array, Array]:
        """The violation and the barrier function, in `units`."""
        gaps, (*_, left, right) = self.gaps(it, values.rows) / units.rows, self._parts(it.s)
        kinks = jnp.sum(right) - inner(
            jnp.asarray(self.lifting.slopes, left.dtype), left[left.size - right.size :]
        )
        logs = (
            jnp.sum(jnp.log(jnp.where(self.is_paired, it.s, 1)))
            + jnp.sum(jnp.log(self.cones.determinant(it.cone_slack))) / 2
        )
        value = (
            values.objective
            + kinks
            - mu * logs
            + jnp.where(
                self.restoring, units.objective * inner(gaps, gaps) / (2 * positive_or(self.softness, 1)), 0
            )
        )
        return jnp.where(self.restoring, 0, jnp.sum(jnp.abs(gaps))), value / units.objective

    def with_room(self, s: Array, rows: Array) -> Array:
        """An inequality's slack may take up all the room that its row has, which lowers both measures."""
        first, below = 2 * self.lower.size, self.lifting.span(BELOW)
        room = jnp.pad(-rows[below], (first, s.size - first - self.lifting.counts[BELOW]))
        return jnp.maximum(s, room)

    def inside(self, v: Array, margins: Array, share: float) -> Array:
        """`v` moved `margins` off its bounds, but no further than `share` of the way between them."""
        margins = jnp.minimum(margins[: self.lower.size], share * (self.upper - self.lower))
        x = jnp.clip(v[: self.lower.size], self.lower + margins, self.upper - margins)
        return jnp.concatenate([x, v[x.size :]])

    def centred(
        self, v: Array, y: Array, rows: Array, pull: Array, units: Units, room: Array, force: Array
    ) -> Iterate:
        """An iterate whose slacks are at least `room` and whose multipliers are near `force`, in `units`."""
        x, cones, slopes = v[: self.lower.size], self.cones, self.lifting.slopes.astype(v.dtype)
        own = self.gathered(units.variables, units.rows, 1)
        s = jnp.concatenate([x - self.lower, self.upper - x, -rows[self.sided], rows[self.kinks]])
        s = jnp.where(
            self.is_paired,
            jnp.where(
                self.is_bound, jnp.maximum(s, tolerances.last_place(v) * own), jnp.maximum(s, 0) + room * own
            ),
            1,
        )
        z = jnp.maximum(self.gathered(pull, y), 0) + force * units.objective / own
        # A bound that is far away must not decide the mean product.
        z = jnp.minimum(z, 1e3 * jnp.maximum(room, 1e-2) * force * units.objective / s)
        half = (1 - slopes) / 2
        z = jnp.where(self.is_paired, jnp.concatenate([z[: z.size - 2 * half.size], half, half]), 0)
        heads, inner_rows = self.lifting.span(HEAD), rows[self.in_cones]
        lift = room * units.rows[heads] - jnp.minimum(cones.spectrum(inner_rows)[1], 0)
        # A ball's slack is exact, so that no step leaves it.
        lift = lift.at[-1].set(0) if self.lifting.has_ball else lift
        below = self._parts(z)[2][: self.lifting.counts[BELOW]]
        y = jnp.concatenate(
            [
                y[: self.sided.start],
                below,
                slopes + half,
                cones.on_heads(-force * units.multipliers[heads], v),
            ]
        )
        return Iterate(v, y, s, z, inner_rows + cones.on_heads(lift, v))
