"""Finding out whether the derivative at a solution can be trusted."""

import jax.numpy as jnp
from jax import Array

from ..engine.loop import Run
from ..form import StandardForm
from ..methods import Algorithm
from ..numerics.arrays import largest, norm, positive_or
from ..numerics.probes import probes
from ..solution import DerivativeCheck
from .differences import follows_tilts
from .rule import fastest_response
from .system import Anchor, System


def check_system(
    form: StandardForm, methods: tuple[Algorithm, ...], run: Run, converged: Array
) -> DerivativeCheck:
    point, assessment = run.point, run.assessment
    usual = Anchor.of(run)
    anchor = usual.equilibrated(form, point.x, point.y)
    system = System(form, point.x, point.y, anchor)
    x_probe, y_probe = (probes(2, a.size, a.dtype) for a in (point.x, point.y))
    # A random right side on the free entries has a solution only if the minimiser is isolated.
    rhs = jnp.where(converged, jnp.concatenate([x_probe[0], jnp.zeros_like(point.y)]), 0)
    move = fastest_response(form, point.x, point.y, anchor, system)(rhs).x
    # The solve's own error perturbs the system, so a response that it could explain is no solution.
    residual = norm(system.imbalance(move, rhs)) + 1e-3 * assessment.tol * norm(move)
    residual /= positive_or(norm(system.restricted(rhs)), 1)

    # The proxes are differentiated on either side of the solution's uncertainty.
    reach = 10 * assessment.tol
    x_shift = reach * jnp.sign(x_probe[0]) * (usual.step * assessment.gradient_unit + assessment.length)
    y_shift = reach * jnp.sign(y_probe[0]) * usual.penalty * assessment.row_units
    x_shift *= jnp.sqrt(anchor.step / usual.step)
    y_shift *= jnp.sqrt(anchor.penalty / usual.penalty)
    one, other = (system.slopes(side * x_shift, side * y_shift, x_probe[1], y_probe[1]) for side in (1, -1))
    weak = largest(one - other) > 0.05
    is_solved = (residual <= 0.1 * assessment.tol**0.5) & (not form.lacks_curvature)
    is_sure = is_solved & ~weak
    if not form.lacks_curvature:
        # A degenerate vertex, or an entry that a logarithm keeps tiny, looks doubtful and seldom is.
        size = point.x.size
        is_doubtful = converged & ~is_sure
        own = rhs[:size] / system.x_unit, move[:size] * system.x_unit
        is_sure |= follows_tilts(form, methods, run, *own, is_doubtful)
    return DerivativeCheck(converged & is_sure, residual, weak)
