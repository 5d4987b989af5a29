"""One fit as a `Problem`, and its solution as a `Fit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...engine.options import Options
from ...form.layout import Layout
from ...inputs.parameters import Checked, Requirements, above, nonnegative, requirements_hold, scalar
from ...inputs.variables import as_variables, pick
from ...linear.maps import value_and_jacobian
from ...numerics.arrays import safe_sqrt
from ...numerics.flat import join, to_real
from ...numerics.trees import cast, flat_unless, replace, stop_gradient
from ...problem import Conic, Equality, Problem
from ...solution import Solution
from ...solver import solve_traced
from ...trace import snapshots
from ...trace.user_functions import UserFunctions, called
from . import losses
from .result import Fit
from .uncertainty import on_face

Model = Callable[[Any, Any], Any]


class Data(Checked):
    x: Any
    y: Any
    weights: Any  # shaped like `y`, as a pytree
    loss_scale: Any

    def requirements(self) -> Requirements:
        yield above("loss_scale", self.loss_scale, 0)
        yield scalar("loss_scale", self.loss_scale)
        for weights in jax.tree.leaves(self.weights):
            holds, message = nonnegative("weights", weights)
            yield holds | (weights != weights), message


class Statement(NamedTuple):
    """What the members of a batch share."""

    model: Model
    loss: str
    problem: Problem  # its `smooth` is the smooth part of the penalty
    scales_covariance: bool
    x_may_be_missing: bool


def probe(statement: Statement, data: Data, start: Any, *_: Any) -> Any:
    """A call of the model, and of each function of the constraints and the penalty."""
    x = cast(data.x, Layout(start).dtype)
    return called("The model", statement.model, start, x), snapshots.probe(statement.problem, start, x)


def fit_one(statement: Statement, data: Data, start: Any, warm: Any, options: Options) -> Fit:
    model = statement.model
    layout = Layout(start)
    given = statement.problem
    data = cast(data, layout.dtype)
    x, weights = _without_missing(statement, data, stop_gradient(start))
    is_known = jax.tree.map(lambda each: each > 0, weights)
    y = jax.tree.map(lambda known, each: jnp.where(known, each, 0), is_known, data.y)

    def flat(tree: Any) -> Array:
        pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(y), strict=True)
        return join([to_real(own.astype(jnp.result_type(own, like))) for own, like in pairs], layout.dtype)

    def residuals(parameters: Any, x: Any) -> Array:
        return flat(jax.tree.map(_weighted, as_variables(model(parameters, x)), y, weights))

    def cost(parameters: Any, x: Any) -> Array:
        total = jnp.sum(losses.shrunken(statement.loss, data.loss_scale, residuals(parameters, x)) ** 2)
        return total if given.smooth is None else total + given.smooth(parameters, x)

    counts = flat(jax.tree.map(lambda a, b: a * (1 + 1j) if jnp.iscomplexobj(b) else a, is_known, y)) > 0
    is_valid = requirements_hold(data) & jnp.any(counts)
    solution = solve_traced(replace(given, smooth=cost), start, warm, x, options, is_valid)

    # A failed member's NaN must not reach the derivative of what the members share.
    x, y, weights, scale = flat_unless(solution.success, (x, y, weights, data.loss_scale))
    functions = UserFunctions(layout, x, unfolds=False)
    point = layout.flatten(solution.x)
    misfits, jacobian = value_and_jacobian(functions.traced("The model", residuals).smooth, point)
    is_held = _held(given, layout, stop_gradient(point))
    found = on_face(jacobian, is_held, _normals(given, functions, solution, point))
    freedom = jnp.sum(counts) - found.rank
    covariance = found.inverse
    if statement.scales_covariance:
        covariance *= losses.variance(statement.loss, scale, misfits, counts, jnp.maximum(freedom, 1))
        covariance = jnp.where(freedom > 0, covariance, jnp.nan)
    covariance = jnp.where(solution.success, covariance, jnp.nan)
    is_finite = (found.is_determined & found.is_determined[:, None]) | ~solution.success
    covariance = jnp.where(
        is_finite, covariance, jnp.where(jnp.eye(point.size, dtype=bool), jnp.inf, jnp.nan)
    )
    predictions = as_variables(model(solution.x, x))
    is_curve = eqx.is_array(x) and x.ndim == 1 and all(each.shape == x.shape for each in jax.tree.leaves(y))
    return Fit(
        solution=solution,
        standard_errors=layout.arrays(safe_sqrt(jnp.abs(covariance.diagonal()))),
        covariance=covariance,
        is_determined=_flags(layout, found.is_determined),
        is_held=_flags(layout, is_held),
        predictions=predictions,
        residuals=jax.tree.map(
            lambda known, a, b: jnp.where(known, a - b, jnp.nan), is_known, y, predictions
        ),
        chi_square=jnp.sum(misfits**2),
        data_count=jnp.sum(counts, dtype=jnp.int32),
        degrees_of_freedom=freedom.astype(jnp.int32),
        start=eqx.filter(start, eqx.is_inexact_array),
        abscissa=data.x if is_curve else None,
        loss=statement.loss,
    )


def _weighted(prediction: Array, y: Array, weights: Array) -> Array:
    if prediction.shape != y.shape:
        raise ValueError(
            f"The model returns an array of shape {prediction.shape}, but y has shape {y.shape}."
        )
    if jnp.iscomplexobj(prediction) and not jnp.iscomplexobj(y):
        raise TypeError("The model returns complex values, but y is real.")
    return weights * (jnp.where(weights > 0, prediction, 0) - y)


def _without_missing(statement: Statement, data: Data, start: Any) -> tuple[Any, Any]:
    """x without NaN, and the weights, with zeros for the values that have a NaN in y, in them or in x."""
    weights = jax.tree.map(lambda w, y: jnp.where(jnp.isnan(y) | jnp.isnan(w), 0, w), data.weights, data.y)
    if not statement.x_may_be_missing:
        return data.x, weights

    def filled(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(jnp.isnan(leaf), jax.lax.stop_gradient(jnp.nanmean(leaf)), leaf)

    # Only the model knows which of its values an entry of x goes into.
    x = jax.tree.map(filled, data.x)
    raw, mended = (as_variables(statement.model(start, stop_gradient(each))) for each in (data.x, x))
    return x, jax.tree.map(
        lambda w, a, b: jnp.where(jnp.isnan(a) & ~jnp.isnan(b), 0, w), weights, raw, mended
    )


def _held(problem: Problem, layout: Layout, point: Array) -> Array:
    is_held = jnp.zeros(point.size, bool)
    if problem.domain is not None:
        part = layout.select(problem.domain.where)
        box: Any = cast(problem.domain, layout.dtype).fitted(
            pick(layout.unflatten(point), problem.domain.where)
        )
        own = part.take(point)
        is_held |= part.put(0 * point, ((own <= box.lower) | (own >= box.upper)).astype(point.dtype)) > 0
    for summand in () if problem.nonsmooth is None else problem.nonsmooth.summands():
        if summand.needs_prox and summand.function is None:
            is_held |= layout.select(summand.where).mask & (point == 0)
    return is_held


def _normals(problem: Problem, functions: UserFunctions, solution: Solution, point: Array) -> Array:
    """A row for each entry of a constraint, or for each cone constraint. An inactive one's is zero."""
    rows = [jnp.zeros((0, point.size), point.dtype)]
    for constraint, multipliers in zip(problem.constraints, solution.multipliers, strict=True):
        values = functions.traced("A constraint", constraint.function).smooth
        value, jacobian = value_and_jacobian(lambda p, values=values: _joined(values(p), p), point)  # type: ignore[misc]
        y = stop_gradient(_joined(multipliers, point))
        if isinstance(constraint, Conic):
            jacobian = (y @ jacobian)[None]
        elif not isinstance(constraint, Equality):
            # An interior solve may leave a trace of a multiplier on a slack row.
            reach = jnp.abs(jacobian) @ jnp.abs(point)
            jacobian = jnp.where(
                ((y > 0) & (-value <= solution.stats.tol**0.5 * reach))[:, None], jacobian, 0
            )
        rows.append(jacobian)
    return jnp.concatenate(rows)


def _joined(tree: Any, like: Array) -> Array:
    return join([*map(to_real, jax.tree.leaves(tree))], like.dtype)


def _flags(layout: Layout, flags: Array) -> Any:
    return jax.tree.map(lambda each: each != 0, layout.arrays(flags.astype(layout.dtype)))
