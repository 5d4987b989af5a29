"""The barrier problem (3) of a lifted problem, or of its restoration (30). All is in its `Units`.

The unknowns w are v and then the multipliers of the rows before the cones. Each finite bound on one of them
makes a pair of a slack s > 0 and a multiplier z > 0, which the method drives to s z = 0. For a variable, the
distance from the bound is s. For a row it is z, and R = (the upper pair's s) − (the lower pair's s). So an
inequality is a row whose multiplier has a lower bound, and a kink or an ℓ1 penalty gives it an upper one too.
A cone's slack is a point inside it, and its multiplier is −y.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...domains import Simplex
from ...form import Point
from ...kkt import Units
from ...kkt.face import bounds_of
from ...kkt.lifting import BELOW, EQUAL, HEAD, KINK, Lifting
from ...numerics import limits, tolerances
from ...numerics.arrays import inner, largest
from ..base import value_noise

# The sign with which the distance from a lower bound, and from an upper one, follows its unknown.
SIDES = np.array([[1], [-1]], np.int8)
# ρ of (30), the restoration's penalty on the violation.
RHO = 1000
# κ_d of section 3.7, the damping of variables that are bounded on one side only.
_DAMPING = 1e-5
# s_max of (5). Multipliers larger than this scale the optimality error down.
_S_MAX = 100
# An inequality may be violated by this share of mu. If it leaves no interior, as when a first state lies on
# an obstacle, its multiplier is then one over the share, and not infinite (Haeser, Hinder and Ye, 2021).
RELAXATION = 1e-4


class Iterate(NamedTuple):
    """A point of the barrier problem, or a move of one. `s` and `z` have a row for each side."""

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
    jac_t_y: Array  # Jᵀy
    noise: Array  # the rounding error of the violation, and of the objective

    @property
    def grad_lag(self) -> Array:
        return self.gradient + self.jac_t_y


class Errors(NamedTuple):
    """The parts of the optimality error (5)."""

    dual: Array
    primal: Array
    product: Array  # the largest of a slack and its multiplier
    mean: Array  # their mean
    total: Array  # the 1-norm of all the conditions at the present mu

    @property
    def largest(self) -> Array:
        return jnp.maximum(jnp.maximum(self.dual, self.primal), self.mean)


class BoundPairs(NamedTuple):
    """The lower and the upper bounds of w, which of them have a pair, and the entries that they fix."""

    bounds: Array
    is_paired: Array
    is_fixed: Array

    @classmethod
    def of(cls, lifting: Lifting, is_pinned: np.ndarray, units: Units, is_restoring: Any) -> "BoundPairs":
        bounds = bounds_of(lifting, units)
        lower, upper = bounds = jnp.where(is_restoring, _elastic(lifting, bounds), bounds)
        width = upper - lower
        size = jnp.minimum(jnp.abs(lower), jnp.abs(upper))
        is_open = (width > 0) & (width >= tolerances.beyond_rounding(size) * size)
        # An equality that pins a variable to its bound, as an initial condition may, leaves no interior.
        has_interior = is_restoring | ~np.pad(is_pinned, (0, size.size - is_pinned.size))
        return cls(bounds, (jnp.abs(bounds) < limits.INFINITE) & is_open & has_interior, ~is_open)


def _elastic(lifting: Lifting, bounds: Array) -> Array:
    """The restoration's bounds, under which constraints may be violated and the cost's kinks are free."""
    reach = np.r_[np.full(lifting.size, np.inf), np.repeat([RHO, RHO, 0], lifting.counts[:HEAD])]
    if isinstance(lifting.domain, Simplex):
        # Its sum, the last equality, holds at every iterate.
        reach[lifting.size + lifting.counts[EQUAL] - 1] = np.inf
    is_released = np.pad(lifting.is_elastic, (0, reach.size - lifting.size)) & (SIDES < 0)
    return jnp.where(is_released, jnp.inf, jnp.clip(bounds, *(-SIDES * reach).astype(lifting.dtype)))


class BarrierProblem:
    """The barrier problem at one value of the relaxation.

    In the restoration it minimises ρ ‖violation‖₁, plus √mu ‖D (v − anchor)‖² / 2 if it `is_anchored`.
    """

    def __init__(
        self,
        lifting: Lifting,
        units: Units,
        sides: BoundPairs,
        is_restoring: Any,
        anchor: Array,
        relaxation: Array,
        is_anchored: Any = False,
    ):
        self.relaxation = relaxation
        self.is_anchored = is_anchored
        self.lifting = lifting
        self.units = units
        self.is_restoring = is_restoring
        self.anchor = anchor
        self.size = lifting.size
        self.cones = lifting.cones
        self.first_cone = lifting.first_cone
        self.bounds, self.is_paired, self.is_fixed = sides
        self.is_variable = np.arange(self.size + self.first_cone) < self.size

    @property
    def is_one_sided(self) -> Array:
        return self.is_paired & ~self.is_paired[::-1]

    @property
    def is_ranged_row(self) -> Array:
        """For each entry of w, whether it is a multiplier between two bounds, as that of a kink is."""
        return jnp.all(self.is_paired, axis=0) & ~self.is_variable

    @property
    def has_barrier(self) -> Array:
        """For each entry of v, whether one of its bounds has a pair."""
        return jnp.any(self.is_paired, axis=0)[: self.size]

    @property
    def pair_count(self) -> Array:
        return jnp.sum(self.is_paired, dtype=self.lifting.dtype) + self.cones.degrees.sum()

    def is_of_kind(self, kind: int) -> np.ndarray:
        """For each entry of w, whether it is such a row's multiplier."""
        return np.repeat([-1, EQUAL, BELOW, KINK], [self.size, *self.lifting.counts[:HEAD]]) == kind

    def on_pairs(self, variables: Any, rows: Any) -> Array:
        """The variables' values and then the rows', as one for each entry of w."""
        return jnp.concatenate([variables, rows[: self.first_cone]])

    def summed(self, pairs: Array, signs: Any = SIDES) -> tuple[Array, Array]:
        """The lower pair's value less the upper one's, for the variables and the rows before the cones."""
        lower, upper = jnp.where(self.is_paired, signs * pairs, 0)
        return (lower + upper)[: self.size], (lower + upper)[self.size :]

    def distances(self, v: Array) -> Array:
        """How far each variable is from its lower bound, and from its upper one."""
        return (jnp.pad(v, (0, self.first_cone)) - self.bounds) * SIDES

    def slacks(self, v: Array, of_rows: Array) -> Array:
        """s, with the variables' distances from their bounds, which rounding must not make zero."""
        distances = jnp.maximum(self.distances(v), tolerances.last_place(v))
        return jnp.where(self.is_variable, distances, of_rows)

    def inside(self, v: Array, margin: Array) -> Array:
        """`v` moved `margin` off its bounds, but no further than a quarter of the way between them."""
        lower, upper = self.bounds[:, : self.size]
        margins = jnp.minimum(margin, (upper - lower) / 4)
        return jnp.clip(v, lower + margins, upper - margins)

    def lifts(self, rows: Array, room: Any, share: float = 1) -> Array:
        """How far along its centre each cone's rows must move, to be `room` inside it."""
        lifts = room + share * self.cones.shortfall(rows[self.first_cone :])
        # A ball's slack is exact, so that no step leaves it.
        return jnp.where(self.lifting.is_ball, 0, lifts)

    def cone_slacks(self, rows: Array, lifts: Array) -> Array:
        return rows[self.first_cone :] + self.cones.along_centres(lifts)

    def values(self, point: Point, it: Iterate) -> Values:
        """The lifted and scaled functions, from the oracle's `point` at `it`."""
        lifting, units = self.lifting, self.units
        v = it.v * units.variables
        rows = lifting.values(point.rows, v) / units.rows
        direct = lifting.pulled_back(it.y * units.multipliers)[1]
        spreads = lifting.linear_part(point.row_spreads, jnp.abs(v), jnp.abs(lifting.coefficients))
        row_noise = tolerances.value_rounding(v) * jnp.sum(spreads / units.rows + jnp.abs(rows))
        return Values(
            objective=(point.smooth + inner(lifting.cost, v[point.x.size :])) / units.objective,
            gradient=jnp.concatenate([point.gradient, lifting.cost]) / units.gradients,
            rows=rows,
            jac_t_y=(jnp.pad(point.jac_t_y, (0, lifting.cost.size)) + direct) / units.gradients,
            noise=jnp.stack([row_noise, value_noise(point, point.y) / units.objective]),
        )

    def proximity(self, mu: Array) -> Array:
        """ζ D² of (29), and zero unless it is restoring."""
        weights = jnp.sqrt(mu) / jnp.maximum(jnp.abs(self.anchor), 1) ** 2
        return jnp.where(self.is_restoring & self.is_anchored & ~self.lifting.is_elastic, weights, 0)

    def grad_lag(self, it: Iterate, values: Values, mu: Array) -> Array:
        """The Lagrangian's gradient, without the bounds."""
        restoring = jnp.where(self.lifting.is_elastic, RHO, self.proximity(mu) * (it.v - self.anchor))
        return jnp.where(self.is_restoring, restoring, values.gradient) + values.jac_t_y

    def damping(self, mu: Array) -> tuple[Array, Array]:
        """The cost of each one-sided slack, which keeps the barrier from pushing it away for ever (3.7)."""
        return self.summed(jnp.where(self.is_one_sided, _DAMPING * mu, 0))

    def relaxed(self, rows: Array) -> Array:
        """The rows, with each inequality eased by the relaxation."""
        is_inequality = np.pad(self.is_of_kind(BELOW)[self.size :], (0, rows.size - self.first_cone))
        return rows - self.relaxation * is_inequality

    def gaps(self, it: Iterate, rows: Array) -> Array:
        """The constraints c of the barrier problem, which are R less its slacks."""
        gaps = self.relaxed(rows) + jnp.concatenate([self.summed(it.s)[1], -it.cone_slack])
        return jnp.where(self.is_held[self.size :], 0, gaps)

    def theta(self, it: Iterate, rows: Array) -> Array:
        """θ = ‖c‖₁, the filter's measure of the violation."""
        return jnp.sum(jnp.abs(self.gaps(it, rows)))

    @property
    def is_held(self) -> Array:
        """The entries of v and y that do not move."""
        return jnp.pad(self.is_fixed, (0, self.lifting.row_count - self.first_cone))

    def mean_product(self, it: Iterate) -> Array:
        total = jnp.sum(jnp.where(self.is_paired, it.s * it.z, 0))
        total -= inner(it.cone_slack, it.y[self.first_cone :])
        return total / jnp.maximum(self.pair_count, 1)

    def merit(self, it: Iterate, values: Values, mu: Array) -> tuple[Array, Array]:
        """θ and φ: the violation and the barrier function."""
        costs = jnp.where(self.is_variable, 0, -SIDES * self.bounds)
        costs += jnp.where(self.is_one_sided, _DAMPING * mu, 0)
        pairs = jnp.where(self.is_paired, costs, 0) * it.s - mu * jnp.log(jnp.where(self.is_paired, it.s, 1))
        restoring = jnp.where(
            self.lifting.is_elastic, RHO * it.v, self.proximity(mu) * (it.v - self.anchor) ** 2 / 2
        )
        objective = jnp.where(self.is_restoring, jnp.sum(restoring), values.objective)
        theta = self.theta(it, values.rows)
        return theta, objective + jnp.sum(pairs) + mu * self.cones.barrier(it.cone_slack)

    def errors(self, it: Iterate, values: Values, mu: Array) -> Errors:
        dual = jnp.where(self.is_fixed[: self.size], 0, self.grad_lag(it, values, mu) - self.summed(it.z)[0])
        gaps = self.gaps(it, values.rows)
        bound_multipliers = self.summed(it.z, 1)[0]
        by_cones = self.cones.products(it.cone_slack, -it.y[self.first_cone :])
        products = jnp.append(jnp.where(self.is_paired, it.s * it.z, mu), by_cones)
        total_multiplier = jnp.sum(jnp.abs(jnp.concatenate([it.y, bound_multipliers])))
        scale = jnp.maximum(total_multiplier / (it.y.size + self.size) / _S_MAX, 1)
        total = jnp.sum(jnp.abs(jnp.concatenate([dual, gaps, products - mu])))
        return Errors(
            largest(dual) / scale, largest(gaps), largest(products) / scale, self.mean_product(it), total
        )

    def with_room(self, it: Iterate, rows: Array) -> Iterate:
        """An inequality's slack takes up any room that its row has, which lowers both θ and φ."""
        room = jnp.pad(-self.gaps(it, rows)[: self.first_cone], (self.size, 0))
        return it._replace(s=it.s + jnp.where(self.is_of_kind(BELOW) & (SIDES > 0), jnp.maximum(room, 0), 0))
