"""The KKT conditions, entry by entry, each in a unit that is measured from that entry.

Every unit here changes with its variable's or its row's, so their ratios to the residuals do not. This is
the componentwise backward error of Oettli and Prager (1964), with the exception that Arioli, Demmel and
Duff (1989) make for unknowns that are only rounding error. `docs/precision.md` states the promise.

Sizes such as ‖Hᵢ ∘ x‖ are estimated from products with random signs, so no matrix is needed. An estimate
only grows with more products. So the first one that certifies the point ends the search.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linear.maps import matmul, on_basis
from ..numerics import tolerances
from ..numerics.arrays import largest, positive_or, tiny
from ..numerics.probes import SignProbes
from ..numerics.trees import replace, select
from .optimality import MEMORY, ROOM, Assessment, mismatch, repair_rate, weighted_violation
from .point import EntryUnits, Point
from .standard import StandardForm

# The most products with each matrix. A point that this many do not certify is refused.
_PRODUCTS = 12
# The methods cope with variables whose natural lengths are within this factor of the size of x.
_SPREAD = 100


class StartSizes(NamedTuple):
    """What the start of a solve tells of each entry's size."""

    x: Array
    gradient: Array
    objective: Array

    @classmethod
    def of(cls, point: Point) -> "StartSizes":
        return cls(point.x, point.gradient, point.objective)

    def in_units(self, units: Array | int) -> "StartSizes":
        return StartSizes(self.x / units, self.gradient * units, self.objective)


class EntryCheck(NamedTuple):
    """The outcome of the check, with the units that it found."""

    residuals: Array  # stationarity, feasibility and complementarity
    units: EntryUnits
    lengths: Array  # for each variable, a move that the cost or a row feels as much as any other's
    cost_change: Array  # the change of the cost across such a move


class _Estimates(NamedTuple):
    """Each is a vector of the norms of a matrix's rows, with its columns scaled."""

    reach: Array  # a move of each variable that changes the cost by about `EntryCheck.cost_change`
    hessian_sizes: Array  # H, scaled by `reach`
    hessian_x_sizes: Array  # H, scaled by the size of x
    jac_t_sizes: Array  # Jᵀ, scaled by the multipliers' uncertainty and by one over the rows' sizes
    rows: Array  # J, scaled by the uncertainty of x and by its natural size


