"""What users call, and the choice of the penalty."""

import math
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.options import Options
from ...inputs.operators import precision_of
from ...inputs.parameters import as_parameter
from ...numerics.trees import flat_unless, is_traced, replace, stop_gradient
from ...problem import Problem
from ...runtime.compilation import compiled, owned
from ...solution import WarmStart, raise_on_failure
from ...solver import solve_traced
from ...terms import GroupL2
from .alternating import Alternating, Factors, Observations, robust_loss
from .numbering import Numbering
from .result import Completion, placed
from .samples import Samples
from .start import narrowed_start, rescaled
from .triplets import as_triplets

_DEFAULT_TOL = 3e-2
_WIDEST = 100
_DEFAULT_PENALTY = 0.06


def complete_matrix(
    rows: Any,
    cols: Any = None,
    values: Any = None,
    shape: Any = None,
    *,
    penalty: Any = None,
    max_rank: int | None = None,
    **keywords: Any,
) -> Completion:
    """Fit U Vᵀ to some entries of a matrix, of which some are outliers, and find its rank.

    It minimises Σ SCAD((UVᵀ)ᵢⱼ − value) + λ Σ(‖Uₖ‖ + ‖Vₖ‖) over the columns k, from a truncated SVD.

    Args:
        rows: The entries' rows, from 0; repeats are allowed. Or, alone, a SciPy or JAX sparse
            matrix whose stored entries are the observed ones, or an array with NaN for the others.
        cols: The entries' columns.
        values: The entries' values.
        shape: The matrix's shape.
        penalty: λ over the norm of the values; larger gives a lower rank. Given several, the one
            that best predicts a tenth of the entries, held out, is used. The default is the paper's
            0.06, doubled while the factors have more entries than half the observations.
        max_rank: The factors' width at the start. By default it is the least of 100, half the
            smaller side, and the number of entries for each row and column.
        **keywords: Those of `solve`. `tol` is 0.03 by default; `method=ILPA()` is the paper's.
    """
    rows, cols, values, shape = as_triplets(rows, cols, values, shape)
    options = Options.checked(
        **(keywords | {"tol": _DEFAULT_TOL if keywords.get("tol") is None else keywords["tol"]})
    )
    if penalty is not None:
        penalty = as_parameter(penalty)
        if (
            penalty.ndim > 1
            or not penalty.size
            or not (is_traced(penalty) or np.all(np.asarray(penalty) > 0))
        ):
            raise ValueError(f"penalty must be a positive number or a list of them, got {penalty}.")
    if max_rank is not None and operator.index(max_rank) < 1:
        raise ValueError(f"max_rank must be at least 1, got {max_rank}.")
    numbering = Numbering.of(rows, cols, values, shape)
    samples = numbering.samples
    values = jnp.asarray(owned(values), precision_of(values))[numbering.order]
    if max_rank is None:
        # Traced indices hide how many rows and columns have data; this many is the fewest possible.
        sides = 2 * math.isqrt(values.size) if is_traced(samples) else sum(samples.shape)
        max_rank = max(1, min(_WIDEST, min(samples.shape) // 2, -(-values.size // sides)))
    width = min(max_rank, *samples.shape)
    if penalty is not None and penalty.ndim:
        penalty = _best_on_held_out(samples, values, penalty, width, options)
    completion = placed(_fit(samples, values, penalty, width, options), numbering)
    if options.throw:
        raise_on_failure(completion.solution)
    return completion


def _best_on_held_out(samples: Samples, values: Array, penalties: Any, width: int, options: Options) -> Array:
    if values.size < 10:
        raise ValueError(f"Choosing a penalty needs at least 10 entries, got {values.size}.")
    held, kept = np.split(np.random.default_rng(0).permutation(values.size), [values.size // 10])
    training, values = Samples(samples.rows[kept], samples.cols[kept], samples.shape), stop_gradient(values)
    rough = Options(tol=options.tol, max_steps=np.int32(20), throw=False)
    errors = []
    for penalty in stop_gradient(penalties):
        fit = _fit(training, values[kept], penalty, width, rough)
        errors.append(jnp.mean(jnp.abs(fit.predict(samples.rows[held], samples.cols[held]) - values[held])))
    return jnp.asarray(penalties)[jnp.argmin(jnp.stack(errors))]


def _fit(samples: Samples, values: Array, penalty: Any, width: int, options: Options) -> Completion:
    # Factors with more entries than half the observations fit noise, so the default penalty rises.
    most_rank = samples.widest(0.5, _WIDEST - 1) if penalty is None else np.int32(width)
    penalty = _DEFAULT_PENALTY if penalty is None else penalty
    observations, unit = rescaled(samples, values, penalty)
    start = narrowed_start(stop_gradient(observations), width, most_rank)
    observations = replace(observations, weight=start.boost * observations.weight)
    completion = _solved(observations, start.factors, start.y, unit, start.boost * penalty, options)
    if is_traced(completion.rank):
        return completion
    alive = np.flatnonzero(np.asarray(stop_gradient(completion.U)).any(axis=0))
    return replace(completion, U=completion.U[:, alive], V=completion.V[:, alive], rank=alive.size)


def _residuals(factors: Factors, observations: Observations) -> Array:
    return observations.residuals(factors)


@compiled
def _solved(
    observations: Observations, factors: Factors, y: Array, unit: Array, penalty: Array, options: Options
) -> Completion:
    columns = replace(GroupL2(), weight=observations.weight)
    problem = Problem(nonsmooth=robust_loss().of(_residuals) + columns.on(0) + columns.on(1))
    warm = WarmStart.blank(sum(factor.size for factor in factors), y.size, y.dtype)._replace(y=y)
    if options.method is None:
        options = options._replace(method=Alternating(observations))
    solution = solve_traced(
        problem, factors, warm, observations, options, jnp.all(observations.samples.in_range)
    )
    left, right = (jnp.sqrt(flat_unless(solution.success, unit)) * factor.T for factor in solution.x)
    return Completion(solution, left, right, jnp.sum(jnp.any(left != 0, axis=0)), penalty)
