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
from ..numerics.trees import replace
from ..status import Status
from .loop import Run

# A round that has `FAILED` only evaluates the cost where the search ended.
UNASKED, SOUGHT, FOUND, FAILED = range(4)


class _Weighted(eqx.Module):
    smooth: Callable[[Array, Any], Array]
    weight: Array

    def __call__(self, x: Array, remainders: Any) -> Array:
        return self.weight * self.smooth(x, remainders)


def may_hide_conflict(form: StandardForm) -> bool:
    return not form.has_oracle and any(each is not None for each in form.constraint_layouts)


def in_phase(form: StandardForm, phase: Array) -> StandardForm:
    weight = (phase != SOUGHT).astype(form.layout.dtype)
    return replace(form, smooth=_Weighted(form.smooth, weight), kink_weight=weight * form.kink_weight)


def following(phase: Array, run: Run) -> Array:
    """The phase after one that has ended with `run`."""
    is_feasible = (run.status != Status.INFEASIBLE) & (run.assessment.feasibility <= run.assessment.tol)
    after_search = jnp.where(is_feasible, FOUND, FAILED)
    asks = (phase == UNASKED) & (run.status == Status.UNBOUNDED)
    return jnp.where(asks, SOUGHT, jnp.where(phase == SOUGHT, after_search, phase)).astype(jnp.int32)
