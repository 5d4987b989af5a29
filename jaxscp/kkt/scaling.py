"""The units of a lifted problem, from its KKT matrix in the user's own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import largest, mean_size, positive_or, power_of_two
from ..runtime.devices import unrolls
from .lifting import BELOW, KINK
from .system import KKT, Units

# Each of Ruiz's iterations halves the decades by which a row is off, so few are needed.
_EQUILIBRATIONS = 6
# Data within this factor of one are left as they are.
_BAND = 4
# g_max of Wächter and Biegler (2006): a steeper gradient is scaled down to this.
_STEEPEST = 100
# A function whose value, slope and curvature are all smaller is scaled up to this.
_FLATTEST = 0.1


def equilibrated(kkt: KKT, v: Array, gradient: Array, values: Array) -> Units:
    """Units from Ruiz's iteration, which brings the largest entry of each row of the matrix near one.

    The `gradient` and R's `values` are those at `v`.
    """
    lifting = kkt.lifting
    ones = jnp.ones_like(gradient)
    cost_size = positive_or(jnp.maximum(largest(kkt.hessian_sizes(ones)), largest(gradient)), 1)

    def refined(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = scales
        column_tops = columns * jnp.maximum(kkt.hessian_sizes(columns) / cost_size, kkt.column_sizes(rows))
        row_tops = lifting.pooled(rows * kkt.row_sizes(columns))
        return columns / jnp.sqrt(positive_or(column_tops, 1)), rows / jnp.sqrt(positive_or(row_tops, 1))

    first = ones, jnp.ones(lifting.row_count, gradient.dtype)
    if lifting.cones.count:
        # A whole cone has one scale, which an entry of t in the wrong unit would set.
        slopes = _slopes(kkt, 1)
        first = _with_t(kkt, slopes, 1), 1 / positive_or(slopes, 1)
    variables, rows = jax.lax.fori_loop(0, _EQUILIBRATIONS, refined, first, unroll=unrolls(_EQUILIBRATIONS))
    if lifting.cones.count:
        # Any common unit of v and R gives the same matrix. The embedding starts best in that of the data.
        # It recovers far sooner from a unit that is too large, but a distant bound tells of no size.
        data = (rows * values).at[lifting.span(BELOW)].max(0)
        length = positive_or(jnp.maximum(mean_size(v / variables), largest(data)), 1)
        length = jnp.clip(1, length / _BAND, length * _BAND)
        variables = variables * length
        rows = rows / length
    slope = jnp.maximum(largest(gradient * variables), largest(1 / rows[lifting.span(KINK)]))
    # The slope grows on the way into the cones, and with too small a unit their slacks would round to zero.
    outside = lifting.cones.shortfall((rows * values)[lifting.first_cone :])
    growth = largest(kkt.diagonal * variables**2) * jnp.max(outside, initial=1e-2)
    objective = positive_or(jnp.maximum(slope, growth), 1)
    return Units(*map(power_of_two, (variables, 1 / rows, objective)))


def by_gradients(kkt: KKT, gradient: Array, rows: Array, length: Array) -> Units:
    """The scaling of section 3.8 of Wächter and Biegler (2006), for variables of about this `length`.

    It only shrinks, unless a function's value, slope and curvature all say that it is tiny.
    """
    lifting = kkt.lifting

    def unit(steepest: Array, whole: Array) -> Array:
        return jnp.clip(1, steepest / _STEEPEST, positive_or(whole / _FLATTEST, 1))

    slopes = _slopes(kkt, length)
    row_units = unit(slopes, jnp.maximum(slopes, lifting.pooled(jnp.abs(rows))))
    variables = _with_t(kkt, row_units, length)
    gradients = jnp.concatenate([jnp.abs(gradient) * variables, slopes[lifting.span(KINK)]])
    whole = jnp.maximum(jnp.sum(gradients), largest(variables * kkt.hessian_sizes(variables)))
    return Units(*map(power_of_two, (variables, row_units, unit(largest(gradients), whole))))


def _slopes(kkt: KKT, length: Any) -> Array:
    """The change of each row across this `length` of x."""
    lifting = kkt.lifting
    is_x = np.arange(lifting.size) < lifting.x_size
    lengths = (is_x * length * jnp.ones((), lifting.dtype)).astype(lifting.dtype)
    slopes = lifting.pooled(kkt.row_sizes(lengths))
    if is_x.all():
        return slopes
    # A row that sums bounds on norms is as steep as the norms are.
    return lifting.pooled(kkt.row_sizes(jnp.where(is_x, lengths, kkt.column_sizes(slopes))))


def _with_t(kkt: KKT, row_units: Array, length: Any) -> Array:
    """The units of v, in which each entry of t has those of its rows."""
    own = 1 / positive_or(kkt.column_sizes(1 / positive_or(row_units, jnp.inf)), 1)
    return jnp.where(np.arange(kkt.lifting.size) < kkt.lifting.x_size, length, own)
