"""The units of a lifted problem, from its KKT matrix in the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics.arrays import largest, positive_or, power_of_two
from ..runtime.devices import unrolls
from .lifting import KINK
from .system import KKT, Units

_EQUILIBRATIONS = 6
# A gradient is scaled down to the first size, g_max of Wächter and Biegler (2006), or up to the second.
_STEEPEST, _FLATTEST = 100, 0.1


def equilibrated(kkt: KKT, gradient: Array, values: Array) -> Units:
    """By Ruiz's iteration, which brings the largest entry of each row of the matrix near one.

    `values` are R's at the point that has this `gradient`.
    """
    lifting, ones = kkt.lifting, jnp.ones_like(gradient)
    bent = positive_or(jnp.maximum(largest(kkt.hessian_sizes(ones)), largest(gradient)), 1)

    def refined(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        columns, rows = scales
        column_tops = columns * jnp.maximum(kkt.hessian_sizes(columns) / bent, kkt.column_sizes(rows))
        row_tops = lifting.pooled(rows * kkt.row_sizes(columns))
        return columns / jnp.sqrt(positive_or(column_tops, 1)), rows / jnp.sqrt(positive_or(row_tops, 1))

    first = ones, jnp.ones(lifting.row_count, gradient.dtype)
    variables, rows = jax.lax.fori_loop(0, _EQUILIBRATIONS, refined, first, unroll=unrolls(_EQUILIBRATIONS))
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

    is_x = np.arange(lifting.size) < lifting.x_size
    slopes = lifting.pooled(kkt.row_sizes(jnp.where(is_x, length, 0)))
    if not is_x.all():
        # A row that sums bounds on norms is as steep as the norms are.
        slopes = lifting.pooled(kkt.row_sizes(jnp.where(is_x, length, kkt.column_sizes(slopes))))
    row_units = unit(slopes, jnp.maximum(slopes, lifting.pooled(jnp.abs(rows))))
    # A variable that bounds a norm is in the units of its row.
    variables = jnp.where(is_x, length, 1 / positive_or(kkt.column_sizes(1 / row_units), 1))
    pulls = jnp.concatenate([jnp.abs(gradient) * variables, slopes[lifting.span(KINK)]])
    whole = jnp.maximum(jnp.sum(pulls), largest(variables * kkt.hessian_sizes(variables)))
    return Units(*map(power_of_two, (variables, row_units, unit(largest(pulls), whole))))
