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
from ...methods import ILPA
from ...numerics.arrays import norm, positive_or
from ...numerics.trees import flat_unless, is_traced, replace, stop_gradient
from ...problem import Problem
from ...runtime.arguments import owned
from ...runtime.compilation import compiled
from ...runtime.settings import own_settings
from ...solution import WarmStart, raise_on_failure
from ...solver import solve_traced
from ...terms import GroupL2
from .alternating import Alternating, Factors, Observations, robust_loss
from .calibration import best_ridge, calibrated
from .labels import Labels
from .numbering import Numbering
from .ratings import Ratings, Reweighted
from .result import Completion, LabelledCompletion, placed
from .samples import Samples
from .start import is_low_rank, narrowed_start, rescaled
from .triplets import as_triplets, table_columns

# The defaults that `complete_matrix` documents: `tol`, the widths of the two models, and the paper's penalty.
_DEFAULT_TOL = 3e-2
_WIDEST = 100
_NOISY_WIDTH = 20
_DEFAULT_PENALTY = 0.06


@own_settings()
def complete_matrix(
    rows: Any,
    cols: Any = None,
    values: Any = None,
    shape: Any = None,
    *,
    penalty: Any = None,
    max_rank: int | None = None,
    noisy: bool | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Completion:
    """Fit U Vᵀ to some entries of a matrix, of which some are outliers, and find its rank.

    For a matrix of low rank it minimises Σ SCAD((UVᵀ)ᵢⱼ − value) + λ Σ(‖Uₖ‖ + ‖Vₖ‖) over the columns k.
    For noisy values, such as ratings, it minimises a Huber loss plus ridges on the factors and on an
    offset for each row and column.

    Args:
        rows: The entries' rows; repeats are allowed. Or, alone, a pandas table of rows, columns and
            values; a SciPy or JAX sparse matrix whose stored entries are the observed ones; or an
            array with NaN for the others.
        cols: The entries' columns.
        values: The entries' values.
        shape: The matrix's shape, if `rows` and `cols` are positions from 0. Without it they are
            IDs, numbers or strings, and the result predicts by those.
        penalty: λ over the norm of the values; larger gives a lower rank. Given several, the one
            that best predicts a tenth of the entries, held out, is used. For low rank the default is
            the paper's 0.06, doubled while the factors have more entries than half the observations.
            For noisy values it is searched for on the held-out entries.
        max_rank: The factors' width at the start, without the offsets. For low rank the default is
            the least of 100, half the smaller side, and the number of entries for each row and
            column. For noisy values it is 20.
        noisy: Which model to fit. By default the second is fitted if the first explains little,
            unless a `penalty` or a `method` is given or the data are traced.
        progress: Count the rounds before the solve on a progress bar. `verbose` shows the solve.
        **keywords: Those of `solve`. `tol` is 0.03 by default; `method=ILPA()` is the paper's.
    """
    if cols is None and values is None:
        rows, cols, values = table_columns(rows) or (rows, None, None)
    labels = None
    if shape is None and cols is not None and values is not None:
        labels = Labels("rows", rows), Labels("cols", cols)
        rows = labels[0].positions("rows", rows)
        cols = labels[1].positions("cols", cols)
        shape = labels[0].ids.size, labels[1].ids.size
    rows, cols, values, shape = as_triplets(rows, cols, values, shape)
    if keywords.get("tol") is None:
        keywords["tol"] = _DEFAULT_TOL
    options = Options.checked(**keywords)
    if penalty is not None:
        penalty = as_parameter(penalty)
        is_positive = is_traced(penalty) or np.all(np.asarray(penalty) > 0)
        if penalty.ndim > 1 or not penalty.size or not is_positive:
            raise ValueError(f"penalty must be a positive number or a list of them, got {penalty}.")
    if max_rank is not None and operator.index(max_rank) < 1:
        raise ValueError(f"max_rank must be at least 1, got {max_rank}.")
    numbering = Numbering.of(rows, cols, values, shape)
    samples = numbering.samples
    values = jnp.asarray(owned(values), precision_of(values))[numbering.order]
    if penalty is not None and penalty.size > 1 and values.size < 10:
        raise ValueError(f"Choosing a penalty needs at least 10 entries, got {values.size}.")
    fit = None
    if not noisy:
        is_chosen = noisy is not None or penalty is not None or options.method is not None
        may_decline = not is_chosen and not is_traced((samples, values)) and values.size >= 10
        width = min(max_rank or _default_width(samples), *samples.shape)
        if penalty is not None and penalty.size > 1:
            penalty = _best_on_held_out(samples, values, penalty, width, options)
        elif penalty is not None and penalty.ndim:
            penalty = penalty[0]
        fit = _fit(samples, values, penalty, width, options, progress, may_decline)
    if fit is None:
        width = min(max_rank or _NOISY_WIDTH, *samples.shape)
        fit = _fit_noisy(samples, values, penalty, width, options, progress)
    completion = placed(fit, numbering)
    if options.throw:
        raise_on_failure(completion.solution)
    return completion if labels is None else LabelledCompletion(**vars(completion), labels=labels)


def _default_width(samples: Samples) -> int:
    # Traced indices hide how many rows and columns have data; this many is the fewest possible.
    sides = 2 * math.isqrt(samples.rows.size) if is_traced(samples) else sum(samples.shape)
    return max(1, min(_WIDEST, min(samples.shape) // 2, -(-samples.rows.size // sides)))


def _best_on_held_out(samples: Samples, values: Array, penalties: Any, width: int, options: Options) -> Array:
    held, kept = np.split(np.random.default_rng(0).permutation(values.size), [values.size // 10])
    training = Samples(samples.rows[kept], samples.cols[kept], samples.shape)
    values = stop_gradient(values)
    rough = Options(tol=options.tol, max_steps=np.int32(20), throw=False)
    errors = []
    for penalty in stop_gradient(penalties):
        fit = _fit(training, values[kept], penalty, width, rough)
        assert fit is not None
        errors.append(jnp.mean(jnp.abs(fit.predict(samples.rows[held], samples.cols[held]) - values[held])))
    return jnp.asarray(penalties)[jnp.argmin(jnp.stack(errors))]


def _fit(
    samples: Samples,
    values: Array,
    penalty: Any,
    width: int,
    options: Options,
    progress: bool = False,
    may_decline: bool = False,
) -> Completion | None:
    """The paper's model, or None if it may be declined and does not suit the values."""
    # Factors with more entries than half the observations fit noise, so the default penalty rises.
    most_rank = samples.widest(0.5, _WIDEST - 1) if penalty is None else np.int32(width)
    penalty = _DEFAULT_PENALTY if penalty is None else penalty
    observations, unit = rescaled(samples, values, penalty)
    start = narrowed_start(stop_gradient(observations), width, most_rank, progress)
    if may_decline and not is_low_rank(observations, start):
        return None
    observations = replace(observations, weight=start.boost * observations.weight)
    return _trimmed(_solved(observations, start.factors, start.y, unit, start.boost * penalty, options))


def _fit_noisy(
    samples: Samples, values: Array, penalty: Any, width: int, options: Options, progress: bool
) -> Completion:
    """What is chosen from the data is held fixed in a derivative."""
    ratings, offsets, centre, noise = calibrated(samples, stop_gradient(values))
    ratings = replace(ratings, values=(values - centre) / noise)
    size = positive_or(norm(stop_gradient(ratings.values)), 1)
    ridges = None if penalty is None else penalty * size
    offsets = offsets[0] / noise, offsets[1] / noise
    factors, ridge = best_ridge(stop_gradient(ratings), offsets, width, stop_gradient(ridges), progress)
    ratings = replace(ratings, ridge=ridge if ridges is None or ridges.ndim else ridges.astype(ridge.dtype))
    return _trimmed(_solved_noisy(ratings, factors, centre, noise, ratings.ridge / size, options))


def _trimmed(completion: Completion) -> Completion:
    if is_traced(completion.rank):
        return completion
    alive = np.flatnonzero(np.asarray(stop_gradient(completion.U)).any(axis=0))
    return replace(completion, U=completion.U[:, alive], V=completion.V[:, alive], rank=alive.size)


def _suited(method: ILPA, samples: Samples) -> ILPA:
    """The start leaves residuals of a tenth or less, and a metric that allows more makes hard subproblems."""
    gamma = 5.0 * samples.rows.size / max(samples.shape)
    return ILPA(
        gamma if method.gamma is None else method.gamma, 10.0 if method.alpha is None else method.alpha
    )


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
    elif isinstance(options.method, ILPA):
        options = options._replace(method=_suited(options.method, observations.samples))
    solution = solve_traced(
        problem, factors, warm, observations, options, jnp.all(observations.samples.in_range)
    )
    left, right = (jnp.sqrt(flat_unless(solution.success, unit)) * factor.T for factor in solution.x)
    return Completion(solution, left, right, jnp.sum(jnp.any(left != 0, axis=0)), penalty)


def _noisy_objective(factors: Factors, ratings: Ratings) -> Array:
    return ratings.objective(ratings.rescaled(factors, -1))


@compiled
def _solved_noisy(
    ratings: Ratings, factors: Factors, centre: Array, noise: Array, penalty: Array, options: Options
) -> Completion:
    if options.method is None:
        options = options._replace(method=Reweighted(ratings))
    is_valid = jnp.all(ratings.samples.in_range)
    solution = solve_traced(
        Problem(_noisy_objective), ratings.rescaled(factors, 1), None, ratings, options, is_valid
    )
    left, right = ratings.rescaled(solution.x, -1)
    noise = flat_unless(solution.success, noise)
    U = jnp.column_stack([noise * left[0], jnp.ones_like(left[0]), jnp.sqrt(noise) * left[1:].T])
    V = jnp.column_stack([jnp.ones_like(right[0]), centre + noise * right[0], jnp.sqrt(noise) * right[1:].T])
    return Completion(solution, U, V, jnp.sum(jnp.any(U != 0, axis=0)), penalty)
