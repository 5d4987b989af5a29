"""What a solve returns."""

import operator
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .form.horizon import RowLayout, later_rows, later_stages
from .form.optimality import Scales
from .methods import Curvatures
from .numerics.probes import probes
from .numerics.trees import is_traced, replace
from .runtime.errors import raise_when_run
from .status import Status


class Residuals(eqx.Module):
    """The optimality residual. A solve has converged when the first three are within `tol`."""

    stationarity: Array
    feasibility: Array
    complementarity: Array
    violation: Array
    """The largest violation of a constraint, in the user's own units."""


class Stats(eqx.Module):
    """The work done."""

    method: str = eqx.field(static=True)
    """The method, or the default route's methods in order, as in "elastic+newton"."""
    steps: Array
    """Trial steps, accepted or not. Each evaluates the functions and their gradients once."""
    accepted_steps: Array
    tol: Array
    epsilon: Array | None = None
    """For `SMBA` and for `LqHinge` problems: the last iterate is an ε-KKT point, as in their papers."""

    def after(self, steps: Array, accepted_steps: Array) -> "Stats":
        """These counts with those of an earlier stage added."""
        return replace(self, steps=self.steps + steps, accepted_steps=self.accepted_steps + accepted_steps)


class History(eqx.Module):
    """The start and then each accepted iterate, as far as they fit. Unused entries are NaN."""

    objective: Array
    violation: Array
    residual: Array
    x: Any
    """The iterates along a leading axis, if `keep_iterates` was set."""


class DerivativeCheck(eqx.Module):
    """Whether the derivative of `x` can be trusted."""

    reliable: Array
    """The solve converged. And either `residual` is small and nothing is weakly active, or solves with a
    slightly tilted cost have moved `x` as the derivative says."""
    residual: Array
    """The relative residual of a trial linear solve: large if the system is singular or unsolved."""
    weakly_active: Array
    """A constraint, bound or kink is about to switch, so the derivative may be one-sided."""

    @property
    def advice(self) -> str:
        """What the check has found, over all members of a batch, and what to try."""
        if np.all(self.reliable):
            return (
                "The derivative is right. At a vertex of a linear programme it is zero in the costs; "
                "to learn through such a solve, pass `smoothing`."
            )
        cause = (
            "a constraint or a kink is about to switch"
            if np.any(self.weakly_active & ~self.reliable)
            else "the solve failed, or its minimiser is not isolated"
        )
        remedy = "With `smoothing` it is taken on the central path instead, where it is smooth."
        return f"The derivative cannot be trusted: {cause}. {remedy}"


class Certificate(NamedTuple):
    """The evidence for a failure. Each part has a largest entry of one, or is zero for any other status."""

    multipliers: Any
    """For `INFEASIBLE`: weights that add the constraints up to one that no point of the domain meets."""
    ray: Any
    """For `UNBOUNDED`: a direction, shaped like `x`, that keeps the constraints and lowers the objective."""


class WarmStart(NamedTuple):
    """The part of a solve's state, in the standard form's terms, that another can start from."""

    y: Array
    kink_side: Array
    curvatures: Curvatures
    scales: Scales

    @classmethod
    def blank(cls, size: int, row_count: int, dtype: Any) -> "WarmStart":
        """Knows nothing, and so starts a solve as cold as None would."""
        y = jnp.zeros(row_count, dtype)
        zero = jnp.zeros((), dtype)
        scales = Scales(zero, zero, y, zero, zero, zero, zero)
        return cls(y, probes(1, size, dtype)[0], Curvatures.unknown(y), scales)

    def with_rows(self, count: int) -> "WarmStart":
        """Cut to this many rows, or filled up with unknown ones."""

        def resized(rows: Array) -> Array:
            return jnp.pad(rows[:count], (0, max(count - rows.size, 0))) if jnp.ndim(rows) else rows

        if self.y.size == count:
            return self
        curvatures = self.curvatures._replace(rows=resized(self.curvatures.rows))
        return WarmStart(
            resized(self.y), self.kink_side, curvatures, self.scales._replace(rows=resized(self.scales.rows))
        )


class MaybeWarm(NamedTuple):
    """In place of a `WarmStart`, it lets one program take both a cold start and a warm one."""

    warm: WarmStart
    is_warm: Array


