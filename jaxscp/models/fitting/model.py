"""What users call, and the checks on what they pass."""

from collections.abc import Callable
from functools import partial
from numbers import Number
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from ...domains import Box
from ...engine.options import Options
from ...inputs.foreign import as_args
from ...inputs.operators import precision_of
from ...inputs.parameters import as_data, as_parameter, require_broadcast
from ...inputs.variables import as_variables
from ...numerics.trees import is_traced, replace
from ...problem import Problem
from ...runtime.arguments import combine, separate, with_fixed_floats_if_need_be
from ...runtime.mapping import leaf_axes, map_leading_axes, map_members
from ...runtime.settings import own_settings
from ...solution import Solution, raise_on_failure
from ...solver import as_start
from ...terms import Expression
from .losses import LOSSES
from .result import Fit
from .statement import Data, Model, Statement, fit_one, probe


@own_settings()
def fit(
    model: Model,
    x: Any,
    y: Any,
    start: Any,
    *,
    weights: Any = 1.0,
    loss: str = "squares",
    loss_scale: Any = 1.0,
    bounds: Any = None,
    constraints: Any = (),
    penalty: Expression | Callable[[Any, Any], Any] | None = None,
    scale_covariance: bool = True,
    in_axes: tuple[Any, Any, Any] | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Fit:
    """Minimise the sum of the squares of weights × (model(parameters, x) − y), plus any penalty.

    Args:
        model: A function of the parameters and `x`, which returns an array or a pytree like `y`.
        x: Any pytree. Values whose `x` is NaN are left out.
        y: The data, real or complex, with NaN for a missing value. Axes before the model's make a batch.
        start: The first guess at the parameters, a pytree; or an earlier `Fit`.
        weights: One over each value's standard deviation, as in lmfit: a number, or a pytree like `y`.
        loss: "squares", or one of SciPy's robust losses: "soft_l1", "huber", "cauchy" and "arctan".
        loss_scale: The weighted residual beyond which a robust loss grows more slowly.
        bounds: A `Box`, or the pair of its ends. Equal ends fix a parameter.
        constraints: As in `Problem`. Their functions take the parameters and `x`.
        penalty: A term such as `L1(0.1)`, or a function of the parameters and `x`.
        scale_covariance: Estimate the noise from the residuals. Pass False if `weights` are absolute.
        in_axes: For a batch whose members have their own `x` or `start`: the batch axes of `x`, `y` and
            `start`, as in `jax.vmap`. Weights with as many axes as `y` share its batch axis.
        mesh: For a batch, as in `solve_batch`.
        progress: For a batch, as in `solve_batch`.
        **keywords: Those of `solve`. For a batch, `throw` is False unless given.
    """
    if not callable(model):
        raise TypeError(f"model must be a function of the parameters and x, got {model!r}.")
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}, got {loss!r}.")
    if in_axes is not None and not (isinstance(in_axes, tuple | list) and len(in_axes) == 3):
        raise ValueError(f"in_axes must give the axes of x, y and start, got {in_axes!r}.")
    options = Options.checked(**keywords)
    earlier = start.solution if isinstance(start, Fit) else start
    x = as_args(jax.tree.map(lambda a: _numbers("x", a) if _is_values(a) else a, x, is_leaf=_is_values))
    y = _as_values("y", y)
    start, warm = as_start(earlier)
    start = _at_precision(start, precision_of(*map(jax.typeof, jax.tree.leaves(y))))
    has_nan = any(eqx.is_inexact_array(a) and (is_traced(a) or np.isnan(a).any()) for a in jax.tree.leaves(x))
    statement = Statement(
        model, loss, _problem(bounds, constraints, penalty), bool(scale_covariance), has_nan
    )
    data = Data(x, y, _weights_like(y, weights), as_parameter(loss_scale))

    def run(statement: Statement, data: Data, start: Any, warm: Any) -> Fit:
        if in_axes is not None:
            arguments = statement, data, start, warm, options._replace(throw=bool(keywords.get("throw")))
            return map_members(fit_one, arguments, _axes(arguments, *in_axes), mesh, progress, probe)
        ranks = _ranks(
            statement, data, start, warm, earlier.status.ndim if isinstance(earlier, Solution) else 0
        )
        leaves = jax.tree.leaves((statement, data, start, warm))
        is_batch = any(
            rank is not None and rank < leaf.ndim for leaf, rank in zip(leaves, ranks, strict=True)
        )
        own = options._replace(throw=bool(keywords.get("throw", not is_batch)))
        ranks += [None] * len(jax.tree.leaves(own))
        return map_leading_axes(
            fit_one, (statement, data, start, warm, own), ranks, mesh, progress, probe=probe
        )

    result = with_fixed_floats_if_need_be(run, statement, data, start, warm)
    if keywords.get("throw", not result.status.ndim):
        raise_on_failure(result.solution)
    return result


