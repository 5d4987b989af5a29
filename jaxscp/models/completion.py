"""Robust matrix completion: model (2) of the iLPA paper."""

import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compilation import compiled, owned
from ..errors import raise_on_failure
from ..numerics.arrays import flat_unless, is_traced, join, norm, positive_or, probes, replace, stop_gradient
from ..parameters import as_parameter
from ..problem import Problem
from ..solution import WarmStart
from ..solver import Options, solve_traced
from ..terms import GroupL2
from .alternating import Alternating, Factors, Observations, balanced, robust_loss
from .fitted import Fitted
from .numbering import Numbering
from .operators import precision_of
from .samples import Samples
from .triplets import as_indices, as_triplets

# Values are rescaled to the median magnitude of the paper's test matrices, which its loss is tuned to.
_TYPICAL = 2.1
_DEFAULT_TOL = 3e-2
_WIDEST = 100
_MAX_START_ROUNDS = 80
_DEFAULT_PENALTY = 0.06


class Completion(Fitted):
    """The matrix `U @ V.T`. `solution` is in the rescaled units of the solve."""

    U: Array
    V: Array
    rank: Any
    """The number of nonzero columns of `U` and `V`. Outside `jit` they have no others."""
    penalty: Any
    """The penalty used, which is the chosen one if there were several."""

    @property
    def empty_rows(self) -> Array:
        """The rows with no observed entry. Each is predicted as the mean of the other rows."""
        return self._without_data(0)

    @property
    def empty_cols(self) -> Array:
        """The columns with no observed entry. Each is predicted as the mean of the other columns."""
        return self._without_data(1)

    def _without_data(self, side: int) -> Array:
        # Stored results fix the number of leaves, so this is read from one that they have: `_placed`
        # gives no lean to the variables that took no part in the solve.
        left, right = self.solution.x
        lean = jnp.split(self.solution._warm_start.lean, [left.size])[side]
        return jnp.flatnonzero(~lean.reshape((left, right)[side].shape).any(axis=0))

    def predict(self, rows: Any, cols: Any) -> Array:
        """The entries at these indices, which broadcast. Under `jit`, one out of range gives NaN."""
        picked = [
            jnp.where((indices < 0)[..., None], jnp.nan, factor.at[indices].get(mode="fill"))
            for factor, indices in (
                (self.U, as_indices("rows", rows, len(self.U))),
                (self.V, as_indices("cols", cols, len(self.V))),
            )
        ]
        return jnp.sum(picked[0] * picked[1], axis=-1)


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
    completion = _placed(_fit(samples, values, penalty, width, options), numbering)
    if options.throw:
        raise_on_failure(completion.solution)
    return completion


@compiled
def _placed(fit: Completion, numbering: Numbering) -> Completion:
    """`fit` in the caller's numbering. A row or column without data gets the mean of the others' factors."""
    solution, warm, history = fit.solution, fit.solution._warm_start, fit.solution.history
    U, V = (
        jnp.where(seen[:, None], factor.T, jnp.sum(factor, axis=1) / jnp.sum(seen))
        for factor, seen in zip(numbering.restored((fit.U.T, fit.V.T)), numbering.has_data, strict=True)
    )
    parts = zip(jnp.split(warm.lean, [solution.x[0].size]), solution.x, strict=True)
    leans = numbering.restored(tuple(lean.reshape(like.shape) for lean, like in parts))
    if history is not None and history.x is not None:
        history = replace(history, x=numbering.restored(history.x))
    warm = warm._replace(lean=join(list(leans), warm.lean.dtype))
    solution = replace(solution, x=numbering.restored(solution.x), history=history, _warm_start=warm)
    return replace(fit, solution=solution, U=U, V=V)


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
    observations, unit = _rescaled(samples, values, penalty)
    start = _narrowed_start(stop_gradient(observations), width, most_rank)
    observations = replace(observations, weight=start.boost * observations.weight)
    completion = _solved(observations, start.factors, start.y, unit, start.boost * penalty, options)
    if is_traced(completion.rank):
        return completion
    alive = np.flatnonzero(np.asarray(stop_gradient(completion.U)).any(axis=0))
    return replace(completion, U=completion.U[:, alive], V=completion.V[:, alive], rank=alive.size)


def _clipped(values: Array) -> Array:
    """Heavy tails would otherwise decide both λ and the start."""
    return jnp.clip(values, -8 * _TYPICAL, 8 * _TYPICAL)


