"""The nearest point of the domain, a polyhedron's rows included."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..domains import Polyhedron
from ..form import StandardForm
from ..inputs.foreign import is_jax_sparse
from ..linear.maps import LinearMap, value_and_jacobian
from ..numerics import tolerances
from ..numerics.arrays import largest, norm, positive_or
from ..numerics.trees import replace
from .multipliers import Model, solve_model


def rounding_gap(x: Array, length: Array) -> Array:
    """The distance from a polyhedron's faces that counts as rounding error."""
    return tolerances.solve_rounding(x) * jnp.maximum(norm(x), length)


def project(form: StandardForm, x: Array) -> tuple[Array, Array]:
    """The projection of `x` onto the domain, and whether the domain has a point at all."""
    domain = form.prox.domain
    if not form.domain_row_count:
        return form.prox.project(x), jnp.array(True)
    polyhedron = replace(form, prox=form.prox.without_terms(), blocks=form.blocks[-2:])
    assert isinstance(domain, Polyhedron)
    if not form.algebra.is_direct and (is_jax_sparse(domain.A) or is_jax_sparse(domain.A_eq)):
        rows, linear = jax.linearize(form.domain_rows, x)
        jacobian = LinearMap.of_function(linear, x)
    else:
        rows, matrix = value_and_jacobian(form.domain_rows, x)
        jacobian = LinearMap.of_matrix(matrix)
    norms = positive_or(domain.row_norms(), 1)
    distance = largest(polyhedron.violation(rows) / norms) + largest(form.prox.project(x) - x)
    max_gap = rounding_gap(x, distance)
    zero, one = jnp.zeros_like(x), jnp.ones_like(distance)
    model = Model(polyhedron, x, zero, rows, jacobian, norms**-2, np.ones(rows.size, bool))
    solved = solve_model(model, jnp.zeros_like(rows), zero, one, one, max_gap, max_gap)
    missed = largest(polyhedron.violation(form.domain_rows(solved.x)) / norms)
    return solved.x, missed <= 8 * rounding_gap(solved.x, distance) + 8 * max_gap