def _is_values(node: Any) -> bool:
    """Whether `node` stands for one array in which values may be missing."""
    if isinstance(node, list):
        return bool(node) and all(
            item is None or isinstance(item, Number) or _is_values(item) for item in node
        )
    return isinstance(node, np.ma.MaskedArray)


def _numbers(name: str, values: Any) -> Any:
    return as_data(name, (values + 0.0).filled(np.nan) if isinstance(values, np.ma.MaskedArray) else values)


def _as_values(name: str, tree: Any) -> Any:
    return as_variables(jax.tree.map(lambda leaf: _numbers(name, leaf), tree, is_leaf=_is_values))


def _at_precision(start: Any, dtype: Any) -> Any:
    real = np.finfo(dtype).dtype

    def converted(leaf: Any) -> Any:
        wanted = np.result_type(real, np.complex64) if np.iscomplexobj(leaf) else real
        return leaf if leaf.dtype == wanted else leaf.astype(wanted)

    return jax.tree.map(lambda leaf: converted(leaf) if eqx.is_inexact_array(leaf) else leaf, start)


def _require_structure(subject: str, tree: Any, y: Any) -> None:
    found: Any = jax.tree.structure(tree)
    if found != jax.tree.structure(y):
        raise ValueError(f"{subject} the structure {found}, but y has {jax.tree.structure(y)}.")


def _weights_like(y: Any, weights: Any) -> Any:
    weights = _as_values("weights", 1.0 if weights is None else weights)
    weights = jax.tree.map(lambda _: weights, y) if eqx.is_array(weights) else weights
    _require_structure("weights has", weights, y)
    jax.tree.map(lambda own, values: require_broadcast("weights", own, values.shape), weights, y)
    return weights


def _problem(bounds: Any, constraints: Any, penalty: Any) -> Problem:
    if isinstance(bounds, tuple | list) and len(bounds) == 2:
        bounds = Box(*bounds)
    if bounds is not None and not isinstance(bounds, Box):
        raise TypeError(
            f"bounds must be a Box or a pair (lower, upper), got {bounds!r}. State others as constraints."
        )
    is_term = isinstance(penalty, Expression)
    return Problem(None if is_term else penalty, penalty if is_term else None, constraints, bounds)


def _axes(arguments: Any, x_axis: Any, y_axis: Any, start_axis: Any) -> Any:
    data = arguments[1]
    structure: Any = jax.tree.structure(data.y)
    y_axes = leaf_axes(data.y, y_axis)
    triples = zip(y_axes, jax.tree.leaves(data.weights), jax.tree.leaves(data.y), strict=True)
    weight_axes = [
        axis if own.ndim == y.ndim and own.shape[axis or 0] > 1 else None for axis, own, y in triples
    ]
    axes = replace(data, x=x_axis, y=y_axis, weights=structure.unflatten(weight_axes), loss_scale=None)
    return leaf_axes(arguments, (None, axes, start_axis, None if start_axis is None else 0, None))


@partial(jax.jit, static_argnums=1)
def _predictions(arrays: list[Any], rest: Any) -> Any:
    """Only their shapes are asked for, and `jit` remembers those."""
    model, start, x, batch_rank = combine(arrays, rest)
    member = jax.tree.map(lambda a: a[(0,) * batch_rank] if eqx.is_array(a) else a, start)
    return as_variables(model(member, x))


def _ranks(statement: Statement, data: Data, start: Any, warm: Any, batch_rank: int) -> list[int | None]:
    """How many axes each leaf has in one member. `batch_rank` counts those of a start that is a batch."""
    predictions = _predictions.eval_shape(*separate((statement.model, start, data.x, batch_rank)))
    _require_structure("The model returns", predictions, data.y)
    ranks = [each.ndim for each in jax.tree.leaves(predictions)]
    for own, y in zip(jax.tree.leaves(predictions), jax.tree.leaves(data.y), strict=True):
        if y.shape[max(y.ndim - own.ndim, 0) :] != own.shape:
            raise ValueError(
                f"The model returns an array of shape {own.shape}, but y has shape {y.shape}: "
                "y must end in the model's shape, with any batch axes first."
            )
    of_weights = [min(own.ndim, rank) for own, rank in zip(jax.tree.leaves(data.weights), ranks, strict=True)]
    of_start = [a.ndim - batch_rank if eqx.is_array(a) else None for a in jax.tree.leaves((start, warm))]
    return [*[None] * len(jax.tree.leaves((statement, data.x))), *ranks, *of_weights, None, *of_start]
