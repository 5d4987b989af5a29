"""The optimality residual in norms, which tells a method when to stop.

With G = ∇f + Jᵀy, a point satisfies the KKT conditions of the standard form exactly when

    x = prox_{tP}(x − tG)   and   y = prox_{σφ*}(y + σF)

for any t, σ > 0. The residual is the mismatch in these equations, divided by scales that are
measured from the problem. `certificate.py` then checks the point entry by entry.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import inner, largest, norm, positive_or, tiny
from .point import Point
from .standard import StandardForm

# A size that has since shrunk, as x does on its way to zero, still counts for this share of itself.
MEMORY = 1e-3
# The certificate's estimates are good to a small factor, and must not refute a point that is right to `tol`.
ROOM = 10


class Scales(NamedTuple):
    """The sizes seen so far in a solve. None depends on how short a method's steps are."""

    term_slope: Array  # the nonsmooth objective's gradient
    gradient: Array  # the largest gradient of the objective
    rows: Array  # the largest size of each row
    length: Array  # the largest entry of x
    start_length: Array
    start_objective: Array
    curvature: Array  # the Lagrangian's, as last measured

    @classmethod
    def at_start(cls, form: StandardForm, point: Point) -> "Scales":
        slope = form.term_slope(point)
        length = largest(point.x)
        zero = jnp.zeros_like(slope)
        start = cls(slope, slope, form.pool(jnp.abs(point.rows)), length, length, point.objective, zero)
        return start.seeing(point, zero)

    def seeing(self, point: Point, curvature: Array) -> "Scales":
        """These sizes, updated with a new point and the curvature that was measured on the way to it."""
        length = largest(point.x)
        return self._replace(
            gradient=jnp.maximum(self.gradient, largest(point.gradient)),
            rows=jnp.maximum(self.rows, point.row_norms * length),
            length=jnp.maximum(self.length, length),
            curvature=positive_or(curvature, self.curvature),
        )


class Assessment(NamedTuple):
    """The residual at a point, and the units it was measured in."""

    stationarity: Array
    feasibility: Array
    complementarity: Array
    violation: Array  # the largest violation in the user's units
    tol: Array
    gradient_unit: Array
    row_units: Array
    length: Array  # the typical size of an entry of x
    slope: Array  # the typical size of an entry of the objective's gradient
    step: Array  # t
    penalty: Array  # σ
    subgradient: Array  # of P, the one that the prox picks

    @property
    def error(self) -> Array:
        return jnp.maximum(self.stationarity, jnp.maximum(self.feasibility, self.complementarity))

    @property
    def is_optimal(self) -> Array:
        return self.error <= self.tol

    @property
    def model_accuracy(self) -> Array:
        """The residual to which a convex model is solved, so that its error never decides the test."""
        return 0.03 * self.tol * self.gradient_unit


def assess(form: StandardForm, point: Point, scales: Scales, tol: Array) -> Assessment:
    """The residual at `point`, in units that `scales` and the point itself give.

    A unit is one, as in IPOPT, unless the problem is seen to be smaller than that, or so large that rounding
    alone would fail the test.
    """
    noise = tolerances.gradient_rounding(point.x) / tol
    # Large quantities count for this share of their size: as little as rounding allows.
    share = jnp.clip(16 * noise, 1e-2, 1)
    size = largest(point.x)
    length = positive_or(jnp.maximum(size, MEMORY * scales.length), 1)
    slope = jnp.maximum(jnp.maximum(largest(point.gradient), scales.term_slope), share / 10 * scales.gradient)
    unit = _gradient_unit(point, scales, slope, noise, share)

    reach = point.row_norms * size

    def units(part: Array | float) -> Array:
        small = jnp.minimum(1, part * jnp.maximum(reach, MEMORY * scales.rows))
        return positive_or(jnp.maximum(small, jnp.clip(noise, 1e-5, 1) * point.row_spreads), 1)

    row_units = units(0.1)

    step = share / 10 * length / unit
    # A multiplier of unit / ‖Jᵢ‖ matters as much as a violation of row_units[i].
    penalty = unit / row_units / jnp.maximum(point.row_norms, share * row_units / length)
    own_gradient: Any = jnp.inf
    own_rows: Any = jnp.inf
    steps = step
    penalties = penalty
    miss_units = jnp.maximum(row_units, 1e-2 * reach)
    if (own := form.entry_units) is not None:
        # Aiming well below the tolerance keeps noise in the certificate's estimates from refuting it again.
        own_gradient, own_rows = (positive_or(each / 3, jnp.inf) for each in (own.gradient, own.rows))
        steps = positive_or(own.steps, step)
        penalties = positive_or(own.penalties, penalty)
        miss_units = positive_or(ROOM / 3 * own.rows, miss_units)
    subgradient = form.prox.subgradient(point.x, -steps * point.grad_lag, steps)
    missed = mismatch(form, point, penalties)
    violation = form.violation(point.rows)
    gradient_units = jnp.minimum(unit, own_gradient)
    row_units = jnp.minimum(row_units, own_rows)
    return Assessment(
        stationarity=largest((point.grad_lag + subgradient) / gradient_units),
        feasibility=largest(violation / jnp.minimum(units(jnp.minimum(share, 0.1)), own_rows)),
        complementarity=largest(missed / miss_units),
        violation=largest(violation),
        tol=tol,
        gradient_unit=jnp.min(gradient_units),
        row_units=row_units,
        length=length,
        slope=positive_or(slope, 1),
        step=step,
        penalty=penalty,
        subgradient=subgradient,
    )


