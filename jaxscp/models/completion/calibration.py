"""The centre, the noise and the ridges of the model for noisy values, all from the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...numerics.arrays import norm, positive_or
from ...numerics.probes import probes
from ...numerics.trees import replace, select
from ...runtime.compilation import compiled
from ...runtime.progress import repeated
from .alternating import Factors
from .ratings import Ratings, huber, huber_weights
from .samples import Samples

# The ridge falls by this factor while that helps on the held-out entries, and at most this many times.
_FALL = 0.8
_MOST_FALLS = 40
# The rounds of expectation-maximisation that fit the offsets alone.
_OFFSET_ROUNDS = 20
# The mean of |noise|, clipped at three times itself, over the standard deviation of normal noise.
_CLIPPED_MEAN = 0.79


class Calibration(NamedTuple):
    ratings: Ratings
    offsets: tuple[Array, Array]
    centre: Array
    noise: Array


@compiled
def calibrated(samples: Samples, values: Array) -> Calibration:
    """Fit the offsets alone by expectation-maximisation, which also tells their variance and the noise's."""

    def one_round(_: Any, fit: Calibration) -> Calibration:
        offsets = list(fit.offsets)
        ridges = fit.ratings.offset_ridges
        residuals = values - fit.centre - offsets[0][samples.rows] - offsets[1][samples.cols]
        sizes = jnp.minimum(jnp.abs(residuals), 3 * _CLIPPED_MEAN * fit.noise)
        noise = jnp.maximum(jnp.mean(sizes) / _CLIPPED_MEAN, 1e-3 * spread)
        weights = huber_weights(residuals / noise)
        for side, each in enumerate((samples, samples.transposed)):
            counts = each.row_sums(weights)
            new = (each.row_sums(weights * residuals) + counts * offsets[side]) / (counts + ridges[side])
            residuals -= (new - offsets[side])[each.rows]
            # One wild offset must not loosen the ridge, which would let it grow wilder.
            variances = jnp.minimum((new / noise) ** 2, 9 / ridges[side]) + 1 / (counts + ridges[side])
            ridges = ridges.at[side].set(1 / jnp.mean(variances, where=counts > 0))
            offsets[side] = new
        shifts = [jnp.sum(each) / jnp.maximum(jnp.count_nonzero(each), 1) for each in offsets]
        centre = fit.centre + sum(shifts) + jnp.sum(weights * residuals) / jnp.sum(weights)
        left, right = (
            jnp.where(each != 0, each - shift, 0) for each, shift in zip(offsets, shifts, strict=True)
        )
        return Calibration(replace(fit.ratings, offset_ridges=ridges), (left, right), centre, noise)

    centre = jnp.median(values)
    spread = positive_or(jnp.median(jnp.abs(values - centre)), positive_or(jnp.std(values), 1))
    ratings = Ratings(samples, values, jnp.ones(values.size, bool), 0 * centre, jnp.ones(2, values.dtype))
    zeros = jnp.zeros(samples.shape[0], values.dtype), jnp.zeros(samples.shape[1], values.dtype)
    return jax.lax.fori_loop(0, _OFFSET_ROUNDS, one_round, Calibration(ratings, zeros, centre, spread))


class _Path(NamedTuple):
    factors: Factors
    best: Factors
    ridges: Array
    errors: Array  # on the held-out entries, for each ridge; infinite until it is tried
    tried: Array
    done: Array


def best_ridge(
    ratings: Ratings, offsets: Factors, width: int, ridges: Any, progress: bool
) -> tuple[Factors, Array]:
    """A start, and the ridge that best predicts a tenth of the entries.

    Without `ridges` to choose from, they fall from one at which every factor would vanish.
    """
    count = ratings.values.size
    is_searched = ridges is None
    held = count // 10 if is_searched or ridges.size > 1 else 0
    training = replace(ratings, is_fitted=jnp.asarray(np.random.default_rng(0).permutation(count) >= held))
    path = _first(training, offsets, width, ridges)
    path = repeated(lambda path: _lowered(training, path, is_searched), path, progress, "penalties")
    # The best ridge grows as the root of the number of entries.
    ridge = (
        _vertex(path) * (1 - held / count) ** -0.5 if is_searched else path.ridges[jnp.argmin(path.errors)]
    )
    return path.best, ridge


@compiled
def _vertex(path: _Path) -> Array:
    """The minimiser of the parabola through the least error and its neighbours."""
    best = jnp.argmin(path.errors)
    before, least, after = jax.lax.dynamic_slice_in_dim(
        jnp.pad(path.errors, 1, constant_values=jnp.inf), best, 3
    )
    return path.ridges[best] * _FALL ** jnp.nan_to_num((before - after) / (before + after - 2 * least) / 2)


@compiled
def _first(ratings: Ratings, offsets: Factors, width: int, ridges: Array | None) -> _Path:
    left, right = (jnp.pad(each[None], ((0, width), (0, 0))) for each in offsets)
    residuals = ratings.residuals((left, right))
    samples = ratings.samples
    slopes = huber_weights(residuals) * residuals

    def power(_: Any, vector: Array) -> Array:
        return samples.transposed.against(
            slopes, samples.against(slopes, vector / positive_or(norm(vector), 1))
        )

    if ridges is None:
        top = norm(jax.lax.fori_loop(0, 10, power, probes(1, samples.shape[1], slopes.dtype))) ** 0.5
        ridges = positive_or(top, 1) * _FALL ** np.arange(1, _MOST_FALLS)
    ridges = -jnp.sort(-ridges.ravel()).astype(slopes.dtype)
    return _Path((left, right), (left, right), ridges, ridges + jnp.inf, jnp.int32(0), jnp.array(False))


@compiled
def _lowered(ratings: Ratings, path: _Path, stops_early: bool) -> _Path:
    ratings = replace(ratings, ridge=path.ridges[path.tried])
    left, right = path.factors
    # A component at zero would stay there, however much it is now wanted.
    seeds = (
        probes(right.shape[1], len(right) - 1, right.dtype).T * (0.1 * ratings.ridge / right.shape[1]) ** 0.5
    )
    factors = jax.lax.fori_loop(0, 2, lambda _, pair: ratings.sweeps(pair), (left, right.at[1:].add(seeds)))
    error = jnp.sum(jnp.where(ratings.is_fitted, 0, huber(ratings.residuals(factors))))
    errors = path.errors.at[path.tried].set(error)
    tried = path.tried + 1
    since_best = path.tried - jnp.argmin(errors)
    done = (tried == errors.size) | (stops_early & (since_best >= 2))
    return _Path(factors, select(since_best == 0, factors, path.best), path.ridges, errors, tried, done)
