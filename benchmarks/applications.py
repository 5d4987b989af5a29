"""General constraints at work: a sparse portfolio, a path around obstacles, and 100,000 variables."""

import itertools
import multiprocessing

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import jaxscp as scp

from .timing import RESULTS, Table, once, parser, peak_megabytes, require, timed


def risk_less_return(x, market):
    covariance, returns = market
    return x @ covariance @ x - 0.5 * returns @ x


def portfolio(assets, held, markets):
    """Long-only, fully invested, in at most `held` assets; the peer tries every choice of assets."""
    problem = scp.Problem(
        risk_less_return,
        constraints=[
            scp.Equality(lambda x, _: x.sum() - 1),
            scp.Inequality(lambda x, _: 0.0, nonsmooth=scp.L1() - scp.TopK(k=held)),
        ],
        domain=scp.Box(0, np.inf),
    )
    table = Table(
        "portfolio", "market", "assets held", "objective", "best by enumeration", "ms", "enumeration ms"
    )
    for seed in range(markets):
        rng = np.random.default_rng(seed)
        loadings = 0.1 * rng.standard_normal((assets, 3))
        market = (
            loadings @ loadings.T + np.diag(rng.uniform(0.02, 0.08, assets)),
            rng.uniform(0.02, 0.15, assets),
        )
        solution, ours, _ = timed(lambda: scp.solve(problem, np.full(assets, 1 / assets), market))

        def best_within(chosen):
            """The minimum on the budget plane; one with a short position is beaten by a smaller choice."""
            covariance, returns, ones = (
                market[0][np.ix_(chosen, chosen)],
                market[1][chosen],
                np.ones((1, len(chosen))),
            )
            x = np.linalg.solve(np.block([[2 * covariance, ones.T], [ones, 0]]), np.r_[0.5 * returns, 1])[:-1]
            return risk_less_return(x, (covariance, returns)) if x.min() >= 0 else np.inf

        choices = [list(c) for size in range(held) for c in itertools.combinations(range(assets), size + 1)]
        best, peer = once(lambda: min(map(best_within, choices)))
        support = np.flatnonzero(solution.x > 1e-7)
        require(
            len(support) <= held and abs(best_within(support) - solution.objective) < 1e-7,
            "the portfolio is not optimal on its assets",
        )
        table.row(seed, len(support), float(solution.objective), best, 1e3 * ours, 1e3 * peer)


def path(points):
    centers, radii = np.array([[2.5, 0.3], [5.0, -0.5], [7.5, 0.4]]), np.array([1.0, 1.2, 0.9])
    ends = np.array([[0.0, 0.0], [10.0, 0.0]])

    def energy(x, _=None):
        return points * jnp.sum(
            jnp.diff(jnp.concatenate([ends[:1], x.reshape(-1, 2), ends[1:]]), axis=0) ** 2
        )

    def intrusion(x, _=None):
        return (radii**2 - jnp.sum((x.reshape(-1, 1, 2) - centers) ** 2, axis=2)).ravel()

    straight = np.linspace(*ends, points + 2)[1:-1]
    problem = scp.Problem(energy, constraints=[scp.Inequality(intrusion)])
    solution, ours, compile_time = timed(lambda: scp.solve(problem, straight), 3)
    f, gradient, g, jacobian = map(jax.jit, (energy, jax.grad(energy), intrusion, jax.jacfwd(intrusion)))
    outside = {"type": "ineq", "fun": lambda x: -np.array(g(x)), "jac": lambda x: -np.array(jacobian(x))}

    def slsqp(start):
        return minimize(
            f,
            np.ravel(start),
            jac=lambda x: np.array(gradient(x)),
            method="SLSQP",
            constraints=outside,
            options={"maxiter": 2000, "ftol": 1e-10},
        )

    peer, peer_time, _ = timed(lambda: slsqp(straight), 1)
    require(abs(slsqp(solution.x).fun / solution.objective - 1) < 1e-6, "SLSQP improves on the path")
    table = Table(
        "path",
        "variables",
        "constraints",
        "objective",
        "SLSQP objective",
        "steps",
        "ms",
        "SLSQP ms",
        "compile s",
    )
    table.row(
        2 * points,
        3 * points,
        f"{solution.objective:.6f}",
        f"{peer.fun:.6f}",
        solution.stats.steps,
        1e3 * ours,
        1e3 * peer_time,
        compile_time,
    )
    figure, panel = plt.subplots(figsize=(8, 3), layout="constrained")
    for center, radius in zip(centers, radii, strict=True):
        panel.add_patch(plt.Circle(center, radius, color="0.8"))
    panel.plot(*solution.x.T, ".-")
    panel.set_aspect("equal")
    figure.savefig(RESULTS / "path.png", dpi=80)


def large(size):
    """A chain with an ℓ1 term in a box, under five quadratic inequalities and five equalities."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal(size), rng.random((5, size)), rng.standard_normal((5, size))
    problem = scp.Problem(
        lambda x, d: jnp.sum(jnp.log(jnp.cosh(x - d[0]))) + jnp.sum(jnp.diff(x) ** 2) / 4,
        scp.L1(0.1),
        [scp.Inequality(lambda x, d: d[1] @ x**2 / size - 0.02), scp.Equality(lambda x, d: d[2] @ x - 1)],
        scp.Box(-0.4, 0.4),
    )
    solution, seconds, _ = timed(lambda: scp.solve(problem, np.zeros(size), data, throw=False), 3)
    require(solution.success, "the large problem was not solved")
    return size, int(solution.stats.steps), seconds, peak_megabytes()


def main():
    quick = parser(__doc__).parse_args().quick
    portfolio(*((8, 3, 1) if quick else (20, 4, 10)))
    path(20 if quick else 100)
    table = Table("large", "variables", "steps", "s", "peak MB of the process")
    for size in [2000] if quick else [10_000, 30_000, 100_000]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            table.row(*pool.apply(large, (size,)))


if __name__ == "__main__":
    main()
