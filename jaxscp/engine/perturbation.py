"""Pushing a solve off a saddle, or off a start without a derivative, and going back if that gains nothing.

A damped step amplifies any move along negative curvature, so a push in general position is enough, and no
eigenvector is needed (Jin and others, 2017).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..form.certificate import EntryCheck, is_spread
from ..numerics import tolerances
from ..numerics.arrays import all_finite, positive_or
from ..numerics.probes import probe_like
from ..runtime.compilation import stage
from ..status import Status
from ..subproblems.projection import project
from .loop import Run

# A solve has not been pushed, is away from the point that it left, or has gone back to that.
_NONE, _AWAY, _BACK = range(3)


class Perturbation(NamedTuple):
    """The point that the last push left, in the user's units."""

    x: Array
    y: Array
    objective: Array  # the one to beat
    phase: Array

    @classmethod
    def none(cls, x: Array, y: Array) -> "Perturbation":
        return cls(x, y, jnp.zeros((), x.dtype), jnp.int32(_NONE))

    @classmethod
    def leaving(cls, form: StandardForm, run: Run) -> "Perturbation":
        point, assessment = run.point, run.assessment
        margin = (
            10 * assessment.tol * (jnp.abs(point.objective) + assessment.gradient_unit * assessment.length)
        )
        objective = jnp.where(point.is_finite, point.objective - margin, jnp.inf)
        return cls(form.prox.unscaled(point.x), point.y, objective, jnp.int32(_AWAY))

    @property
    def is_taken(self) -> Array:
        return self.phase != _NONE

    @property
    def is_over(self) -> Array:
        return self.phase == _BACK

    def ended(self) -> "Perturbation":
        return self._replace(phase=jnp.int32(_BACK))

    def has_failed(self, run: Run) -> Array:
        """Whether `run` ended no lower than the point that it left."""
        is_converged = run.status == Status.CONVERGED
        objective = jnp.where(is_converged, run.point.objective, run.best.objective)
        is_feasible = is_converged | (run.best.residuals[1] <= run.assessment.tol)
        is_lower = (is_feasible & (objective < self.objective)) | (run.status == Status.UNBOUNDED)
        return (self.phase == _AWAY) & ~jnp.where(self.objective < jnp.inf, is_lower, run.point.is_finite)


def lacks_slope(run: Run) -> Array:
    """Whether only a derivative was not finite at the start, as a norm's is at zero."""
    return (run.status == Status.NONFINITE) & all_finite(run.point.x, run.point.objective, run.point.rows)


def pushed(form: StandardForm, run: Run, found: EntryCheck) -> Array:
    """A point near the run's, within P's domain. An entry on a bound is pushed inwards."""
    x = run.point.x
    is_measured = is_spread(found.lengths, run.assessment) & (run.steps > 0)
    lengths = jnp.where(is_measured, found.lengths, positive_or(run.scales.length, 1))
    push = tolerances.saddle_push(x) * jnp.where(run.steps > 0, lengths, positive_or(jnp.abs(x), lengths))
    # The alternating part keeps each entry, and each difference of neighbours, well away from zero.
    push *= probe_like(x) / 2 + (1 - 2 * (jnp.arange(x.size) % 2)).astype(x.dtype)
    ahead, behind = form.prox.project(x + push), form.prox.project(x - push)
    return form.prox.project(jnp.where(ahead == x, behind, ahead))


@stage("the projection")
def into_polyhedron(form: StandardForm, units: Array, left: Array, x: Array) -> Array:
    """The projection of a pushed x, or of the opposite push if that ends further from the point `left`."""
    ends = jax.lax.map(lambda each: project(form, each)[0], jnp.stack([x * units, 2 * left - x * units]))
    return ends[jnp.argmax(jnp.sum(((ends - left) / units) ** 2, axis=1))] / units
