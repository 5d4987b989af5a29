"""iLPA's subproblem, by the dual proximal point method with semismooth Newton (Algorithms A and A.1).

    minimise over d:  ⟨∇f, d⟩ + gamma ‖d‖²/2 + P(x + d) + φ(F + Jd) + alpha ‖Jd‖²/2

With z = Jd split off and given the multiplier ζ, both d and z are proxes, and the dual function
has the gradient z − Jd.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..linear.base import Symmetric
from ..linear.choice import for_duals
from ..linear.maps import LinearMap
from ..numerics import tolerances
from ..numerics.arrays import epsilon, inner, largest, norm
from ..numerics.branches import either, only_if
from ..numerics.roots import decreasing_root

# The most Newton steps for one subproblem.
_MAX_NEWTON_STEPS = 60
# The dual's kinks cut a searched step short, each in turn. Whole steps cross them all, and usually settle.
# So the search that guarantees convergence starts only after this many.
_FULL_STEPS = 12


class _Iterate(NamedTuple):
    zeta: Array
    center: Array
    tau: Array  # the weight of the proximal term
    iterations: Array
    done: Array


def solve_composite(
    form: StandardForm, point: Point, jacobian: LinearMap, gamma: Array, alpha: Array, accuracy: Array
) -> tuple[Array, Array]:
    """x + d and a subgradient of φ, once z − Jd is negligible or the gap is small.

    That is at most gamma ‖d‖²/8, or at most the model's decrease, which is then half of the best.
    """
    penalty = jnp.full_like(point.rows, alpha)
    eps = epsilon(point.x)

    here = form.block_value(point.rows) + form.prox.value(point.x)

    def move_for(jac_t_y: Array) -> Array:
        grad_lag = point.gradient + jac_t_y
        return -(grad_lag + form.prox.subgradient(point.x, -grad_lag / gamma, 1 / gamma)) / gamma

    def row_move_for(zeta: Array) -> Array:
        return (zeta - form.dual(point.rows, zeta, penalty)) / alpha

    def iterate(it: _Iterate) -> _Iterate:
        jac_t_y = jacobian.transpose(it.zeta)
        move, move_slope = jax.linearize(move_for, jac_t_y)
        row_move, row_slope = jax.linearize(row_move_for, it.zeta)
        image = jacobian.apply(move)
        mismatch = row_move - image
        # The primal value at d less the dual value at ζ, with their common terms cancelled.
        values = form.block_value(point.rows + image), form.block_value(point.rows + row_move)
        gap = values[0] - values[1] + inner(it.zeta - alpha * (image + row_move) / 2, mismatch)
        measurable = gamma * inner(move, move) > tolerances.beyond_rounding(eps) * jnp.abs(values[0])
        gain = here - values[0] - form.prox.value(point.x + move) - inner(point.gradient, move)
        gain -= (gamma * inner(move, move) + alpha * inner(image, image)) / 2
        allowed = jnp.maximum(gamma * inner(move, move) / 8, gain)
        solved = jnp.where(measurable, gap <= allowed, norm(mismatch) <= 0.01 * norm(image))
        solved |= jnp.all(jnp.abs(mismatch) <= 1e-3 * accuracy)

        def newton(it: _Iterate) -> _Iterate:
            # A proximal problem that is nearly solved gives way to the next, with a lighter weight.
            drift = it.tau * (it.zeta - it.center)
            renew = norm(mismatch + drift) <= 0.5 * norm(drift)
            center = jnp.where(renew, it.zeta, it.center)
            tau = jnp.where(renew, jnp.maximum(it.tau / 10, least_tau), it.tau)
            gradient = mismatch + tau * (it.zeta - center)

            def hessian(v: Array) -> Array:
                return tau * v + row_slope(v) - jacobian.apply(move_slope(jacobian.transpose(v)))

            def sparse_part(v: Array) -> Array:
                kept = form.duals.kept(move.size)
                moved = jnp.where(kept, move_slope(jnp.where(kept, jacobian.transpose(v), 0)), 0)
                return tau * v + row_slope(v) - jacobian.apply(moved)

            # Without J's part, the eigenvalues outside its range all become one.
            diagonal = tau + jnp.abs(row_slope(jnp.ones_like(gradient)))
            system = Symmetric(
                hessian,
                gradient,
                True,
                preconditioner=lambda: lambda v: v / diagonal,
                sparse_part=sparse_part,
            )
            algebra = for_duals() if form.duals is None else form.duals.algebra
            direction = jnp.nan_to_num(algebra.factor(system)(-gradient, 0.1 * norm(gradient)).x)
            jac_t_change = jacobian.transpose(direction)
            slack = -1e-2 * inner(gradient, direction)

            def descent(length: Array) -> Array:
                zeta = it.zeta + length * direction
                own = inner(direction, row_move_for(zeta) + tau * (zeta - center))
                return inner(jac_t_change, move_for(jac_t_y + length * jac_t_change)) - own - slack

            length = only_if(
                it.iterations >= _FULL_STEPS,
                lambda one: decreasing_root(descent, one, 1.0, 2 * slack),
                jnp.ones_like(slack),
            )
            stuck = ~(length * largest(direction) > eps * largest(it.zeta))
            zeta = it.zeta + length * direction
            return _Iterate(
                zeta, center, tau, it.iterations + 1, stuck | (it.iterations >= _MAX_NEWTON_STEPS)
            )

        return either(solved, lambda it: it._replace(done=jnp.array(True)), newton, it)

    size = largest(point.row_norms) ** 2 / gamma
    least_tau = tolerances.least_proximal_weight(eps) * (size + 1 / alpha)
    start = _Iterate(
        point.y, point.y, jnp.maximum(0.1 * size, least_tau), jnp.int32(0), jnp.array(form.row_count == 0)
    )
    zeta = jax.lax.while_loop(lambda it: ~it.done, iterate, start).zeta
    grad_lag = point.gradient + jacobian.transpose(zeta)
    return form.prox(point.x - grad_lag / gamma, 1 / gamma), form.dual(point.rows, zeta, penalty)
