"""The QCQP of Xu, Pong and Sze beside Clarabel and SCS."""

import multiprocessing

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

import jaxscp as scp

from .timing import Table, once, parser, require, timed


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


def on_device(size, count):
    factors, linear = qcqp(size, count)
    stacks = [
        sparse.BCOO.from_scipy_sparse(scipy.sparse.vstack(part).tocsr())
        for part in (factors[:1], factors[1:])
    ]
    return tuple(zip(stacks, (jnp.asarray(linear[:1]), jnp.asarray(linear[1:])), strict=True))


def by_cvxpy(size, count, solver, settings, connection):
    x = cp.Variable(size)
    values = [cp.sum_squares(R.tocsr() @ x) / 2 + q @ x for R, q in zip(*qcqp(size, count), strict=True)]
    peer = cp.Problem(cp.Minimize(values[0] + cp.norm1(x)), [value <= 20 for value in values[1:]])
    connection.send("ready")
    seconds = once(lambda: peer.solve(solver=solver, **settings))[1]
    connection.send((x.value, seconds))


def capped_peer(size, count, solver, settings, cap):
    """The peer's answer and time, or None at the cap. Its own limit is not checked while it factorises."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    worker = context.Process(target=by_cvxpy, args=(size, count, solver, settings, theirs))
    worker.start()
    theirs.close()
    ours.recv()
    result = ours.recv() if ours.poll(cap) else None
    worker.kill()
    return result


def error_and_violation(x, data, best):
    error = (QCQP.smooth(x, data) + np.abs(x).sum() - best) / abs(best)
    return float(error), max(0.0, float(quadratics(x, *data[1]).max() - 20))


def against_peers(sizes):
    table = Table("qcqp", "n, m", "solver", "s", "relative error", "violation", "note")
    for size, count in sizes:
        data, label = on_device(size, count), f"{size}, {count}"
        solution, seconds, compile_time = timed(lambda: scp.solve(QCQP, np.zeros(size), data, tol=1e-5), 1)
        best = float(scp.solve(QCQP, solution, data, tol=1e-7).objective)
        note = f"{solution.stats.steps} steps, compile {compile_time:.1f} s"
        table.row(label, "default", seconds, *error_and_violation(solution.x, data, best), note)
        peers = [("CLARABEL", {"tol_gap_rel": 1e-6, "tol_feas": 1e-6}, 11), ("SCS", {"eps": 1e-4}, 2)]
        for solver, settings, multiple in peers:
            cap = max(60 if count <= 100 else 0, multiple * seconds)
            if (result := capped_peer(size, count, solver, settings, cap)) is None:
                table.row(label, solver, f"> {cap:.0f}", "", "", "stopped at the cap")
                continue
            error, violation = error_and_violation(result[0], data, best)
            table.row(label, solver, result[1], error, violation, "")
            require(solver == "SCS" or abs(error) < 1e-5, "the optimum differs from Clarabel's")


def schedules(size, count):
    data = on_device(size, count)
    best = float(scp.solve(QCQP, np.zeros(size), data).objective)
    table = Table("smba_schedules", "rate", "iterations", "relative error", "violation")
    for rate in (0.51, 0.75, 0.99):
        paper = scp.solve(QCQP, np.zeros(size), data, method=scp.SMBA(rate), max_steps=9000, throw=False)
        table.row(rate, paper.stats.accepted_steps, *error_and_violation(paper.x, data, best))


def many_rows(sizes):
    """The point nearest a target in an intersection of balls, by the default and by SMBA."""
    problem = scp.Problem(
        lambda x, d: jnp.sum((x - d["target"]) ** 2) / 2,
        scp.L1(0.1),
        [scp.Inequality(lambda x, d: x @ x - 2 * d["centers"] @ x - 1)],
    )
    table = Table("many_rows", "n, m", "default s", "SMBA s", "objective gap")
    for size, count in sizes:
        rng = np.random.default_rng(0)
        data = {"centers": jnp.asarray(rng.standard_normal((count, size))), "target": rng.normal(size=size)}
        (default, seconds, _), (smba, smba_seconds, _) = (
            timed(lambda: scp.solve(problem, np.zeros(size), data, method=method, tol=1e-6), 1)
            for method in (None, scp.SMBA())
        )
        table.row(f"{size}, {count}", seconds, smba_seconds, float(smba.objective / default.objective - 1))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--schedules", action="store_true", help="compare the paper's schedules instead")
    arguments.add_argument("--rows", action="store_true", help="compare with SMBA on many rows instead")
    options = arguments.parse_args()
    if options.schedules:
        schedules(500, 100)
    elif options.rows:
        many_rows([(20, 2000), (20, 100_000), (300, 10_000), (300, 30_000)])
    elif options.quick:
        against_peers([(100, 20)])
    else:
        against_peers([(500, 100), (500, 500), (1000, 500)])


if __name__ == "__main__":
    main()
