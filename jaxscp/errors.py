"""Raising for a failed solve, at once or from inside a compiled program."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .numerics.arrays import is_traced, largest_of_members
from .solution import Solution, SolveError
from .status import Status


def raise_on_failure(solution: Solution) -> Solution:
    """`solution`, or an error: now if the status is known, and otherwise when the program runs."""
    if is_traced(solution.status):
        worst = largest_of_members(jnp.max(solution.status))
        jax.lax.cond(worst != Status.CONVERGED, _raise_when_run, lambda _: None, worst)
        return solution
    statuses = np.asarray(solution.status)
    failed = np.argwhere(np.atleast_1d(statuses))
    if len(failed):
        first = ", ".join(map(str, failed[0]))
        which = f"{len(failed)} of {statuses.size} members failed; the first is [{first}]. "
        raise SolveError(which * bool(statuses.ndim) + _message(Status(statuses[statuses != 0][0])), solution)
    return solution


def _raise_when_run(status: Any) -> None:
    checked = eqx.branched_error_if(status, status != Status.CONVERGED, status, [*map(_message, Status)])
    # JAX drops a check whose result is unused, as the solution is in a gradient. It never drops an effect.
    jax.debug.callback(lambda _: None, checked)


def _message(status: Status) -> str:
    return (
        f"The solve ended with status {status.name}. {status.advice} "
        "Pass throw=False to get the best point and its status instead."
    )
