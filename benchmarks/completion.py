"""Robust matrix completion: Table 1 of the iLPA paper, real ratings, and a large sparse case."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import scipy.sparse
import scipy.sparse.linalg

import jaxscp as scp
from jaxscp.models.completion.samples import Samples

from .timing import Table, once, parser, peak_megabytes, require, timed

# Each kind of outlier, the paper's error at ratio 0.25, and its c_λ for the subgradient method.
NOISES = {
    "normal": (lambda rng, m: 10 * rng.standard_normal(m), 1.04e-3, 0.06),
    "student": (lambda rng, m: 2**0.5 * rng.standard_t(4, m), 1.07e-3, 0.10),
    "cauchy": (lambda rng, m: rng.standard_cauchy(m), 2.27e-3, 0.03),
    "mixture": (lambda rng, m: rng.uniform(1, 5, m) * rng.standard_normal(m), 1.15e-3, 0.08),
    "laplace": (lambda rng, m: rng.laplace(size=m), 1.18e-3, 0.15),
}


def instance(size, rank, ratio, noise, seed=0):
    """Sampling scheme S1, with repeats dropped and outliers on 30% of the entries."""
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((2, size, rank))
    odds = np.select([np.arange(size) < size / 10, np.arange(size) < size / 5], [2, 4], 1)
    rows, cols = rng.choice(size, (2, int(ratio * size**2)), p=odds / odds.sum())
    rows, cols = np.divmod(np.unique(rows * size + cols), size)
    values = np.sum(left[rows] * right[cols], axis=1)
    spoiled = rng.choice(values.size, int(0.3 * values.size), replace=False)
    values[spoiled] += NOISES[noise][0](rng, spoiled.size)
    return (rows, cols, values, (size, size)), (left, right)


def relative_error(found, true):
    """‖UVᵀ − LRᵀ‖ / ‖LRᵀ‖ without forming either product."""

    def size(left, right):
        return np.linalg.norm(np.linalg.qr(left, "r") @ np.linalg.qr(right, "r").T)

    return size(np.c_[found[0], -true[0]], np.c_[found[1], true[1]]) / size(*true)


@jax.jit
def _polyak(samples, values, factors, weight):
    def objective(factors):
        loss = (scp.SCAD(4, 4) / 4)(samples.entries(*factors) - values)
        return loss + sum(scp.GroupL2(weight)(factor) for factor in factors)

    def step(carry):
        factors, recent, count, _ = carry
        value, slopes = jax.value_and_grad(objective)(factors)
        squared = sum(jnp.sum(slope**2) for slope in slopes)
        length = 0.05 * value / squared
        short = length * squared**0.5 <= 5e-6 * (1 + jnp.linalg.norm(values))
        level = (count >= 500) & (jnp.max(jnp.abs(recent - value)) <= 5e-4 * value)
        moved = tuple(factor - length * slope for factor, slope in zip(factors, slopes, strict=True))
        return moved, jnp.append(recent[1:], value), count + 1, short | level | (count >= 2000)

    return jax.lax.while_loop(lambda carry: ~carry[3], step, (factors, jnp.zeros(9), 0, False))[0]


def subgradient(rows, cols, values, shape, penalty):
    """Algorithm 2 with the stopping rule (37): the factors, and the seconds without compilation."""
    matrix = scipy.sparse.csr_array((values, (rows, cols)), shape)
    (u, s, vh), start_time = once(lambda: scipy.sparse.linalg.svds(matrix, min(100, min(shape) // 2)))
    arguments = (
        Samples(jnp.asarray(rows), jnp.asarray(cols), shape),
        values,
        ((u * s**0.5).T, (vh.T * s**0.5).T),
        penalty * np.linalg.norm(values),
    )
    program = _polyak.lower(*arguments).compile()
    factors, seconds = once(lambda: program(*arguments))
    return [np.asarray(factor).T for factor in factors], start_time + seconds


def table_one(cases, with_peer):
    table = Table(
        "completion",
        "n",
        "outliers",
        "rank",
        "error",
        "paper's error (quoted)",
        "s",
        "compile s",
        "ILPA error",
        "ILPA s",
        "subgradient error",
        "subgradient s",
        "ratio",
        "ILPA's ratio",
    )
    for size, rank, noise, published in cases:
        data, truth = instance(size, rank, 0.25, noise)
        fit, seconds, compile_time = timed(lambda: scp.models.complete_matrix(*data), 1)
        error = relative_error((fit.U, fit.V), truth)
        require(
            fit.rank == rank and error <= published,
            f"the error with {noise} outliers is {error:.2g} at rank {fit.rank}",
        )
        peer = [""] * 6
        if with_peer:
            own, own_seconds, _ = timed(lambda: scp.models.complete_matrix(*data, method=scp.ILPA()), 1)
            own_error = relative_error((own.U, own.V), truth)
            require(own_error <= published, f"ILPA's error with {noise} outliers is {own_error:.2g}")
            factors, peer_seconds = subgradient(*data, NOISES[noise][2])
            peer = own_error, own_seconds, relative_error(factors, truth), peer_seconds
            peer += peer_seconds / seconds, peer_seconds / own_seconds
        table.row(size, noise, fit.rank, error, published, seconds, compile_time, *peer)


def squared_loss_factors(rows, cols, values, shape, rank, ridge):
    """Alternating ridge regression."""
    seen = scipy.sparse.csr_array((np.ones(values.size), (rows, cols)), shape)
    matrix = scipy.sparse.csr_array((values, (rows, cols)), shape)

    def fit(seen, matrix, other):
        grams = (seen @ (other[:, :, None] * other[:, None]).reshape(len(other), -1)).reshape(-1, rank, rank)
        return np.linalg.solve(grams + ridge * np.eye(rank), (matrix @ other)[..., None])[..., 0]

    right = np.random.default_rng(0).standard_normal((shape[1], rank))
    for _ in range(30):
        left = fit(seen, matrix, right)
        right = fit(seen.T, matrix.T, left)
    return left, right


def jester(path):
    """Half of the ratings train. The peers' settings are chosen on the test half, in their favour."""
    users, jokes, ratings = np.loadtxt(path, skiprows=1).T
    rng = np.random.default_rng(0)
    training, test = np.array_split(rng.permutation(ratings.size), 2)
    rows, cols, shape = users.astype(int) - 1, jokes.astype(int) - 1, (5000, 100)

    def nmae(left, right):
        predicted = np.clip(np.sum(left[rows[test]] * right[cols[test]], axis=1), -10, 10)
        return f"{np.mean(np.abs(predicted - ratings[test])) / 20:.4f}"

    table = Table(
        "jester",
        "outliers",
        "complete_matrix",
        "rank",
        "penalty",
        "s",
        "subgradient",
        "squared loss",
        "item means",
    )
    for name, share in (("none", 0), ("30%, N(0, 10²)", 0.3)):
        values = ratings[training] + (rng.random(training.size) < share) * 10 * rng.standard_normal(
            training.size
        )
        data = rows[training], cols[training], values, shape
        fit, seconds = once(lambda: scp.models.complete_matrix(*data))
        polyak = min(nmae(*subgradient(*data, penalty)[0]) for penalty in (0.25, 0.5))
        squares = min(
            nmae(*squared_loss_factors(*data, rank, ridge))
            for rank in (2, 4, 10)
            for ridge in (30, 100, 200, 300)
        )
        means = np.bincount(data[1], values) / np.bincount(data[1])
        table.row(
            name,
            nmae(np.asarray(fit.U), np.asarray(fit.V)),
            fit.rank,
            float(fit.penalty),
            seconds,
            polyak,
            squares,
            nmae(np.ones((5000, 1)), means[:, None]),
        )