class Solution(eqx.Module):
    """The result of `solve`. Pass it in place of `x0` to warm-start another solve."""

    x: Any
    """The solution, or the best point found, with the structure and dtype of `x0`."""
    objective: Array
    multipliers: Any
    """For each constraint, in order, multipliers shaped like its value and in its units."""
    status: Array
    """An integer to compare with the members of `Status`."""
    residuals: Residuals
    stats: Stats
    history: History | None
    derivative_check: DerivativeCheck | None
    _warm_start: WarmStart
    _rows: RowLayout = eqx.field(static=True, default=RowLayout())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Formats 1 and 2 have no `_rows`."""
        self.__dict__.update({"_rows": RowLayout()} | state)

    @property
    def success(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def certificate(self) -> Certificate:
        """The evidence for `INFEASIBLE` or `UNBOUNDED`, which you can check."""
        parts = (self.multipliers, Status.INFEASIBLE), (self.x, Status.UNBOUNDED)
        return Certificate(*(_normalised(tree, jnp.asarray(self.status) == status) for tree, status in parts))

    def shifted(self, by: int = 1, *, horizon: int | None = None) -> "Solution":
        """A warm start for a later period of receding-horizon control, with the multipliers moved too.

        Each array of `x`, and of a constraint's value, moves up along its first axis if that has `horizon`
        entries, or one more or fewer. The last stage is repeated. `horizon` is by default one less than the
        longest first axis in `x`. A batch is shifted member by member.
        """
        axis = np.ndim(self.status)
        lengths = [a.shape[axis] for a in jax.tree.leaves(self.x) if eqx.is_array(a) and a.ndim > axis]
        stages = max(lengths, default=0) - 1 if horizon is None else operator.index(horizon)
        if operator.index(by) < 0 or not any(abs(length - stages) <= 1 for length in lengths):
            raise ValueError(
                f"Cannot shift by {by} along a horizon of {stages}: x has axes of lengths {lengths}."
            )

        def moved(array: Any, places: np.ndarray) -> Any:
            # A controller's period has no time to dispatch a gather for each array.
            return jnp.take(array, places, axis) if is_traced(array) else np.asarray(array).take(places, axis)

        def along(array: Any) -> Any:
            has_stages = eqx.is_inexact_array(array) and array.ndim > axis
            return moved(array, later_stages(array.shape[axis], stages, by)) if has_stages else array

        warm = self._warm_start
        x, multipliers = jax.tree.map(along, (self.x, self.multipliers))
        y = moved(warm.y, later_rows(self._rows.arrays, warm.y.shape[-1], stages, by))
        return replace(self, x=x, multipliers=multipliers, _warm_start=warm._replace(y=y))

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.status):
            return "Solution(traced)"
        status = np.asarray(self.status)
        steps = np.asarray(self.stats.steps)
        residuals = self.residuals
        residual = np.max([residuals.stationarity, residuals.feasibility, residuals.complementarity], axis=0)
        if status.ndim:
            counts = zip(*np.unique(status, return_counts=True), strict=True)
            title = f"batch of {'×'.join(map(str, status.shape))}, "
            title += ", ".join(f"{count} {Status(code).name}" for code, count in counts)
        else:
            title = Status(int(status)).name
        shapes = [f"{a.dtype}{list(a.shape)}" for a in jax.tree.leaves(self.x) if eqx.is_array(a)]
        lines = {
            "objective": _span(self.objective, ".10g"),
            "violation": _span(residuals.violation, ".1e"),
            "residual": f"{_span(residual, '.1e')} (tol {_span(self.stats.tol, '.0e')})",
            "steps": f"{_span(steps, 'd')} by {self.stats.method}",
            "x": ", ".join(shapes),
        }
        return "\n".join([f"Solution: {title}", *(f"  {name:<10} {text}" for name, text in lines.items())])


def _normalised(tree: Any, applies: Array) -> Any:
    """`tree` over its largest entry where it `applies`, and else zero. Each member of a batch has its own."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    tops = [
        jnp.max(jnp.abs(a), tuple(range(applies.ndim, a.ndim)), initial=0) for a in jax.tree.leaves(arrays)
    ]
    top = reduce(jnp.maximum, tops, jnp.zeros(applies.shape, bool))

    def scaled(array: Array) -> Array:
        own = (..., *[None] * (array.ndim - applies.ndim))
        return jnp.where(applies[own] & (top[own] > 0), array / top[own], 0).astype(array.dtype)

    return eqx.combine(jax.tree.map(scaled, arrays), rest)


def _span(values: Any, style: str) -> str:
    """One value, or the range of a batch's values."""
    known = np.asarray(values)[~np.isnan(values)]
    if not known.size:
        return "nan"
    low, high = format(known.min(), style), format(known.max(), style)
    return low if low == high else f"{low} to {high}"


class Remarks(eqx.Module):
    """What tracing a solve found out that is no part of its `Solution`."""

    is_partial: bool = eqx.field(static=True, default=False)  # the route's finish was left out
    kinks_left: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def on_kinks(self) -> str:
        if not self.kinks_left:
            return ""
        return (
            f"A solve may stall on these kinks, which could not be lifted: {'; '.join(self.kinks_left[:5])}. "
            "Write each with `abs`, `maximum`, `max` or a norm, outside loops, and pass it only through "
            "rising functions on its way into the objective or an Inequality. Or use a term such as "
            "`L1().of(F)` or `MCP()`, or a smooth stand-in such as `jnp.hypot(u, 1e-3)`."
        )


class SolveError(RuntimeError):
    """A solve failed and `throw=True`. `solution` holds what `throw=False` would have returned."""

    def __init__(self, message: str, solution: Any = None):
        super().__init__(message)
        self.solution = solution


def raise_on_failure(solution: Solution, on_kinks: str = "") -> Solution:
    """`solution`, or an error: now if the status is known, and otherwise when the program runs."""
    if is_traced(solution.status):
        raise_when_run(solution.status, [_failure_message(status, on_kinks) for status in Status])
        return solution
    statuses = np.asarray(solution.status)
    # A stop that the caller asked for is no failure.
    if not statuses.any() or np.all(statuses >= Status.TIME_LIMIT):
        return solution
    message = _failure_message(Status(statuses[statuses != 0][0]), on_kinks)
    if statuses.ndim:
        failed = np.argwhere(statuses)
        message = (
            f"{len(failed)} of {statuses.size} members failed; the first is {failed[0].tolist()}. {message}"
        )
    raise SolveError(message, solution)


def _failure_message(status: Status, on_kinks: str) -> str:
    may_be_cause = on_kinks and status in (Status.STALLED, Status.MAX_STEPS, Status.NONFINITE)
    return (
        f"The solve ended with status {status.name}. {status.advice} {on_kinks + ' ' if may_be_cause else ''}"
        "Pass throw=False to get the best point and its status instead."
    )
