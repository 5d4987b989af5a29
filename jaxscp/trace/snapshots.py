"""A problem with its functions traced as they are now, which is how every call begins."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..cones import Cone
from ..numerics.trees import replace
from ..problem import Conic, Constraint, Problem
from ..runtime.arguments import with_fixed_floats_if_need_be
from ..runtime.snapshot import Snapshot, Version, data_of
from ..runtime.waiting import one_call, waiting_for
from ..terms import Summand
from ..terms.base import Sum
from .user_functions import MAP, OBJECTIVE, called, constraint_name


def _is_ours(value: Any) -> bool:
    return type(value).__module__.startswith("jaxscp.")


def snapshot(problem: Problem, x: Any, args: Any) -> tuple[Problem, Callable[[Any], Any]]:
    """The problem with traces for its functions, and a map from the leaves of `args` to what those take.

    `x` and `args` may have a `ShapeDtypeStruct` for an array, as for one member of a batch.
    """
    with one_call(), waiting_for("tracing your functions"):
        return with_fixed_floats_if_need_be(_snapshot, problem, x, args)


def _snapshot(problem: Problem, x: Any, args: Any) -> tuple[Problem, Callable[[Any], Any]]:
    # The methods' iterates are never weakly typed.
    x = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, jnp.result_type(a)) if eqx.is_array(a) else a, x)
    known: dict[int, Snapshot] = {}

    def traced(name: str, function: Any) -> Any:
        if function is None or _is_ours(function):
            return function
        if id(function) not in known:
            known[id(function)] = Snapshot(function, x, args, call=partial(called, name))
        return known[id(function)]

    def with_maps(terms: Any) -> Any:
        if not isinstance(terms, Sum):
            return terms
        return replace(terms, parts=tuple(replace(a, function=traced(MAP, a.function)) for a in terms.parts))

    def with_functions(index: int, constraint: Constraint) -> Constraint:
        terms = {"nonsmooth": with_maps(constraint.nonsmooth)} if hasattr(constraint, "nonsmooth") else {}
        return replace(
            constraint, function=traced(constraint_name(index, constraint), constraint.function), **terms
        )

    smooth = traced(OBJECTIVE, problem.smooth)
    constraints = tuple(with_functions(*each) for each in enumerate(problem.constraints))
    problem = replace(problem, smooth=smooth, constraints=constraints, nonsmooth=with_maps(problem.nonsmooth))
    has_own_code = any(not _is_ours(each.term) for each in _summands(problem)) or any(
        isinstance(each, Conic) and not _is_ours(each.cone) for each in constraints
    )
    version = Version(_own_pieces, problem, x, data_of(args)) if has_own_code else None
    is_data = [bool(data_of(leaf)) for leaf in jax.tree.leaves(args)]
    return problem, lambda leaves: [*itertools.compress(leaves, is_data), version]


def _summands(problem: Problem) -> list[Summand]:
    expressions = problem.nonsmooth, *(getattr(each, "nonsmooth", None) for each in problem.constraints)
    return [part for each in expressions if each is not None for part in each.summands()]


def _own_pieces(problem: Problem, x: Any, args: Any) -> list[Any]:
    """A call of each method of a user's own terms and cones, since those can read changed data too."""
    results = []
    for part in _summands(problem):
        if not _is_ours(part.term):
            z = part.operand(x, args)
            results += [part.value(z), part.prox(z, jnp.ones((), z.real.dtype)) if part.needs_prox else None]
    for each in problem.constraints:
        if isinstance(each, Conic) and not _is_ours(each.cone):
            value = jax.tree.leaves(each.function(x, args))[0]
            if value.size and value.ndim >= each.cone.rank:
                z = value[(0,) * (value.ndim - each.cone.rank)]
                each.cone.check_shape(z.shape)
                has_own = (
                    type(each.cone).smoothed is not Cone.smoothed
                    and type(each.cone).interior is not Cone.interior
                )
                results += [
                    each.cone.project(z),
                    *(
                        (each.cone.interior(z), each.cone.smoothed(z, jnp.ones((), z.dtype)))
                        if has_own
                        else ()
                    ),
                ]
    return results


def probe(problem: Problem, x: Any, args: Any) -> list[Any]:
    """A call of all the user's code in a problem, for a `Version`."""
    functions = [(OBJECTIVE, problem.smooth), *((MAP, each.function) for each in _summands(problem))]
    functions += [
        (constraint_name(index, each), each.function) for index, each in enumerate(problem.constraints)
    ]
    values = [called(name, function, x, args) for name, function in functions if function is not None]
    return values + _own_pieces(problem, x, args)