def mismatch(form: StandardForm, point: Point, penalty: Array) -> Array:
    """How far each row is from where its multiplier says that it is."""
    return (form.dual(point.rows, point.y, penalty) - point.y) / penalty


def _gradient_unit(point: Point, scales: Scales, slope: Array, noise: Array, share: Array) -> Array:
    """The size of gradient that stationarity is measured against."""
    size = largest(point.x)
    curved_slope = scales.curvature * size
    # Near a minimiser the gradient understates the scale and the curvature tells it, unless stiff.
    by_curvature = jnp.clip(scales.gradient, 1e-5 * curved_slope, curved_slope)
    unit = jnp.where(slope > 0, jnp.minimum(1, jnp.maximum(slope, by_curvature)), 1)
    # A gradient that fades only because x runs away, as for −log x, must not pass as zero.
    fall = jnp.abs(point.objective - scales.start_objective)
    fall = jnp.maximum(fall, positive_or(scales.gradient, 1) * jnp.maximum(scales.start_length, 1))
    unit = jnp.minimum(unit, fall / jnp.maximum(size, tiny(size)))
    balanced = share * jnp.maximum(largest(point.gradient), scales.term_slope)
    # The cap keeps a kink hidden in a smooth function from posing as rounding error.
    rounding = jnp.minimum(noise * curved_slope, 30 * jnp.maximum(scales.gradient, 1))
    return jnp.maximum(jnp.maximum(unit, balanced), jnp.maximum(rounding, tiny(size)))


def is_locally_infeasible(
    form: StandardForm, point: Point, assessment: Assessment, share: Any = None
) -> Array:
    """Whether the multipliers show that no nearby point is feasible.

    They weigh the constraints into one that is violated by `gap` and that, to first order, a move
    as long as x itself cannot repair a `share` of: Farkas' lemma, applied to the linearised constraints.
    """
    gap = weighted_violation(form, point, assessment)
    repairable = repair_rate(form, point.x, point.jac_t_y, assessment.length) * assessment.length
    share = tolerances.farkas(point.x) if share is None else share
    return (assessment.feasibility > assessment.tol) & (repairable < share * gap)


def weighted_violation(form: StandardForm, point: Point, assessment: Assessment) -> Array:
    """By how much the sum of the rows under their multipliers is violated."""
    # The multipliers grow without limit here. The penalty must keep up, or rounding hides the rows.
    shift = largest(point.y / assessment.penalty / assessment.row_units)
    shift /= positive_or(assessment.feasibility, 1)
    penalty = assessment.penalty * jnp.maximum(1, tolerances.farkas(point.x) * shift)
    return inner(point.y, mismatch(form, point, penalty))


def repair_rate(form: StandardForm, x: Array, jac_t_y: Array, length: Array) -> Array:
    """How fast a move within the domain can lower a sum of rows whose gradient is `jac_t_y`."""
    step = 1e-2 * length / positive_or(largest(jac_t_y), 1)
    return norm(jac_t_y + form.prox.overshoot(x, -step * jac_t_y) / step)
