"""Making sure that a problem whose cost falls along a ray has a feasible point at all.

Far out, rounding hides a violation. So the solve begins again without its smooth cost, and only if that ends
at a feasible point does it follow the ray once more. The interior method sees to this by itself.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..form import StandardForm
from ..status import Status
from .loop import Run

# The search for a feasible point is not yet needed, is under way, has found one, or has failed. After a
# failure, one more round evaluates the cost where the search ended.
UNASKED, SOUGHT, FOUND, FAILED = range(4)


class _Weighted(eqx.Module):
    smooth: Callable[[Array, Any], Array]
    weight: Array

    def __call__(self, x: Array, remainders: Any) -> Array:
        return self.weight * self.smooth(x, remainders)


def may_hide_conflict(form: StandardForm) -> bool:
    """Whether the route needs this search."""
    return not form.has_oracle and any(each is not None for each in form.user.constraint_layouts)


def in_phase(form: StandardForm, phase: Array) -> StandardForm:
    """`form`, without its smooth cost while a feasible point is sought."""
    weight = (phase != SOUGHT).astype(form.layout.dtype)
    return form.with_functions(
        smooth=_Weighted(form.user.smooth, weight), kink_weight=weight * form.user.kink_weight
    )


def following(phase: Array, run: Run) -> Array:
    """The phase after one that has ended with `run`."""
    is_feasible = (run.status != Status.INFEASIBLE) & (run.assessment.feasibility <= run.assessment.tol)
    after_search = jnp.where(is_feasible, FOUND, FAILED)
    asks = (phase == UNASKED) & (run.status == Status.UNBOUNDED)
    return jnp.where(asks, SOUGHT, jnp.where(phase == SOUGHT, after_search, phase)).astype(jnp.int32)
