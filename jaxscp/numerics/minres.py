"""MINRES (Paige and Saunders, 1975) as a Lineax solver, for symmetric indefinite systems."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import lineax as lx
from jax import Array

from .arrays import inner, norm, positive_or


class _Recurrence(NamedTuple):
    solution: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors, newest first
    searches: tuple[Array, Array]
    coupling: Array  # the Lanczos coefficient between the two vectors
    cosines: tuple[Array, Array]  # of the last two Givens rotations
    sines: tuple[Array, Array]
    residual: Array  # signed
    size: Array  # an estimate of the operator's norm
    steps: Array
    done: Array


class MINRES(lx.AbstractLinearSolver):
    """Stops at a small residual or, if the system is singular, at a least-squares solution."""

    rtol: Any
    max_steps: int

    def init(self, operator: Any, options: dict[str, Any]) -> Any:
        return operator

    def compute(
        self, state: Any, vector: Array, options: dict[str, Any]
    ) -> tuple[Array, Any, dict[str, Any]]:
        start_size = norm(vector)

        def step(r: _Recurrence) -> _Recurrence:
            image = state.mv(r.basis[0]) - r.coupling * r.basis[1]
            diagonal = inner(r.basis[0], image)
            image -= diagonal * r.basis[0]
            coupling = norm(image)
            # The new column of the tridiagonal matrix, after the two earlier rotations.
            far, turned = r.sines[1] * r.coupling, r.cosines[1] * r.coupling
            near = r.cosines[0] * turned + r.sines[0] * diagonal
            pivot = r.cosines[0] * diagonal - r.sines[0] * turned
            size = jnp.maximum(r.size, jnp.abs(diagonal) + coupling)
            orthogonal = jnp.hypot(pivot, r.cosines[0] * coupling) <= 0.1 * self.rtol * size
            length = positive_or(jnp.hypot(pivot, coupling), 1)
            cosine, sine = pivot / length, coupling / length
            search = (r.basis[0] - near * r.searches[0] - far * r.searches[1]) / length
            residual = -sine * r.residual
            return _Recurrence(
                r.solution + jnp.where(orthogonal, 0, cosine * r.residual) * search,
                (image / positive_or(coupling, 1), r.basis[0]),
                (search, r.searches[0]),
                coupling,
                (cosine, r.cosines[0]),
                (sine, r.sines[0]),
                residual,
                size,
                r.steps + 1,
                orthogonal | ~(jnp.abs(residual) > self.rtol * start_size),
            )

        blank, zero, one = jnp.zeros_like(vector), jnp.zeros_like(start_size), jnp.ones_like(start_size)
        first = vector / positive_or(start_size, 1)
        start = _Recurrence(
            blank, (first, blank), (blank, blank), zero, (one, one), (zero, zero), start_size, zero,
            jnp.int32(0), start_size == 0,
        )  # fmt: skip
        end = jax.lax.while_loop(lambda r: ~r.done & (r.steps < self.max_steps), step, start)
        result = lx.RESULTS.where(end.done, lx.RESULTS.successful, lx.RESULTS.max_steps_reached)
        return end.solution, result, {"num_steps": end.steps}

    def transpose(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return state, options

    def conj(self, state: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        return state, options

    def assume_full_rank(self) -> bool:
        return False
