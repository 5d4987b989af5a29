"""Finding out whether the derivative at a solution can be trusted."""

import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..loop import Run
from ..numerics.arrays import largest, norm, positive_or, probes
from ..solution import DerivativeCheck
from .system import Anchor, System


def check_system(form: StandardForm, run: Run, converged: Array) -> DerivativeCheck:
    point, assessment, anchor = run.point, run.assessment, Anchor.of(run)
    system = System(form, point.x, point.y, anchor)
    x_probe, y_probe = (probes(2, a.size, a.dtype) for a in (point.x, point.y))
    # A random force on the free entries can be balanced only if the minimiser is isolated.
    force = jnp.concatenate([system.free(x_probe[0]), jnp.zeros_like(point.y)])
    response, _ = system.solve(system.apply, jnp.where(converged, force, 0))
    size = positive_or(norm(force), 1)
    # The solve's own error perturbs the system, so a response that it could explain is no solution.
    residual = (norm(system.apply(response) - force) + 1e-3 * assessment.tol * norm(response)) / size

    # The proxes are differentiated on either side of the solution's uncertainty.
    reach = 10 * assessment.tol
    x_shift = reach * jnp.sign(x_probe[0]) * (anchor.step * assessment.gradient_unit + assessment.length)
    y_shift = reach * jnp.sign(y_probe[0]) * anchor.penalty * assessment.row_units
    one, other = (system.slopes(side * x_shift, side * y_shift, x_probe[1], y_probe[1]) for side in (1, -1))
    weak = largest(one - other) > 0.05
    return DerivativeCheck(converged & (residual <= 0.1 * assessment.tol**0.5) & ~weak, residual, weak)
