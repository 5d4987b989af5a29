"""Direct solves with a sparse matrix of a known inertia."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import all_finite
from ...numerics.indexing import added, opaque, take
from ..base import Algebra, Linear, Solver, Symmetric
from ..refinement import refining
from .multifrontal import factor, substitute
from .schedule import Schedule


class Sparse(Algebra):
    """It factors the matrix made a little more quasi-definite."""

    schedule: Schedule = eqx.field(static=True)

    is_direct: ClassVar[bool] = True

    def product(self, entries: Array, diagonal: Array) -> Linear:
        rows, columns = self.schedule.rows, self.schedule.columns
        targets = np.r_[rows, columns]
        sources = np.r_[columns, rows]
        both = jnp.concatenate([entries, entries])
        return lambda v: added(diagonal * v, opaque(targets), both * take(v, opaque(sources)))

    def scaled(self, entries: Array, scale: Array) -> Array:
        return entries * take(scale, self.schedule.rows) * take(scale, self.schedule.columns)

    def factor(self, system: Symmetric) -> Solver:
        assert system.entries is not None
        entries, diagonal, signs, shift = system.entries
        factors = factor(self.schedule, entries, diagonal + signs * shift, signs)
        is_sound = (factors.negatives == np.sum(signs < 0)) & all_finite(factors.pivots, 1 / factors.pivots)
        return refining(system.apply, partial(substitute, self.schedule, factors), is_sound)