def movielens(path):
    """Every fifth rating is held out. The peer fits offsets, and then alternates least squares."""
    ratings = pandas.read_csv(path)
    test = ratings.iloc[::5]
    training, rng = ratings.drop(test.index), np.random.default_rng(0)
    places = [np.unique(ratings.iloc[:, side], return_inverse=True)[1] for side in (0, 1)]
    shape, (rows, cols) = [each.max() + 1 for each in places], (each[training.index] for each in places)

    def rmse(predicted):
        return f"{np.mean((np.clip(predicted, 0.5, 5) - test.rating.to_numpy()) ** 2) ** 0.5:.4f}"

    def peer(values, ridge):
        mean, offsets = values.mean(), [np.zeros(size) for size in shape]
        for side, own, other in ((1, cols, rows), (0, rows, cols)) * 10:
            rest = values - mean - offsets[1 - side][other]
            offsets[side] = np.bincount(own, rest, shape[side]) / (np.bincount(own, None, shape[side]) + 5)
        rest = values - mean - offsets[0][rows] - offsets[1][cols]
        left, right = squared_loss_factors(rows, cols, rest, shape, 20, ridge)
        i, j = (each[test.index] for each in places)
        return rmse(mean + offsets[0][i] + offsets[1][j] + np.sum(left[i] * right[j], axis=1))

    table = Table(
        "movielens",
        "extremes",
        "RMSE",
        "rank",
        "s, the first with compilation",
        "ALS, ridge 12",
        "best ridge",
        "ALS s",
    )
    for share in (0, 0.1):
        extremes = rng.choice([0.5, 5], len(training))
        values = np.where(rng.random(len(training)) < share, extremes, training.rating)
        fit, seconds = once(lambda: scp.models.complete_matrix(training.assign(rating=values)))
        errors, times = zip(*(once(lambda: peer(values, ridge)) for ridge in (12, 16, 22)), strict=True)
        own = rmse(fit.predict(test.userId, test.movieId))
        table.row(share, own, fit.rank, seconds, errors[0], min(errors), min(times))


def large():
    data, truth = instance(20_000, 5, 0.00505, "laplace")
    fit, seconds = once(lambda: scp.models.complete_matrix(*data))
    table = Table(
        "completion_large", "entries", "rank", "error", "s with compilation", "peak MB of the process"
    )
    table.row(data[2].size, fit.rank, relative_error((fit.U, fit.V), truth), seconds, peak_megabytes())


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--jester", type=Path, help="the ratings (user, joke, rating); run these instead")
    arguments.add_argument("--movielens", type=Path, help="a table of userId, movieId and rating; the same")
    arguments.add_argument("--large", action="store_true", help="run 20,000×20,000 instead")
    options = arguments.parse_args()
    if options.jester:
        jester(options.jester)
    elif options.movielens:
        movielens(options.movielens)
    elif options.large:
        large()
    elif options.quick:
        table_one([(300, 3, "laplace", 1.18e-3)], False)
    else:
        table_one([(1000, 10, name, noise[1]) for name, noise in NOISES.items()], True)
        table_one([(3000, 15, "laplace", 6.2e-4)], False)


if __name__ == "__main__":
    main()
