"""What the loop asks of a method."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.optimality import Assessment
from ..inputs.parameters import Checked
from ..numerics import tolerances
from ..numerics.arrays import inner, largest

# Armijo's constant: the share of the predicted decrease that a step must achieve.
ARMIJO = 1e-4
# A residual has made progress once it is below this share of its least value so far.
PROGRESS = 0.9


class Curvatures(NamedTuple):
    """What a method learned that a later solve can start from. Zero means unknown."""

    objective: Array
    rows: Array
    penalty: Array  # negative if the interior method was cut short on its path, which it will then resume

    @classmethod
    def unknown(cls, y: Array) -> "Curvatures":
        return cls(jnp.zeros((), y.dtype), jnp.zeros_like(y), jnp.zeros((), y.dtype))


class Step(NamedTuple):
    """One trial."""

    trial: Point
    accepted: Array
    state: Any
    curvature: Array  # the Lagrangian's, measured and not merely assumed; zero if not measured
    exhausted: Array  # the method can make no more progress
    is_provisional: Any = False  # even if the trial is optimal, a better one is coming
    is_indefinite: Any = False  # the last factorisation leaves negative curvature on the face possible


class Algorithm(Checked):
    """A frozen description of an algorithm. The loop owns stopping, status and history."""

    name: ClassVar[str]
    default_max_steps: ClassVar[int] = 10_000
    needs_feasible_start: ClassVar[bool] = False
    needs_interior_start: ClassVar[bool] = False
    is_first_order: ClassVar[bool] = False
    handles_hinges: ClassVar[bool] = False

    @property
    def wants_finish(self) -> bool:
        """Whether Newton's method takes over once this one is exhausted.

        For a method with feasible iterates it supplies only a last one, which is feasible too.
        """
        return False

    def systems(self, form: StandardForm) -> tuple[str, ...]:
        """Which Newton systems its steps solve: "models", "duals" or none."""
        return ()

    def epsilon(self, form: StandardForm, point: Point, assessment: Assessment) -> Array | None:
        """The least ε for which `point` is an ε-KKT point as the method's paper defines it, if it does."""
        return None

    def check(self, form: StandardForm) -> None:
        """Raise an error if this method cannot handle the problem."""


class Method(Algorithm):
    """An algorithm whose steps call the problem's functions, for products with their derivatives."""

    @abc.abstractmethod
    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> Any:
        """The state before the first step."""

    @abc.abstractmethod
    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: Any) -> Step:
        """Build a convex model at `point`, solve it, and judge the result."""

    def curvatures(self, state: Any, known: Curvatures) -> Curvatures:
        """`known`, updated with what `state` has learned."""
        return known


def smooth_change(point: Point, trial: Point, length: Array) -> Array:
    """f(trial) − f(point), by the trapezoid rule where the step is so short that values cancel."""
    move = trial.x - point.x
    measured = trial.smooth - point.smooth
    integrated = inner(point.gradient + trial.gradient, move) / 2
    short = largest(move) <= tolerances.cancelling_move(move) * length
    return jnp.where(short, jnp.minimum(measured, integrated), measured)


def objective_change(point: Point, trial: Point, length: Array) -> Array:
    """The change of the whole objective, with the smooth part's taken by `smooth_change`."""
    terms = (trial.objective - trial.smooth) - (point.objective - point.smooth)
    return smooth_change(point, trial, length) + terms


def has_settled(before: Array, after: Array) -> Array:
    """Whether a sum of squares now falls so slowly that its exact Hessian should serve.

    Until then the Gauss-Newton model is the better guide (Fletcher and Xu, 1987).
    """
    return jnp.abs(after - before) <= 1e-3 * jnp.abs(before)


def value_noise(point: Point, y: Array) -> Array:
    """The rounding error to expect in a value of the Lagrangian."""
    objective = jnp.abs(point.smooth) + jnp.abs(point.objective - point.smooth)
    rows = inner(jnp.abs(y), jnp.abs(point.rows) + point.row_spreads)
    return tolerances.value_rounding(y) * (objective + jnp.sum(jnp.abs(point.gradient * point.x)) + rows)
