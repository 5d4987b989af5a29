"""A solve as a trainable module."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .engine.options import Options
from .inputs.variables import as_variables
from .numerics.trees import replace
from .problem import Problem, require_problem
from .runtime.arguments import owned
from .runtime.errors import report_when_run
from .solution import Solution
from .solver import solve
from .status import Status
from .terms import Expression, Summand
from .terms.base import Sum


class Layer(eqx.Module):
    """An Equinox module whose call solves `problem` and returns `x`.

    Its arrays are the problem's weights and bounds, the arrays of any function in the problem that
    is itself a module, and `params`. With `params`, the problem's functions receive
    `(params, inputs)` as their `args`; without, just `inputs`. `x0` is not trained: its gradient is
    zero. The keywords are those of `solve`, and `throw` is False unless given, so that a failed
    solve adds nothing to a gradient and training goes on. With `warn`, a batch in which any
    fails gives a `RuntimeWarning`, under `jit` too. A term's weight counts by its magnitude,
    so an update may carry it through zero.
    """

    problem: Problem
    x0: Any
    params: Any
    keywords: dict[str, Any]

    def __init__(self, problem: Problem, x0: Any, params: Any = None, *, warn: bool = False, **keywords: Any):
        require_problem(problem)
        Options.checked(**keywords)
        trained = problem, as_variables(x0), as_variables(params)
        self.problem, self.x0, self.params = jax.tree.map(
            lambda a: jnp.asarray(a) if eqx.is_array(a) else a, owned(trained)
        )
        self.keywords = {"throw": False} | owned(keywords) | ({"warn": True} if warn else {})

    def solve(self, inputs: Any = None, **keywords: Any) -> Solution:
        """The whole `Solution`, with its status."""
        args = inputs if self.params is None else (self.params, inputs)
        keywords = self.keywords | keywords
        warns = keywords.pop("warn", False)
        solution = solve(_with_nonnegative_weights(self.problem), self.x0, args, **keywords)
        if warns:
            report_when_run(solution.status, _warn)
        return solution

    def __call__(self, inputs: Any = None, *, key: Any = None, with_success: bool = False) -> Any:
        """`x` or, `with_success`, the pair of it and whether the solve has a part in the gradient.

        `key` is ignored; it lets the layer sit in an `equinox.nn.Sequential`.
        """
        solution = self.solve(inputs)
        return (solution.x, solution.success) if with_success else solution.x


def _warn(statuses: np.ndarray) -> None:
    failed = statuses[statuses != Status.CONVERGED]
    names = ", ".join(Status(code).name for code in np.unique(failed))
    message = (
        f"{failed.size} of a layer's {statuses.size} solves ended {names}, and add nothing to a gradient."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=1)


def _with_nonnegative_weights(tree: Any) -> Any:
    def reflect(node: Any) -> Any:
        if isinstance(node, Summand):
            return replace(node, term=reflect(node.term), scale=abs(node.scale))
        if isinstance(node, Sum):
            return replace(node, parts=tuple(map(reflect, node.parts)))
        if isinstance(node, Expression) and hasattr(node, "weight"):
            return replace(node, weight=abs(node.weight))
        # The remainder of a folded penalty holds the penalty.
        return replace(node, penalty=reflect(node.penalty)) if hasattr(node, "penalty") else node

    return jax.tree.map(reflect, tree, is_leaf=lambda node: isinstance(node, Expression))
