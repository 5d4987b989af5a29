"""Conjugate gradients, preconditioned by the factors of all of a system but a few dense pieces."""

from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics import tolerances
from ...numerics.arrays import positive_or
from ...numerics.indexing import take
from ..base import Algebra, Solved, Solver, Symmetric
from ..cg import conjugate_gradients
from .colouring import Colouring
from .multifrontal import factor, substitute
from .schedule import Schedule

# Each dense piece adds about one step, and there are few of them.
_MAX_STEPS = 100


class Preconditioned(Algebra):
    """For definite systems whose `sparse_part` has the coloured pattern, which includes the diagonal."""

    colouring: Colouring = eqx.field(static=True)
    schedule: Schedule = eqx.field(static=True)
    width: int = eqx.field(static=True)

    is_direct: ClassVar[bool] = False

    def factor(self, system: Symmetric) -> Solver:
        assert system.sparse_part is not None
        off, diagonal = self.colouring.off_and_on_diagonal(system.sparse_part, system.like.dtype, self.width)
        # With a unit diagonal, one shift covers every row's rounding. The iteration takes it back.
        scale = jax.lax.rsqrt(positive_or(jnp.abs(diagonal), 1))
        factors = factor(
            self.schedule,
            off * take(scale, self.schedule.rows) * take(scale, self.schedule.columns),
            jnp.sign(diagonal) + tolerances.beyond_rounding(scale),
            np.ones(scale.size, np.int8),
        )
        # The dense pieces may make the system definite where its sparse part is not. The iteration decides.
        inverse = partial(substitute, self.schedule, factors._replace(pivots=jnp.abs(factors.pivots)))

        def solve(right_side: Array, tolerance: Array) -> Solved:
            return conjugate_gradients(
                system.apply, right_side, lambda v: scale * inverse(scale * v), tolerance, _MAX_STEPS
            )

        return solve
