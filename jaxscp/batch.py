"""Many solves in one call."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .engine.options import Options
from .inputs.foreign import as_args
from .inputs.variables import is_number_list
from .problem import Problem, require_problem
from .runtime.mapping import leaf_axes, map_members, one_member
from .runtime.settings import own_settings
from .solution import Solution, raise_on_failure
from .solver import as_start, attempt, finishing_lazily, with_sparse_rows
from .status import Status
from .trace.snapshots import snapshot


@own_settings()
def solve_batch(
    problem: Problem,
    x0: Any,
    args: Any = None,
    in_axes: tuple[Any, Any] = (0, 0),
    *,
    mesh: Mesh | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Solution:
    """Solve one problem for many starts or many `args`. Each member has its own status.

    Args:
        problem: Shared by all members.
        x0: The starts, or an earlier batch's `Solution`.
        args: The members' data.
        in_axes: The batch axes of `x0` and of `args`, as in `jax.vmap`: an integer, None for a
            shared value, or a pytree of those.
        mesh: Devices to divide the batch among. The batch may have any size.
        progress: Show a progress bar. Only a call outside `jit` and `grad` can.
        **keywords: Those of `solve`, except that `throw` is False unless given.

    Returns:
        A `Solution` whose arrays have the batch as their first axis.
    """
    require_problem(problem)
    if not isinstance(in_axes, tuple | list) or len(in_axes) != 2:
        raise ValueError(f"in_axes must be a pair, the axes of x0 and of args, got {in_axes!r}.")
    options = Options.checked(**keywords)._replace(throw=bool(keywords.get("throw")))
    x, warm = as_start(x0)
    args = as_args(args)
    if in_axes[1] is not None:
        args = jax.tree.map(lambda a: np.asarray(a) if is_number_list(a) else a, args, is_leaf=is_number_list)
    warm_axis = None if in_axes[0] is None else 0
    own_axes = leaf_axes((x, args), tuple(in_axes))
    problem, as_data = snapshot(with_sparse_rows(problem), *one_member((x, args), own_axes))
    args_axes = as_data(list(leaf_axes(args, in_axes[1])))
    arguments = problem, x, warm, as_data(jax.tree.leaves(args)), options
    axes = leaf_axes(arguments, (None, in_axes[0], warm_axis, [*args_axes[:-1], None], None))
    solutions, remarks = finishing_lazily(
        lambda *given: map_members(attempt, given, (*axes, None), mesh, progress), arguments, mesh
    )
    return raise_on_failure(solutions, remarks.on_kinks) if options.throw else solutions


@own_settings()
def multistart(
    problem: Problem, starts: Any, args: Any = None, *, throw: bool = True, **keywords: Any
) -> Solution:
    """The best of the solutions from `starts`, whose arrays have one start along their first axis.

    The best is the converged one with the lowest objective or, if none converged, the least
    violating. The keywords are those of `solve_batch`, which returns all the solutions.
    """
    solutions = solve_batch(problem, starts, args, (0, None), **keywords)
    converged = solutions.status == Status.CONVERGED
    violations = jnp.where(jnp.isfinite(solutions.objective), solutions.residuals.violation, jnp.inf)
    scores: Array = jnp.where(
        jnp.any(converged), jnp.where(converged, solutions.objective, jnp.inf), violations
    )
    index = jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf, posinf=jnp.inf))
    best = jax.tree.map(lambda a: a[index] if eqx.is_array(a) else a, solutions)
    return raise_on_failure(best) if throw else best
