"""Curve fits beside SciPy's `least_squares` and Optimistix: NIST's problems, and a batch of peaks."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from scipy.optimize import least_squares

import jaxscp as scp

from .problems import nist
from .timing import Table, in_turns, once, parser, require

# A fit is right if its sum of squares is within this share of the least.
ACCURACY = 1e-6
TOLERANCES = 10.0 ** -np.arange(2, 16)


def by_scipy(model):
    """With compiled exact derivatives. It gives the sum of squares."""

    def residuals(b, x, y):
        return model(b, x) - y

    value, jacobian = jax.jit(residuals), jax.jit(jax.jacfwd(residuals))
    on_host = [lambda b, x, y, f=f: np.asarray(f(b, x, y)) for f in (value, jacobian)]

    def solve(start, x, y, tol):
        limits = {"ftol": tol, "xtol": tol, "gtol": tol, "max_nfev": 5000}
        return 2 * least_squares(on_host[0], start, on_host[1], args=(x, y), **limits).cost

    return solve


def loosest(is_right):
    """The peer gets the loosest tolerance at which it is as accurate as is asked."""
    return next((tol for tol in TOLERANCES if is_right(tol)), TOLERANCES[-1])


def references(folder, names, seconds):
    columns = "start", "steps", "squares by solve", "by fit", "errors", "ms", "SciPy ms", "ratio", "compile s"
    table, ratios, right = Table("fits", "problem", *columns), [], 0
    for name in names:
        model, known = nist.MODELS[name], nist.read(folder, name)
        problem = scp.Problem(lambda b, data: jnp.sum((model(b, data[0]) - data[1]) ** 2))
        data, peer = (jnp.asarray(known.x), jnp.asarray(known.y)), by_scipy(model)

        @jax.jit
        def ours(start, x, y):
            result = scp.models.fit(model, x, y, start, throw=False)
            return (
                result.parameters,
                result.standard_errors,
                result.chi_square,
                result.solution.stats.steps,
                result.status,
            )

        for number, start in enumerate(known.starts, 1):
            plain = scp.solve(problem, start, data, throw=False)
            (parameters, errors, squares, steps, status), first = once(lambda: ours(start, *data))
            misses = [abs(float(each) / known.squares - 1) for each in (plain.objective, squares)]
            # Some models keep their values when parameters trade places.
            order = [np.argsort(np.abs(each)) for each in (parameters, known.parameters)]
            off = float(np.max(np.abs(errors[order[0]] / known.errors[order[1]] - 1)))
            right += bool(plain.success) and status == 0 and max(misses) <= ACCURACY and off <= 1e-4
            tol = loosest(lambda tol: peer(start, *data, tol) <= known.squares * (1 + ACCURACY))
            own, other = in_turns(
                lambda: ours(start, *data), lambda: peer(start, *data, tol), seconds=seconds
            )
            ratios.append(other / own)
            table.row(name, number, steps, *misses, off, 1e3 * own, 1e3 * other, ratios[-1], first)
        jax.clear_caches()
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"right {right} of {len(ratios)}; SciPy's time over ours: mean {mean:.1f}, least {min(ratios):.1f}")
    require(right == len(ratios), "a fit missed NIST's certified values")


def peak(b, x):
    return b[0] * jnp.exp(-(((x - b[1]) / b[2]) ** 2) / 2) + b[3] + b[4] * x


def peaks(count):
    rng, x, start = np.random.default_rng(0), jnp.linspace(-5, 5, 100), np.array([2.0, 0, 1, 0, 0])
    truth = rng.uniform([1, -1, 0.6, -0.5, -0.1], [3, 1, 1.5, 0.5, 0.1], (count, 5))
    y = np.array(jax.vmap(peak, (0, None))(truth, x)) + 0.05 * rng.standard_normal((count, x.size))
    result, first = once(lambda: scp.models.fit(peak, x, y, start))
    scipy, sample = by_scipy(peak), y[:200]
    least = np.array([scipy(start, x, each, 1e-14) for each in sample])
    require(result.success.all() and np.all(result.chi_square[:200] <= least * (1 + 1e-9)), "a peak is wrong")

    def looped(tol):
        return np.array([scipy(start, x, each, tol) for each in sample])

    @jax.jit
    def mapped(y, tol):
        def one(y):
            solver = optimistix.LevenbergMarquardt(tol, tol)
            b = optimistix.least_squares(
                lambda b, y: peak(b, x) - y, solver, jnp.asarray(start), y, throw=False
            ).value
            return jnp.sum((peak(b, x) - y) ** 2)

        return jax.vmap(one)(y)

    by_loop = loosest(lambda tol: np.all(looped(tol) <= least * (1 + ACCURACY)))
    by_map = loosest(lambda tol: np.mean(mapped(y, tol) <= result.chi_square * (1 + ACCURACY)) >= 0.999)
    own, loop, vmap = in_turns(
        lambda: scp.models.fit(peak, x, y, start),
        lambda: looped(by_loop),
        lambda: mapped(y, by_map),
        seconds=0,
    ) / (count, len(sample), count)
    columns = "steps", "µs a fit", "compile s", "SciPy's loop over ours", "Optimistix's vmap over ours"
    row = float(result.solution.stats.steps.mean()), 1e6 * own, first - own * count, loop / own, vmap / own
    Table("peaks", "fits", *columns).row(count, *row)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--nist", type=Path, help="fit the problems in this folder instead")
    options = arguments.parse_args()
    if options.nist:
        references(options.nist, ["Misra1a"] if options.quick else nist.MODELS, 0.05)
    else:
        peaks(256 if options.quick else 10_000)


if __name__ == "__main__":
    main()
