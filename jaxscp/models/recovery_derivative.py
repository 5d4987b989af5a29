"""The derivative of a large sparse recovery, taken on the columns that its solution uses."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..methods import Elastic
from ..numerics.arrays import any_member, real_size, replace, stop_gradient
from ..solution import Solution
from ..solver import Options
from .recovery_problem import SparseRecovery, solve_bounded_loss
from .recovery_working_set import working_set_size

Outputs = tuple[Array, Array, tuple[Array]]  # x, the objective and the multipliers


def with_reduced_derivative(data: SparseRecovery, solution: Solution, throw: bool) -> Solution:
    """`solution`, differentiable in `data` at a fraction of a pass over A for each product.

    Entries at zero stay there under a small change, so the other columns alone decide the derivative.
    """
    x, objective, multipliers = _outputs(data, stop_gradient(solution), throw=throw)
    return replace(solution, x=x, objective=objective, multipliers=multipliers)


@eqx.filter_custom_jvp
def _outputs(data: SparseRecovery, solution: Solution, *, throw: bool) -> Outputs:
    return solution.x, solution.objective, solution.multipliers


@_outputs.def_jvp
def _outputs_jvp(primals: Any, tangents: Any, *, throw: bool) -> Any:
    data, solution = primals
    x, warm, size = solution.x, solution._warm_start, working_set_size(data.A)
    # These solves take no step; they only carry the implicit rule. The whole solve's verdict stands,
    # so they are given a tolerance that they must meet if it converged, and cannot if it failed.
    options = Options(Elastic(), jnp.where(solution.success, 1e3 * solution.stats.tol, 0), np.int32(0), throw)

    def on_all_columns(data: SparseRecovery) -> Outputs:
        again = solve_bounded_loss(data, x, warm, options)
        return again.x, again.objective, again.multipliers

    def on_support(data: SparseRecovery) -> Outputs:
        indices = jnp.sort(jax.lax.top_k((x != 0).astype(jnp.float32), size)[1])
        start = warm._replace(lean=warm.lean[: real_size(x[indices])])
        again = solve_bounded_loss(replace(data, A=data.A.columns(indices)), x[indices], start, options)
        return jnp.zeros_like(x).at[indices].set(again.x), again.objective, again.multipliers

    def outputs(data: SparseRecovery) -> Outputs:
        overflows = any_member(solution.success & (jnp.count_nonzero(x) > size))
        return jax.lax.cond(overflows, lambda: on_all_columns(data), lambda: on_support(data))

    return eqx.filter_jvp(outputs, (data,), (tangents[0],))
