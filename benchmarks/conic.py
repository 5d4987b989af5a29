"""The QCQP of Xu, Pong and Sze beside Clarabel and SCS, and problems from SDPLIB."""

import re
from pathlib import Path

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

import jaxscp as scp

from .timing import Table, once, parser, require, timed

SDPLIB = {"truss1": -8.999996, "truss4": -9.009996, "theta1": 23.0, "control1": 17.78463, "infp1": None}


def qcqp(size, count):
    """Sparse factors R with Q = RᵀR, and linear parts; the first of each is the objective's."""
    rng = np.random.default_rng(0)
    factors = [
        scipy.sparse.random_array((size, size), density=0.01, rng=rng)
        * np.sqrt(rng.uniform(0, 100, (size, 1)))
        for _ in range(count + 1)
    ]
    return factors, rng.normal(10, 1, (count + 1, size))


def quadratics(x, factor, linear):
    return jnp.sum((factor @ x).reshape(linear.shape) ** 2, axis=1) / 2 + linear @ x


QCQP = scp.Problem(
    lambda x, d: quadratics(x, *d[0])[0], scp.L1(), [scp.Inequality(lambda x, d: quadratics(x, *d[1]) - 20)]
)


def against_peers(sizes, cap, schedules):
    table = Table("qcqp", "n, m", "solver", "s", "relative error", "violation", "note")
    for size, count in sizes:
        factors, linear = qcqp(size, count)
        stacks = [
            sparse.BCOO.from_scipy_sparse(scipy.sparse.vstack(part).tocsr())
            for part in (factors[:1], factors[1:])
        ]
        data = tuple(zip(stacks, (jnp.asarray(linear[:1]), jnp.asarray(linear[1:])), strict=True))

        def run(**keywords):
            return scp.solve(QCQP, np.zeros(size), data, **keywords)

        _, compile_time = once(lambda: run(max_steps=0, throw=False))
        solution, seconds = once(lambda: run(tol=1e-6))
        best = float(run(tol=1e-9).objective if count <= 100 else scp.solve(QCQP, solution, data).objective)

        def report(name, x, seconds, note=""):
            error = (QCQP.smooth(x, data) + np.abs(x).sum() - best) / abs(best)
            table.row(
                f"{size}, {count}",
                name,
                seconds,
                float(error),
                max(0.0, float(quadratics(x, *data[1]).max() - 20)),
                note,
            )
            return abs(error)

        report("default", solution.x, seconds, f"{solution.stats.steps} steps, compile {compile_time:.1f} s")
        x = cp.Variable(size)
        values = [cp.sum_squares(R.tocsr() @ x) / 2 + q @ x for R, q in zip(factors, linear, strict=True)]
        peer = cp.Problem(cp.Minimize(values[0] + cp.norm1(x)), [value <= 20 for value in values[1:]])
        settings = {
            "CLARABEL": {"time_limit": cap, "tol_gap_rel": 1e-6, "tol_feas": 1e-6},
            "SCS": {"time_limit_secs": cap, "eps": 1e-4},
        }
        for name, keywords in settings.items():
            _, seconds = once(lambda: peer.solve(solver=name, **keywords))
            error = report(
                name, x.value, seconds, peer.status if seconds < cap else f"stopped at the cap of {cap} s"
            )
            require(name == "SCS" or seconds >= cap or error < 1e-5, "the optimum differs from Clarabel's")
        for rate in schedules if count == sizes[0][1] else ():
            run(method=scp.SMBA(rate), max_steps=0, throw=False)
            paper, seconds = once(lambda: run(method=scp.SMBA(rate), max_steps=8000, throw=False))
            report(f"SMBA(rate={rate})", paper.x, seconds, f"{paper.stats.accepted_steps} iterations")


def read_sdpa(path):
    """The costs, and for each block the matrices F₀, F₁, … as one array."""
    lines = [
        re.sub(r"[,{}()]", " ", line).split()
        for line in path.read_text().splitlines()
        if line[:1] not in '"*'
    ]
    count, sizes = int(lines[0][0]), [abs(int(size)) for size in lines[2]]
    blocks = [np.zeros((count + 1, size, size)) for size in sizes]
    for matrix, block, i, j, value in lines[4:]:
        blocks[int(block) - 1][int(matrix), [int(i) - 1, int(j) - 1], [int(j) - 1, int(i) - 1]] = float(value)
    return np.array(lines[3], float), blocks


def sdplib(folder):
    table = Table(
        "sdplib", "problem", "status", "objective", "relative error", "least eigenvalue", "steps", "s"
    )
    for name, optimum in SDPLIB.items():
        costs, blocks = read_sdpa(folder / f"{name}.dat-s")
        stacks = [
            np.stack([b for b in blocks if b.shape == shape], axis=1) for shape in {b.shape for b in blocks}
        ]
        cones = [
            scp.Conic(lambda x, d, i=i: jnp.tensordot(x, d[i][1:], 1) - d[i][0], scp.PSDCone())
            for i in range(len(stacks))
        ]
        problem = scp.Problem(lambda x, _: costs @ x, constraints=cones)
        solution, seconds, _ = timed(lambda: scp.solve(problem, 0 * costs, stacks, throw=False), 1)
        least = min(np.linalg.eigvalsh(cone.function(solution.x, stacks)).min() for cone in cones)
        error = "" if optimum is None else abs(float(solution.objective) / optimum - 1)
        table.row(
            name,
            scp.Status(int(solution.status)).name,
            f"{solution.objective:.7f}",
            error,
            least,
            solution.stats.steps,
            seconds,
        )
        require(not solution.success or (optimum is not None and error < 1e-5), f"a false success on {name}")


def main():
    arguments = parser(__doc__)
    arguments.add_argument(
        "--sdplib", type=Path, help="a folder of SDPLIB files; run these instead of the QCQP"
    )
    arguments.add_argument("--cap", type=int, default=600, help="seconds allowed to each peer")
    options = arguments.parse_args()
    if options.sdplib:
        sdplib(options.sdplib)
    elif options.quick:
        against_peers([(100, 20)], options.cap, ())
    else:
        against_peers([(500, 100), (500, 500), (1000, 500)], options.cap, (0.51, 0.75, 0.99))


if __name__ == "__main__":
    main()