@compiled
def _rescaled(samples: Samples, values: Array, penalty: Array) -> tuple[Observations, Array]:
    sizes = jnp.abs(values)
    # Zeros are left out, since a matrix that is mostly zero still has a scale.
    middle = jnp.argsort(stop_gradient(sizes))[
        jnp.minimum((jnp.sum(sizes == 0) + sizes.size) // 2, sizes.size - 1)
    ]
    unit = positive_or(sizes[middle], _TYPICAL) / _TYPICAL
    return Observations(
        samples, values / unit, (penalty * norm(_clipped(values / unit))).astype(values.dtype)
    ), unit


class _Start(NamedTuple):
    factors: Factors
    y: Array
    boost: Array  # the factor by which the penalty has been raised
    rank: Array
    resting: Array  # rounds since the rank changed or the weakest column shrank
    rounds: Array
    done: Array


def _narrowed_start(observations: Observations, width: int, most_rank: Any) -> _Start:
    """Sweeps from the truncated SVD that drop dead columns, until the rank rests.

    A compiled program cannot change its shapes, so under `jit` the dead columns stay, as zeros.
    """
    y, rounds = jnp.zeros_like(observations.values), jnp.int32(0)
    start = _Start(
        _truncated_svd(observations, width),
        y,
        jnp.ones((), y.dtype),
        rounds + width,
        rounds,
        rounds,
        jnp.array(False),
    )
    if is_traced(start):
        return jax.lax.while_loop(lambda s: ~s.done, lambda s: _round(observations, s, most_rank), start)
    while not start.done:
        start = _round(observations, start, most_rank)
        # Few widths mean few programs to compile.
        narrower = max(8, 1 << (int(start.rank) - 1).bit_length())
        if narrower < len(start.factors[0]):
            start = start._replace(factors=(start.factors[0][:narrower], start.factors[1][:narrower]))
    return start


@compiled
def _truncated_svd(observations: Observations, width: int) -> Factors:
    """By subspace iteration, with each entry weighted up by how rarely its row and column are seen."""
    samples, ones = observations.samples, jnp.ones_like(observations.values)
    counts = samples.row_sums(ones)[samples.rows] * samples.transposed.row_sums(ones)[samples.cols]
    values = _clipped(observations.values) * ones.size / counts

    def iterate(_: Any, factors: Factors) -> Factors:
        left = jnp.linalg.qr(samples.against(values, factors[1]).T)[0].T
        return left, samples.transposed.against(values, left)

    # Drawn a row of the matrix at a time, so that the start does not depend on how many rows are empty.
    start = probes(samples.shape[0], width, ones.dtype).T, probes(samples.shape[1], width, ones.dtype).T
    left, right = balanced(jax.lax.fori_loop(0, 3, iterate, start))
    # The weighting also inflates the noise, and a least-squares factor takes that back.
    fitted = samples.entries(left, right)
    factor = jnp.sqrt(
        jnp.abs(jnp.vdot(fitted, _clipped(observations.values))) / positive_or(jnp.vdot(fitted, fitted), 1)
    )
    return factor * left, factor * right


@compiled
def _round(observations: Observations, start: _Start, most_rank: Array) -> _Start:
    # Far from the answer, a loss that ignores large residuals would also ignore rows that are wrong.
    is_early = start.rounds < 1
    values = jnp.where(is_early, _clipped(observations.values), observations.values)
    boosted = replace(observations, values=values, weight=start.boost * observations.weight)
    factors, y = boosted.sweeps(start.factors, start.y, jnp.ones_like(start.boost), is_convex=is_early)
    rank = jnp.sum(jnp.any(factors[0] != 0, axis=1), dtype=jnp.int32)
    weakest = [jnp.sum(left[rank - 1] ** 2) for left in (start.factors[0], factors[0])]
    resting = jnp.where((rank == start.rank) & (weakest[1] >= 0.9 * weakest[0]), start.resting + 1, 0)
    # A rank that is too high gets longer to fall by itself before the penalty is raised.
    rests = resting >= jnp.where(rank > most_rank, 6, 2)
    overfits = rests & (rank > most_rank)
    done = (rests & ~overfits) | (start.rounds >= _MAX_START_ROUNDS)
    # Dead columns stay dead. If the rest fit most entries closely, a raised penalty would only bias them.
    is_exact = jnp.mean(jnp.abs(boosted.residuals(factors)) < 0.1 * _TYPICAL) > 0.5
    boost = jnp.where(done & is_exact, 1, jnp.where(overfits, 2, 1) * start.boost)
    return _Start(
        factors,
        y,
        boost,
        rank,
        jnp.where(overfits, 0, resting),
        start.rounds + 1,
        done,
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
    solution = solve_traced(
        problem, factors, warm, observations, options, jnp.all(observations.samples.in_range)
    )
    left, right = (jnp.sqrt(flat_unless(solution.success, unit)) * factor.T for factor in solution.x)
    return Completion(solution, left, right, jnp.sum(jnp.any(left != 0, axis=0)), penalty)
