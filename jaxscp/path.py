"""Solves along a path of data, each from the one before."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .inputs.foreign import as_args
from .inputs.variables import is_number_list
from .numerics.trees import replace
from .problem import Problem
from .runtime.compilation import runs_at_once
from .runtime.mapping import leaf_axes
from .runtime.settings import is_eager, own_settings
from .solution import MaybeWarm, Solution, raise_on_failure
from .solver import as_start, solve
from .status import Status


@own_settings()
def solve_path(
    problem: Problem | Callable[[Any], Problem], x0: Any, values: Any, args: Any = None, **keywords: Any
) -> Solution:
    """Solve at each of `values` in turn, each warm-started from the one before.

    Args:
        problem: A function from a value, such as a weight, to a `Problem`. Or one `Problem`, whose
            functions then get the pair `(args, value)` in place of `args`.
        x0: The first start.
        values: A vector, or a pytree of arrays with the path along their first axis. Begin at the easy
            end: for a penalty's weight that is the largest.
        args: Data that the whole path shares.
        **keywords: Those of `solve`, except that `throw` is False unless given.

    Returns:
        A `Solution` whose arrays have the path as their first axis. `plot_path` draws it.
    """
    if not isinstance(problem, Problem) and not callable(problem):
        raise TypeError(f"problem must be a `Problem` or a function that makes one, got {problem!r}.")
    throw = keywords.get("throw")
    keywords["throw"] = False
    values = jax.tree.map(
        lambda a: np.asarray(a, float) if is_number_list(a) else a, as_args(values), is_leaf=is_number_list
    )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(values)]
    if None in leaf_axes(values, 0) or len({s[:1] for s in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(f"values must be arrays that share one nonzero length, but have shapes {shapes}.")

    def solve_at(start: Any, value: Any) -> Solution:
        if isinstance(problem, Problem):
            return solve(problem, start, (args, value), **keywords)
        return solve(problem(value), start, args, **keywords)

    path = along(solve_at, x0, values)
    return raise_on_failure(path) if throw else path


def along(solve_at: Callable[[Any, Any], Solution], x0: Any, values: Any) -> Solution:
    """`solve_at(start, value)` for each value, stacked. `x0` may be None."""

    def step(start: Any, value: Any) -> tuple[Solution, Solution]:
        solution = solve_at(start, value)
        # A member that failed may have run far away, so the next one starts where this one did.
        is_usable = (solution.status == Status.CONVERGED) | (solution.status == Status.MAX_STEPS)
        if is_eager() and is_usable:
            return solution, solution
        last = jax.tree.map(jnp.zeros_like, solution.x) if start is None else as_start(start)[0]
        x = jax.tree.map(
            lambda new, old: jnp.where(is_usable, new, old).astype(new.dtype) if eqx.is_array(new) else new,
            solution.x,
            last,
        )
        return replace(solution, x=x), solution

    def at(index: Any) -> Any:
        # A function that closes over one of JAX's scalars takes it as data, and so compiles only once.
        return jax.tree.map(lambda a: jnp.asarray(a[index]), values)

    if not runs_at_once((x0, values)) and x0 is not None:
        return _scanned(step, x0, values)
    start, first = step(x0, at(0))
    head, fixed = eqx.partition(first, eqx.is_array)
    if is_eager():
        members = [head]
        for index in range(1, len(jax.tree.leaves(values)[0])):
            start, solution = step(start, at(index))
            members.append(eqx.filter(solution, eqx.is_array))
        return eqx.combine(jax.tree.map(lambda *parts: jnp.stack(parts), *members), fixed)

    def arrays_step(start: Any, value: Any) -> Any:
        return eqx.filter(step(eqx.combine(start, fixed), value), eqx.is_array)

    rest = jax.lax.scan(arrays_step, eqx.filter(start, eqx.is_array), at(slice(1, None)))[1]
    return eqx.combine(jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), head, rest), fixed)


def _scanned(step: Callable[[Any, Any], tuple[Solution, Solution]], x0: Any, values: Any) -> Solution:
    """The path with one copy of the solver, whose first start is cold only as data."""
    like = eqx.filter_eval_shape(lambda: step(x0, jax.tree.map(lambda a: a[0], values))[1])
    blank = jax.tree.map(
        lambda a: jnp.zeros(a.shape, a.dtype) if isinstance(a, jax.ShapeDtypeStruct) else a, like
    )
    x, warm = as_start(x0)
    is_warm = warm is not None and eqx.tree_equal(*jax.tree.map(np.shape, (warm, blank._warm_start))) is True
    first = replace(blank, x=x, _warm_start=warm) if is_warm else replace(blank, x=x)
    arrays, fixed = eqx.partition(blank, eqx.is_array)
    arrays = jax.tree.map(lambda like, a: jnp.asarray(a, like.dtype), arrays, eqx.filter(first, eqx.is_array))

    def member(carry: tuple[Any, Any], value: Any) -> Any:
        start = eqx.combine(carry[0], fixed)
        start = replace(start, _warm_start=MaybeWarm(start._warm_start, carry[1]))
        following, solution = eqx.filter(step(start, value), eqx.is_array)
        return (following, True), solution

    return eqx.combine(jax.lax.scan(member, (arrays, is_warm), values)[1], fixed)
