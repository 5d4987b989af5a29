"""Batches on JAX's default device: it checks every answer, and prints one table."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp

from .problems import control
from .timing import Table, parser, require, timed
from .trips import count_trips


def has(peer):
    return importlib.util.find_spec(peer) is not None


def plans(goals, dtype=float):
    args = goals.astype(dtype), control.START.astype(dtype)
    return scp.solve_batch(control.PROBLEM, control.guess(dtype), args, (None, (0, None)))


def control_rows(table, count):
    goals = control.goals(count)
    batch, seconds, compile_time = timed(lambda: plans(goals))
    peer, share = "", batch.success
    if has("casadi"):
        values, peer = min((control.by_ipopt(goals) for _ in range(3)), key=lambda run: run[1])
        share &= batch.objective <= values * (1 + 1e-5)
    table.add("control", share, 0.98, seconds, compile_time, "IPOPT in a loop", peer)

    def score(goals):
        efforts = jnp.sum(plans(goals).x["u"] ** 2, (1, 2))
        return efforts.sum(), efforts

    both, direction = jax.jit(jax.grad(score, has_aux=True)), np.array([0.6, 0.8])
    (slopes, _), seconds, compile_time = timed(lambda: both(goals))
    differences = (both(goals + 1e-5 * direction)[1] - both(goals - 1e-5 * direction)[1]) / 2e-5
    agrees = np.isclose(slopes @ direction, differences, rtol=1e-3, atol=1e-3)
    table.add("control, with the gradient", agrees, 0.98, seconds, compile_time, "its solves alone", peer)

    single, seconds, compile_time = timed(lambda: plans(goals, np.float32))
    table.add("control in float32", single.success, 0.99, seconds, compile_time)


def quadratic(x, qp):
    return x @ qp[0] @ x / 2 + qp[1] @ x


QP = scp.Problem(
    quadratic,
    constraints=[
        scp.Equality(lambda x, qp: qp[2] @ x - qp[3]),
        scp.Inequality(lambda x, qp: qp[4] @ x - qp[5]),
    ],
)


def dense_qps(count, size):
    """Q, q, A, b, G and h, with a fifth as many equalities as variables, and as many inequalities."""
    rng = np.random.default_rng(0)
    root, A, G = (rng.standard_normal((count, rows, size)) / size**0.5 for rows in (size, size // 5, size))
    inside = rng.standard_normal((count, size, 1))
    Q, q = root @ root.mT + 0.1 * np.eye(size), rng.standard_normal((count, size))
    return Q, q, A, (A @ inside)[..., 0], G, (G @ inside)[..., 0] + rng.random((count, size))


def is_exact(qp, x, slope):
    """Whether x solves the QP, and the slope is that of ‖x‖² in q, by the KKT system of x's active rows."""
    Q, q, A, b, G, h = qp
    active = h - G @ x < 1e-7
    rows = np.vstack([A, G[active]])
    matrix = np.block([[Q, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    point, _, prices = np.split(np.linalg.solve(matrix, np.r_[-q, b, h[active]]), [len(x), len(x) + len(b)])
    expected = -np.linalg.solve(matrix, np.r_[2 * point, np.zeros(len(rows))])[: len(x)]
    return np.all(prices >= 0) and np.allclose([x, slope], [point, expected], rtol=0, atol=1e-6)


def qp_row(table, count, size):
    qps = jax.device_put(dense_qps(count, size))

    def ours(qps):
        batch = scp.solve_batch(QP, jnp.zeros(size), qps, (None, 0))
        return jnp.sum(batch.x**2), batch

    both = jax.jit(jax.grad(ours, has_aux=True))
    (slopes, batch), seconds, compile_time = timed(lambda: both(qps))
    members = zip(*jax.device_get((*qps, batch.x, slopes[1])), strict=True)
    share, peer = batch.success & np.array([is_exact(qp, x, slope) for *qp, x, slope in members]), ""
    if has("qpax"):
        import qpax

        def theirs(qps):
            def one(qp):
                return qpax.solve_qp_primal(*qp, solver_tol=1e-8, target_kappa=1e-8)

            # On a CPU with few cores, its larger batched factorisations deadlock XLA's threads.
            in_turn = size > 10 and jax.default_backend() == "cpu"
            x = jax.lax.map(one, qps) if in_turn else jax.vmap(one)(qps)
            return jnp.sum(x**2), x

        compiled = jax.jit(jax.grad(theirs, has_aux=True))
        (_, x), peer, _ = timed(lambda: compiled(qps))
        require(np.median(np.abs(batch.x - x).max(1)) < 1e-4, "qpax is less accurate")
    table.add(
        f"dense QPs of {size} variables, with the gradient", share, 1, seconds, compile_time, "qpax", peer
    )


def closed_loop(count, length):
    """Each member follows its plan for `length` periods, and plans again in each, warm and cold."""

    def drive(goal):
        def period(last, _):
            args = goal, last.x["s"][1]
            warm = scp.solve(control.PROBLEM, last, args, throw=False)
            cold = scp.solve(control.PROBLEM, control.guess(), args, throw=False)
            return warm, (warm.success & cold.success, warm.stats.steps, cold.stats.steps)

        first = scp.solve(control.PROBLEM, control.guess(), (goal, control.START), throw=False)
        return jax.lax.scan(period, first, length=length)[1]

    converged, warm, cold = jax.jit(lambda goals: jax.lax.map(drive, goals))(control.goals(count))
    require(converged.mean() >= 0.99, "solves in the closed loop failed")
    return float(converged.mean()), float(warm[converged].mean()), float(cold[converged].mean())


def recovery_batch(count):
    A = jax.random.normal(jax.random.key(0), (20, 40))
    bound = scp.Inequality(lambda x, b: jnp.sum((A @ x - b) ** 2) - 0.1)
    problem = scp.Problem(nonsmooth=scp.L1() - scp.L2(0.5), constraints=[bound])
    b = A[:, 3] - 2 * A[:, 17] + 0.05 * jax.random.normal(jax.random.key(1), (count, 20))
    return scp.solve_batch(problem, jnp.zeros(40), b, (None, 0))


def shared_matrix_megabytes(count=64, shape=(10_000, 300)):
    problem = scp.Problem(
        lambda x, args: jnp.sum((x - args[1]) ** 2),
        constraints=[scp.Inequality(lambda x, args: args[0] @ x - 1)],
    )
    solve = jax.jit(lambda *args: scp.solve_batch(problem, jnp.zeros(shape[1]), args, (None, (None, 0))).x)
    program = solve.lower(np.zeros(shape), np.zeros((count, shape[1]))).compile()
    return program.memory_analysis().temp_size_in_bytes / 2**20


def counts(quick):
    table = Table("batch_counts", "work", "count")
    share, warm, cold = closed_loop(*((1, 5) if quick else (16, 50)))
    table.row("share of a closed loop's periods in which both solves converge", share)
    table.row("mean steps of a warm solve in those", warm)
    table.row("steps of a cold one", cold)
    for is_double in (False, True):
        with jax.enable_x64(is_double):
            batch, varying, fixed = count_trips(lambda: recovery_batch(8 if quick else 1024))
        require(batch.success.all(), "a member of the batch of recoveries failed")
        table.row(
            f"trips of a batch of ℓ1 − ℓ2 recoveries in {batch.x.dtype}, and of fixed loops among them",
            (varying + fixed, fixed),
        )
    table.row("MB of temporaries for 64 members that share a 10,000×300 matrix", shared_matrix_megabytes())


class Batches(Table):
    def __init__(self):
        super().__init__(
            "batches", "work", "members", "right", "ms", "compile s", "peer", "peer ms", "faster by"
        )

    def add(self, work, is_right, least, seconds, compile_time, peer="", peer_seconds=""):
        share = float(np.mean(is_right))
        compared = (peer, 1e3 * peer_seconds, peer_seconds / seconds) if peer_seconds else ("", "", "")
        self.row(work, len(is_right), share, 1e3 * seconds, compile_time, *compared)
        require(share >= least, f"too few members of '{work}' are right")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--members", type=int, default=256, help="the size of each batch")
    arguments.add_argument("--counts", action="store_true", help="count steps, loop trips and memory instead")
    options = arguments.parse_args()
    if options.counts:
        counts(options.quick)
        return
    print(f"device: {jax.devices()[0].device_kind}")
    table, count = Batches(), 4 if options.quick else options.members
    for size in (10,) if options.quick else (10, 30, 100):
        qp_row(table, count, size)
    if not options.quick:
        control_rows(table, count)


if __name__ == "__main__":
    main()
