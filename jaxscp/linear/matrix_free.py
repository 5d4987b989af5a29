"""Krylov methods, which need only products."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..numerics.branches import only_if
from .base import Algebra, Solved, Solver, Symmetric
from .cg import conjugate_gradients
from .minres import minres


class MatrixFree(Algebra):
    max_steps: int = eqx.field(static=True)
    # Takes over where the steps run out on an indefinite system.
    fallback: Algebra | None = None

    is_direct: ClassVar[bool] = False

    def factor(self, system: Symmetric) -> Solver:
        precondition = system.preconditioner() if system.preconditioner else lambda v: v

        def solve(right_side: Array, tolerance: Array) -> Solved:
            if system.is_definite:
                return conjugate_gradients(system.apply, right_side, precondition, tolerance, self.max_steps)
            solved = minres(system.apply, right_side, tolerance, self.max_steps)
            fallback = self.fallback
            if fallback is None:
                return solved

            def again(solved: Solved) -> Solved:
                return Solved(fallback.factor(system)(right_side, tolerance).x, solved.steps, jnp.array(True))

            return only_if(~solved.finished, again, solved)

        return solve
