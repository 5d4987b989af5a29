"""Batches beside SPGL1, ℓ1 − ℓ2 beside dccp, and growth."""

import multiprocessing

import numpy as np
from threadpoolctl import threadpool_limits

import jaxscp as scp

from . import spgl1_peer
from .instances import batch_of_instances, recovery_instance
from .timing import Table, once, parser, peak_megabytes, require, timed

recover = scp.models.sparse_recovery


def spgl1_loop(count, shared, dtype, opt_tol, part=slice(None)):
    """The solutions with their numbers of passes, and the seconds that the solves took."""
    A, b, delta = batch_of_instances(72, 256, count, shared)
    A, b = A.astype(dtype), b.astype(dtype)
    with threadpool_limits(1):
        return once(
            lambda: [
                spgl1_peer.solve(A if shared else A[i], b[i], delta[i], opt_tol) for i in range(count)[part]
            ]
        )


def batches(count):
    table = Table(
        "recovery_batches",
        "A",
        "dtype",
        "ms an instance",
        "SPGL1 ms",
        "ratio",
        "SPGL1 on two processes ms",
        "largest error",
        "SPGL1 share as accurate",
        "mean steps",
        "SPGL1 passes",
        "ms a pass",
        "compile s",
    )
    for shared in (False, True):
        A, b, delta = batch_of_instances(72, 256, count, shared)
        members = list(zip(np.broadcast_to(A, (count, 72, 256)), b, delta, strict=True))
        for dtype, tol in spgl1_peer.ACCURACY.items():
            As, bs = A.astype(dtype), b.astype(dtype)
            solutions, seconds, compile_time = timed(lambda: recover(As, bs, delta, tol=tol), 7)
            found = np.asarray(solutions.x)
            if dtype == np.float64:
                pairs = zip(members, found, strict=True)
                instances = [(*member, spgl1_peer.lower_bound(*member, x)) for member, x in pairs]
            error = max(spgl1_peer.error(*each, x) for each, x in zip(instances, found, strict=True))
            require(solutions.success.all() and error <= tol, "a member is less accurate than its tolerance")
            settings = count, shared, dtype, spgl1_peer.loosest_tolerance(instances[:64], dtype)
            results, peer = spgl1_loop(*settings)
            with multiprocessing.get_context("spawn").Pool(2) as pool:
                halves = pool.starmap(spgl1_loop, [(*settings, slice(half, None, 2)) for half in range(2)])
            errors = [spgl1_peer.error(*each, x) for each, (x, _) in zip(instances, results, strict=True)]
            # The floor: a pass with the matrix in the cache, at the speed of a matrix-matrix product.
            one_pass = timed(lambda: bs @ (As if shared else As[0]))[1]
            times = 1e3 * np.array([seconds, peer, max(half[1] for half in halves), one_pass]) / count
            table.row(
                "shared" if shared else "own",
                dtype.__name__,
                *times[:2],
                peer / seconds,
                times[2],
                error,
                np.mean(np.array(errors) <= tol),
                float(solutions.stats.steps.mean()),
                np.mean([passes for _, passes in results]),
                times[3],
                compile_time,
            )


def against_dccp(rows, columns):
    import cvxpy as cp
    import dccp  # noqa: F401 - registers the solve method

    A, b, delta, _ = recovery_instance(rows, columns)
    solution, seconds, compile_time = timed(lambda: recover(A, b, delta, mu=1))
    x, length = cp.Variable(columns), cp.Variable()
    problem = cp.Problem(
        cp.Minimize(cp.norm1(x) - length), [cp.norm(A @ x - b) <= (2 * delta) ** 0.5, length <= cp.norm(x)]
    )
    x.value, length.value = A.T @ np.linalg.solve(A @ A.T, b), 0.0
    _, peer = once(lambda: problem.solve(method="dccp", solver=cp.CLARABEL, tau_ini=2))
    gap = float(solution.objective / (np.abs(x.value).sum() - np.linalg.norm(x.value)) - 1)
    require(gap <= 1e-6, "dccp found a lower objective")
    table = Table("dccp", "size", "ms", "dccp s", "ratio", "objective gap", "compile s")
    table.row(f"{rows}×{columns}", 1e3 * seconds, peer, peer / seconds, gap, compile_time)


def grown(rows, columns, count):
    data = batch_of_instances(rows, columns, count, False) if count else recovery_instance(rows, columns)[:3]
    seconds = timed(lambda: recover(*data, tol=1e-6), 2)[1]
    return f"{rows}×{columns}", count or 1, seconds, data[0].nbytes // 2**20, peak_megabytes()


def growth():
    table = Table("growth", "size", "batch", "s", "MB of A", "peak MB of the process")
    for case in [(72, 256, 1024), (72, 256, 10240), (3600, 12800, 0), (11385, 40480, 0)]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            table.row(*pool.apply(grown, case))


def main():
    if parser(__doc__).parse_args().quick:
        batches(70)
        against_dccp(18, 64)
        return
    batches(1024)
    against_dccp(360, 1280)
    growth()


if __name__ == "__main__":
    main()
