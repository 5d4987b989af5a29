"""The scale of the values, and a start that has found the rank."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import norm, positive_or
from ...numerics.probes import probes
from ...numerics.trees import cast, is_traced, replace, stop_gradient
from ...runtime.compilation import compiled
from ...runtime.progress import repeated
from .alternating import Factors, Observations, balanced
from .samples import Samples

# Values are rescaled to the median magnitude of the paper's test matrices, which its loss is tuned to.
_TYPICAL = 2.1
# The start is handed to the solve after this many rounds, even if its rank has not come to rest.
_MAX_START_ROUNDS = 80
# Values are noisy if the paper's model leaves more than this share of their spread. Ratings leave twice that.
_UNEXPLAINED = 1 / 3


def _clipped(values: Array) -> Array:
    """Heavy tails would otherwise decide both λ and the start."""
    return jnp.clip(values, -8 * _TYPICAL, 8 * _TYPICAL)


def rescaled(samples: Samples, values: Array, penalty: Array) -> tuple[Observations, Array]:
    """The observations, and the unit of their values."""
    fixed = stop_gradient(values)
    # NumPy sorts several times faster than XLA, and has nothing to compile.
    xp: Any = jnp if is_traced(fixed) else np
    sizes = xp.abs(xp.asarray(fixed))
    # Zeros are left out, since a matrix that is mostly zero still has a scale.
    rank = xp.minimum((xp.sum(sizes == 0) + sizes.size) // 2, sizes.size - 1)
    return _in_units_of(xp.argmax(sizes == xp.sort(sizes)[rank]), samples, values, penalty)


@compiled
def _in_units_of(middle: Any, samples: Samples, values: Array, penalty: Array) -> tuple[Observations, Array]:
    unit = positive_or(jnp.abs(values[middle]), _TYPICAL) / _TYPICAL
    scaled = values / unit
    return Observations(samples, scaled, (penalty * norm(_clipped(scaled))).astype(values.dtype)), unit


class _Start(NamedTuple):
    factors: Factors
    y: Array
    boost: Array  # the factor by which the penalty has been raised
    rank: Array
    resting: Array  # rounds since the rank changed or the weakest column shrank
    rounds: Array
    done: Array


def narrowed_start(observations: Observations, width: int, most_rank: Any, progress: bool) -> _Start:
    """Sweeps from the truncated SVD that drop dead columns, until the rank rests.

    A compiled program cannot change its shapes, so under `jit` the dead columns stay, as zeros.
    """
    # A start needs few digits, and single precision halves its cost.
    dtype = observations.values.dtype
    observations = cast(observations, jnp.float32)
    y = jnp.zeros_like(observations.values)
    rounds = jnp.int32(0)
    factors = _truncated_svd(observations, width)
    start = _Start(factors, y, jnp.ones((), y.dtype), rounds + width, rounds, rounds, jnp.array(False))

    def one_round(start: _Start) -> _Start:
        start = _round(observations, start, most_rank)
        if is_traced(start):
            return start
        # Few widths mean few programs to compile.
        narrower = max(8, 1 << (int(start.rank) - 1).bit_length())
        return start._replace(factors=(start.factors[0][:narrower], start.factors[1][:narrower]))

    return cast(repeated(one_round, start, progress, "rounds"), dtype)


def is_low_rank(observations: Observations, start: _Start) -> bool:
    """Whether the start fits most entries far better than their median does.

    Entries that any fit of this rank would match, or that the commonest value would, do not count.
    """
    values = np.asarray(observations.values)
    residuals = np.abs(_residuals(observations, start.factors))
    commonest = np.unique(values, return_counts=True)[1].max() / values.size
    free = int(start.rank) * sum(observations.samples.shape) / values.size
    share = (1 + min(commonest + free, 1)) / 2
    spread = np.quantile(np.abs(values - np.median(values)), share) or _TYPICAL
    return bool(np.quantile(residuals, share) <= _UNEXPLAINED * spread)


_residuals = compiled(Observations.residuals)


@compiled
def _truncated_svd(observations: Observations, width: int) -> Factors:
    """By subspace iteration, with each entry weighted up by how rarely its row and column are seen."""
    samples = observations.samples
    ones = jnp.ones_like(observations.values)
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
    return _Start(factors, y, boost, rank, jnp.where(overfits, 0, resting), start.rounds + 1, done)