def certify(
    form: StandardForm,
    point: Point,
    assessment: Assessment,
    start: StartSizes,
    is_farkas: Any,
    wants_matrix: bool,
) -> tuple[EntryCheck, Array | None]:
    """The residuals at `point`, and the Lagrangian's Hessian if one `wants_matrix` and the algebra is dense.

    If `is_farkas`, the cost is left out. Stationarity then shows that no move lowers the sum of the rows
    under the multipliers, which Farkas' lemma asks of infeasible constraints.
    """
    certifier = _Certifier(form, point, assessment, start, is_farkas)
    has_matrix = form.entries.hessian is None and form.algebra.is_direct and not form.lacks_curvature
    matrix = certifier.formed_hessian() if wants_matrix and has_matrix else None

    def refine(carry: tuple[Array, _Estimates, EntryCheck]) -> tuple[Array, _Estimates, EntryCheck]:
        return carry[0] + 1, *certifier.refined(*carry[:2])

    def is_open(carry: tuple[Array, _Estimates, EntryCheck]) -> Array:
        count, _, found = carry
        holds = jnp.where(is_farkas, found.residuals[0], jnp.max(found.residuals)) <= certifier.tol
        # Lengths that call for other units must be right, and the first product misses the rows' share.
        return count < jnp.where(holds, _PRODUCTS // 3 * is_spread(found.lengths, assessment), _PRODUCTS)

    zero = jnp.zeros_like(point.x)
    rows = jnp.zeros_like(point.rows)
    # A reach only grows, so that of a variable at zero starts far too short.
    first = _Estimates(certifier.sizes + tiny(zero), zero, zero, jnp.stack([zero] * 2), jnp.stack([rows] * 2))
    unknown = EntryCheck(
        jnp.full(3, jnp.inf, zero.dtype), EntryUnits(zero, zero, rows, rows), zero, certifier.fall
    )
    return jax.lax.while_loop(is_open, refine, (jnp.int32(0), first, unknown))[2], matrix


def has_curved_sets(form: StandardForm) -> bool:
    """Whether the interior method has cones, whose complementarity may be judged by the duality gap."""
    return form.structure is not None and form.structure.has_cones


def is_spread(lengths: Array, assessment: Assessment) -> Array:
    """Whether some variable's natural length is so far from the size of x that it needs its own unit."""
    ratios = lengths / assessment.length
    return jnp.any((ratios > _SPREAD) | (ratios < 1 / _SPREAD))


class _Certifier:
    """All that the check needs to know of one point."""

    def __init__(
        self, form: StandardForm, point: Point, assessment: Assessment, start: StartSizes, is_farkas: Any
    ):
        gap = jnp.zeros_like(point.objective)
        if is_farkas is not False and form.row_count:
            own = point.y, point.jac_t_y
            y, jac_t_y = select(is_farkas, _conflicting_rows(form, point, assessment.length), own)
            point = point._replace(y=y, jac_t_y=jac_t_y)
            gap = weighted_violation(form, point, assessment)
        self.point = point
        self.is_farkas = is_farkas
        self.length = assessment.length
        weight = 1 - jnp.asarray(is_farkas, point.x.dtype)
        self.x_signs, self.y_signs = (SignProbes(_PRODUCTS, 2, a) for a in (point.x, point.y))
        self.form = replace(form, prox=form.prox.weighted(weight))
        self.tol = jnp.where(is_farkas, tolerances.farkas_certificate(point.x), assessment.tol)
        self.noise = tolerances.gradient_rounding(point.x) / self.tol
        self.sizes = jnp.maximum(jnp.abs(point.x), MEMORY * jnp.abs(start.x))
        self.gradient = weight * point.gradient
        self.first_gradient = jnp.abs(start.gradient)
        self.hessian = _hessian(form, point, weight, self.length)
        self.jacobian = form.jacobian(point)
        self.violation = form.violation(point.rows)
        if form.user.as_written is not None:
            self.violation = jnp.maximum(self.violation, form.user.as_written(form.prox.unscaled(point.x))[1])
        self.fall = jnp.where(is_farkas, gap, jnp.abs(start.objective - point.objective))
        self.objective = weight * jnp.abs(point.objective)
        self.terms = weight * jnp.abs(point.objective - point.smooth)
        self.is_constant = largest(point.gradient) + self.fall + self.terms == 0
        self.largest_multipliers = weight * assessment.gradient_unit / point.row_norms

    def formed_hessian(self) -> Array:
        """Later products use this matrix, so that the user's functions are compiled only once."""
        matrix = on_basis(lambda v: self.hessian(v[None])[0], self.point.x, self.form.user.width)
        self.hessian = partial(matmul, b=matrix)
        return matrix

    def refined(self, count: Array, old: _Estimates) -> tuple[_Estimates, EntryCheck]:
        """The estimates after one more product with each matrix, and the residuals in their units.

        It estimates, in this order: the cost's unit, each variable's slope and curvature, a unit for each
        entry of the gradient and for each row, and each variable's natural length.
        """
        form, point, sizes = self.form, self.point, self.sizes
        x_signs, y_signs = self.x_signs[count], self.y_signs[count]

        def seen(known: Array, linear: Callable[[Array], Array], scaled: Array) -> Array:
            return jnp.maximum(known, _finite(jnp.abs(jax.vmap(linear)(scaled))))

        hessian_images = jnp.abs(self.hessian(x_signs * jnp.stack([old.reach, jnp.abs(point.x)])))
        hessian_sizes, hessian_x_sizes = jnp.maximum(
            jnp.stack([old.hessian_sizes, old.hessian_x_sizes]), _finite(hessian_images)
        )
        largest_change = largest(old.reach * hessian_sizes)
        cost = self._cost_unit(largest(sizes * (hessian_x_sizes + jnp.abs(self.gradient))))

        # The slopes that cancel in each entry of the Lagrangian's gradient.
        # A multiplier is negligible if it is so beside the others, and also costs nothing across its row.
        row_sizes = jnp.abs(point.rows) + jnp.maximum(point.row_spreads, old.rows[0])
        least_y = _finite(jnp.minimum(cost / row_sizes, self.largest_multipliers))
        by_rows = 1 / positive_or(jnp.abs(point.rows) + old.rows[1], jnp.inf) * (count > 0)
        jac_t_sizes = seen(
            old.jac_t_sizes.at[1].set(0.5 * old.jac_t_sizes[1]),
            self.jacobian.transpose,
            y_signs * jnp.stack([self._uncertainty(jnp.abs(point.y), least_y), by_rows]),
        )
        slopes = jnp.abs(self.gradient) + jnp.maximum(jac_t_sizes[0], jnp.abs(point.jac_t_y))

        # Ruiz's iteration, towards reaches at which every variable changes the cost by the same amount.
        cost_change = jnp.maximum(cost, largest(sizes * slopes))
        stretch = jnp.where(count == 0, jnp.sqrt(cost_change / positive_or(largest_change, cost_change)), 1)
        hessian_sizes = stretch * hessian_sizes
        reach = stretch * old.reach
        flatness = jnp.sqrt(reach / hessian_sizes / cost_change)
        longer = 1 / positive_or(slopes / cost_change + 1 / (cost_change * flatness), jnp.inf)
        if form.lacks_curvature:
            # A difference across too short a move shows no curvature at all.
            longer = jnp.minimum(positive_or(longer, jnp.inf), 1e3 * jnp.maximum(reach, 1e-9 * self.length))
        curved = jnp.sqrt(cost / cost_change) * hessian_sizes

        # A variable is negligible in the same way: beside the others, and in what a move of it would cost.
        natural = jnp.minimum(self.length, cost / (slopes + curved))
        least_x = jnp.maximum(1e-2, self.noise) * natural
        scaled = jnp.stack([self._uncertainty(sizes, least_x), jnp.maximum(sizes, least_x)])
        rows = seen(old.rows, self.jacobian.apply, x_signs * scaled)

        # The unit of each entry of the gradient.
        own = jnp.maximum(hessian_x_sizes, self.first_gradient)
        curved = jnp.where(self.is_farkas, curved, jnp.clip(own, 1e-2 * curved, curved))
        # Where the curvature is not finite, a variable's own size stands for its reach.
        has_curvature = hessian_images[1] < jnp.inf
        curved = jnp.where(has_curvature, curved, cost / (sizes + tiny(sizes)))
        # Slopes that cancel, as those of a term and of its subtracted part do, excuse no real gain.
        balanced = jnp.minimum(slopes, jnp.maximum(cost, jnp.maximum(self.fall, self.objective)) / sizes)
        rounding = slopes + hessian_x_sizes + jnp.sqrt(self.objective / cost_change) * hessian_sizes
        units = jnp.maximum(ROOM * jnp.maximum(balanced, curved), self.noise * rounding)

        # The unit of each row.
        # A row of zeros may be all rounding error, of x or of its data. Its multiplier tells what that costs.
        has_multiplier = jnp.abs(point.y) > MEMORY * self.largest_multipliers
        cost_size = jnp.maximum(cost, jnp.minimum(self.fall, self.objective))
        row_noise = jnp.minimum(self.noise * point.row_norms * self.length, cost_size / jnp.abs(point.y))
        row_noise = jnp.where(has_multiplier, row_noise, 0)
        row_units = form.pool(
            jnp.maximum(jnp.maximum(rows[0], row_noise), point.row_spreads) + jnp.abs(point.rows)
        )

        # Each variable's natural length, from which the next round may take its units.
        # Neither a steep variable that has come to zero nor a huge multiplier sets the others' lengths.
        present = largest(jnp.abs(point.x) * (jnp.abs(self.gradient) + hessian_x_sizes)) + self.terms
        present = jnp.clip(present, cost, cost_change)
        # The reach of a variable at zero takes several products to grow. Until then it is only a lower bound.
        guess = jnp.maximum(longer, jnp.minimum(cost_change / hessian_sizes, self.length))
        settled = jnp.where(longer > 100 * reach, guess, longer) * jnp.sqrt(present / cost_change)
        shortness = jnp.maximum(1 / positive_or(settled, jnp.inf), slopes / present) + jac_t_sizes[1]
        lengths = has_curvature / positive_or(shortness, jnp.inf)
        stationarity, units, steps = self._stationarity(units, jnp.maximum(sizes, least_x), cost)
        feasibility, complementarity, penalties = self._row_residuals(row_units, least_y, cost)
        residuals = jnp.stack([stationarity, feasibility, complementarity])
        return (
            _Estimates(jnp.maximum(reach, longer), hessian_sizes, hessian_x_sizes, jac_t_sizes, rows),
            EntryCheck(
                residuals,
                EntryUnits(units, steps, row_units, penalties),
                positive_or(lengths, positive_or(sizes, self.length)),
                present,
            ),
        )

    def _cost_unit(self, cost_change: Array) -> Array:
        """One, or less if the cost is seen to vary by less."""
        unit = jnp.where(
            self.is_constant, 1, jnp.minimum(1, jnp.maximum(self.fall, cost_change + self.terms))
        )
        return positive_or(jnp.where(self.is_farkas, self.fall, unit), tiny(unit))

    def _uncertainty(self, sizes: Array, least: Array) -> Array:
        """Over the tolerance. An unknown may be off by `tol` of itself, or wholly if it is negligible."""
        return jnp.clip(least, sizes, ROOM * sizes / self.tol)

    def _stationarity(self, units: Array, lengths: Array, cost: Array) -> tuple[Array, Array, Array]:
        """The residual, its units, and the steps of the prox.

        A variable within `tol` of its length from a bound or a kink counts as on it.
        """
        prox = self.form.prox
        x = self.point.x
        grad_lag = self.gradient + self.point.jac_t_y
        whole = jnp.maximum(cost, jnp.maximum(self.fall, self.objective))
        # But not if the rest of the way would still lower the cost, as it does next to a logarithm's pole.
        lengths = jnp.clip(ROOM * whole / jnp.abs(grad_lag), jnp.abs(x), lengths)
        # Entries that one prox couples share their unit of length, and the flattest sets their step.
        lengths = prox.pool(lengths)
        units = jnp.maximum(
            units, jnp.where(prox.is_coupled, jnp.minimum(cost / lengths, prox.pool(units)), 0)
        )
        steps = prox.pool(jnp.clip(lengths / positive_or(units, jnp.inf), tiny(x), 1 / tiny(x)))
        residual = grad_lag + prox.subgradient(x, -steps * grad_lag, steps)
        return largest(residual / positive_or(units, 1)), units, steps

    def _row_residuals(self, row_units: Array, least_y: Array, cost: Array) -> tuple[Array, Array, Array]:
        """Feasibility, complementarity, and the penalties at which the second was measured."""
        form, point = self.form, self.point
        row_units = positive_or(row_units, 1)
        y_units = positive_or(form.pool(jnp.maximum(jnp.abs(point.y), least_y)), 1)
        penalties = jnp.clip(y_units / row_units, tiny(least_y), 1 / tiny(least_y))
        missed = jnp.abs(mismatch(form, point, penalties)) / row_units
        if has_curved_sets(form):
            missed = jnp.minimum(missed, self._by_gaps(missed, row_units * y_units, y_units, cost))
        return largest(self.violation / row_units), largest(missed) / ROOM, penalties

    def _by_gaps(self, missed: Array, units: Array, y_units: Array, cost: Array) -> Array:
        """Complementarity as a conic solver measures it: y is in the dual cone, and the duality gap is small.

        At a degenerate solution the prox equation holds only to the square root of that.
        """
        form, point = self.form, self.point
        gaps = form.blockwise("gaps", point.rows, point.y)
        total = jnp.sum(gaps, where=(gaps < jnp.inf) & (missed > ROOM * self.tol))
        varying = self.fall + self.terms + jnp.sum(jnp.abs(point.x * self.gradient))
        cost_size = jnp.maximum(cost, jnp.minimum(self.objective, varying))
        outside = jnp.abs(form.dual(0 * point.rows, point.y, jnp.ones_like(point.y)) - point.y) / y_units
        return jnp.maximum(jnp.maximum(gaps / units, total / cost_size), outside)


def _conflicting_rows(form: StandardForm, point: Point, length: Array) -> tuple[Array, Array]:
    """y and Jᵀy without the small multipliers, which only balance the cost.

    Any choice of rows makes a sound certificate. Of three cut-offs, the one that cancels best is taken.
    """
    amounts = jnp.abs(point.y * point.rows)
    weighted_norms = jnp.abs(point.y) * point.row_norms
    transpose = form.jacobian(point).transpose

    def kept(share: Array) -> tuple[Array, Array, Array]:
        is_violating = amounts >= share * largest(amounts)
        most = largest(jnp.where(is_violating, weighted_norms, 0))
        y = jnp.where(is_violating | ((weighted_norms > share * most) & (most > 0)), point.y, 0)
        jac_t_y = transpose(y)
        return y, jac_t_y, repair_rate(form, point.x, jac_t_y, length)

    shares = tolerances.farkas(point.x) ** np.array([0.5, 1, 2], point.x.dtype)
    ys, jac_t_ys, rates = jax.lax.map(kept, shares)
    best = jnp.argmin(rates)
    return ys[best], jac_t_ys[best]


def _finite(sizes: Array) -> Array:
    return jnp.where(sizes < jnp.inf, sizes, 0)


def _hessian(form: StandardForm, point: Point, weight: Array, length: Array) -> Callable[[Array], Array]:
    """Products of stacked vectors with that of weight f + yᵀF, by differences if need be."""

    def gradient(x: Array) -> Array:
        return form.lagrangian_gradient(x, point.y, point.kink_side, weight)

    if form.entries.hessian is not None:
        share = weight if form.structure.is_quadratic else 1
        return jax.vmap(lambda v: share * form.structure.hessian.as_map(form.entries.hessian).apply(v))
    if not form.lacks_curvature:
        return jax.vmap(lambda v: jax.jvp(gradient, (point.x,), (v,))[1])
    step = tolerances.difference_step(point.x)
    here = weight * point.gradient + point.jac_t_y

    def by_differences(v: Array) -> Array:
        there = form.prox.project(point.x + jnp.clip(step * v, -1e-2 * length, 1e-2 * length))
        return (gradient(form.inside_or(there, point.x)) - here) / step

    # A callback may have no rule for `vmap`.
    return partial(jax.lax.map, by_differences)
