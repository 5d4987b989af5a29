"""The second-order condition: whether the Lagrangian curves down along the active constraints."""

import jax
import jax.numpy as jnp
from jax import Array

from ..linear.base import Symmetric
from ..linear.maps import matmul, on_basis
from ..numerics import tolerances
from ..numerics.arrays import all_finite, largest, positive_or
from .optimality import Assessment
from .point import Point
from .standard import StandardForm

# A multiplier within this many tolerances of zero holds nothing.
_WEAK = 100


def curves_down(
    form: StandardForm, point: Point, assessment: Assessment, hessian: Array, units: Array
) -> Array:
    """Whether the point may be a saddle, from a factorisation of the augmented Lagrangian's Hessian.

    Under a large penalty that matrix is definite just where the Lagrangian's is so on the face (Finsler's
    lemma). It is taken in the variables x / `units`. Bounds and rows that hold nothing are released, so a
    point may be wrongly suspected, at the cost of one more round.
    """
    x, grad_lag = point.x, point.grad_lag
    scaled = jnp.where(jnp.isfinite(hessian), hessian, 0) * units * units[:, None]
    size = positive_or(largest(scaled), 1)
    penalty = size / tolerances.negative_curvature(x)
    weak = _WEAK * assessment.tol * assessment.gradient_unit
    if not form.prox.is_zero:
        steps = units**2 / penalty
        domain = form.prox.domain
        part = form.prox.domain_part
        if domain is not None:
            own = form.prox.unscaled(x)
            inside = domain.drawn_in(part.take(own), 1e-3, part.take(form.prox.unscaled(units)))
            grad_lag -= weak * jnp.sign(part.put(own, inside) - own)
        _, held = jax.linearize(lambda move: form.prox.subgradient(x, move, steps), -steps * grad_lag)
        scaled += on_basis(lambda v: units * held(units * v), x)
    if form.row_count:
        assert point.jacobian is not None
        jacobian = point.jacobian * units
        penalties = penalty / positive_or(form.pool(jnp.sum(jacobian**2, axis=1)), 1)
        slack = weak / positive_or(point.row_norms, 1) / penalties
        _, active = jax.linearize(lambda rows: form.dual(rows, point.y, penalties), point.rows - slack)
        scaled += matmul(jax.vmap(active, in_axes=1)(jacobian), jacobian)
    matrix = scaled + tolerances.negative_curvature(x) * size * jnp.eye(x.size, dtype=x.dtype)
    system = Symmetric(lambda v: matmul(matrix, v), x, True, lambda: matrix)
    return ~all_finite(form.algebra.factor(system)(jnp.ones_like(x), size).x)
