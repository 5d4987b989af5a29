"""The nearest point of the domain, a polyhedron's rows included."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..domains import Polyhedron
from ..form import StandardForm
from ..form.optimality import repair_rate
from ..linear.maps import linearised
from ..numerics import tolerances
from ..numerics.arrays import all_finite, inner, largest, norm, positive_or
from ..numerics.trees import replace
from ..status import RUNNING, Status
from .multipliers import Model, solve_model


def rounding_gap(x: Array, length: Array) -> Array:
    """The distance from a polyhedron's faces that counts as rounding error."""
    return tolerances.solve_rounding(x) * jnp.maximum(norm(x), length)


def project(form: StandardForm, x: Array) -> tuple[Array, Array, Array]:
    """The projection of `x`, the rows' multipliers, and RUNNING or the status of the failure to find it."""
    domain = form.prox.domain
    if not form.domain_row_count:
        return form.prox.project(x), jnp.zeros(form.row_count, x.dtype), jnp.int32(RUNNING)
    polyhedron = replace(form, prox=form.prox.without_terms(), blocks=form.blocks[-2:])
    assert isinstance(domain, Polyhedron)
    rows, jacobian = linearised(form.user.domain_rows, x, form.algebra.is_direct)
    norms = positive_or(domain.row_norms(), 1)
    distance = largest(polyhedron.violation(rows) / norms) + largest(form.prox.project(x) - x)
    max_gap = rounding_gap(x, distance)
    zero = jnp.zeros_like(x)
    one = jnp.ones_like(distance)
    model = Model(polyhedron, x, zero, rows, jacobian, norms**-2, np.ones(rows.size, bool))
    solved = solve_model(model, jnp.zeros_like(rows), zero, one, one, max_gap, max_gap)
    rows = form.user.domain_rows(solved.x)
    missed = largest(polyhedron.violation(rows) / norms)
    is_inside = missed <= 8 * (rounding_gap(solved.x, distance) + max_gap)
    # An ill-conditioned polyhedron may be missed too, so an empty one must be shown to be, by Farkas' lemma:
    # no move as long as x repairs the rows' sum under the multipliers.
    jac_t_y = jacobian.transpose(solved.y)
    length = jnp.maximum(norm(solved.x), distance)
    repairable = repair_rate(form, solved.x, jac_t_y, distance) * length
    is_empty = repairable < inner(solved.y, jnp.where(solved.y == 0, 0, rows))
    status = jnp.where(is_inside, RUNNING, jnp.where(is_empty, Status.INFEASIBLE, Status.STALLED))
    y = jnp.pad(solved.y, (form.row_count - rows.size, 0))
    return solved.x, y, jnp.where(all_finite(x), status, Status.NONFINITE).astype(jnp.int32)
