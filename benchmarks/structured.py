"""Sparse problems beside IPOPT, Clarabel and PIQP; growth with the horizon; and the cost of a gradient."""

import json
import multiprocessing
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp

from .problems import cops, everyday, literature, maros, matrices, nonlinear, power_flow, unlifted
from .timing import Table, in_turns, once, parser, require, timed

NONLINEAR = ("chain", "rocket", "steering", "cartpole", "torsion", "luksan")
EVERYDAY = ("trend_filter", "total_variation", "transport", "landing")
MATRICES = ("stabiliser", "graphical_lasso", "least_spectral_norm", "geometric")
UNLIFTED = ("calibration", "traffic", "own_term", "gentle_path", "covariances")


class Comparison(Table):
    def __init__(self, name, peer, *others):
        columns = (
            "status",
            "passes",
            "objective error",
            "violation",
            "ms",
            f"{peer} ms",
            "ratio",
            "first call s",
        )
        super().__init__(name, "problem", *columns, *others)
        self.ratios, self.solved, self.certified = [], 0, 0

    def add(self, name, solve, errors, peer_seconds, limits=(1e-5, 1e-6), others=(), jitted=None):
        """`errors` gives a solution's relative error in the objective and its violation."""
        solution, first = once(solve)
        timers = [peer_seconds, *(lambda f=f: once(f)[1] for f in (solve, jitted) if f is not None)]
        if jitted is not None:
            jitted()
        # Taking turns exposes all to the same drift in the machine's speed.
        rounds = [[timer() for timer in timers]]
        while len(rounds) < 7 and np.sum(rounds) < 6:
            rounds.append([timer() for timer in timers])
        (peer, *own), found = np.min(rounds, axis=0), errors(solution)
        self.ratios.append(own / peer)
        is_solved = all(error <= limit for error, limit in zip(found, limits, strict=True))
        self.solved += is_solved
        self.certified += is_solved and bool(solution.success)
        status, times = (
            scp.Status(int(solution.status)).name,
            (1e3 * own[0], 1e3 * peer, own[0] / peer, first),
        )
        self.row(name, status, solution.stats.steps, *map(float, found), *times, *others, *own[1:] / peer)
        jax.clear_caches()

    def summary(self):
        print(f"solved {self.solved} of {len(self.ratios)}, {self.certified} of them CONVERGED")
        for where, ratios in zip(("outside", "under"), np.transpose(self.ratios), strict=False):
            mean = np.exp(np.mean(np.log(ratios)))
            print(f"our time over the peer's, {where} jit: geometric mean {mean:.2f}, most {max(ratios):.1f}")


def against_ipopt(title, cases, under_jit=False, has_many_minima=()):
    table = Comparison(title, "IPOPT", "IPOPT's iterations", "CasADi's set-up s", *["under jit"] * under_jit)
    for name, case in cases.items():
        (problem, judged), (ipopt, set_up) = nonlinear.as_problem(case), once(lambda: nonlinear.ipopt(case))
        peer = ipopt(case[0])

        def errors(solution):
            objective, violation = judged(solution.x)
            # Signed: IPOPT stops inside its bounds, and a feasible point below its objective is no error.
            return (objective - peer["best"]) / abs(peer["best"]), violation

        def solve(x0):
            return scp.solve(problem, x0, throw=False)

        table.add(
            name,
            partial(solve, case[0]),
            errors,
            lambda: ipopt(case[0])["seconds"],
            limits=(np.inf if name in has_many_minima else 1e-5, 1e-6),
            others=[peer["steps"] if peer["ok"] else peer["status"], set_up],
            jitted=partial(jax.jit(solve), case[0]) if under_jit else None,
        )
    table.summary()
    require(table.certified == len(cases), f"a problem of {title} was not solved")


def against_clarabel(title, cases, method=None, under_jit=False):
    table = Comparison(title, "Clarabel", *["under jit"] * under_jit)
    for name, (problem, x0, args, peer) in cases.items():

        def peer_seconds():
            peer.solve(solver="CLARABEL", warm_start=False)
            return peer.solver_stats.solve_time

        def errors(solution):
            # Signed: Clarabel ends 1.5% above SDPLIB's optimum of control1.
            return (solution.objective - peer.value) / abs(peer.value), solution.residuals.violation

        def solve(x0):
            return scp.solve(problem, x0, args, method=method, throw=False)

        jitted = partial(jax.jit(solve), x0) if under_jit else None
        table.add(name, partial(solve, x0), errors, peer_seconds, (1e-6, 1e-6), jitted=jitted)
    table.summary()
    require(table.certified == len(cases), f"a problem of {title} was not solved")


def semidefinite(folder, names):
    """An infeasible problem is checked by its certificate, and is not timed."""
    cases = {name: getattr(matrices, name)() for name in MATRICES if name in names or not names}
    cases |= {
        path.stem: matrices.sdplib(path)
        for path in sorted(folder.glob("*.dat-s"))
        if path.stem in names or not names
    }
    for name in [name for name in cases if name.startswith("infp")]:
        problem, x0, *_ = cases.pop(name)
        solution = scp.solve(problem, x0, throw=False)
        pairs = list(zip(solution.certificate.multipliers, problem.constraints, strict=True))
        value, slope = jax.value_and_grad(
            lambda x: sum(jnp.vdot(Z, each.function(x, None)) for Z, each in pairs)
        )(x0)
        least = min(np.linalg.eigvalsh(Z).min() for Z, _ in pairs)
        status = scp.Status(int(solution.status)).name
        print(f"{name}: {status}, with a slope of {abs(slope).max():.0e} under {value:.2g}")
        require(max(abs(slope).max(), -least) < -1e-6 * value, f"the certificate of {name} does not hold")
    against_clarabel("matrices", cases)


def against_piqp(folder, names):
    table = Comparison("maros_meszaros", "PIQP")
    for name, best in json.loads((folder / "optima.json").read_text()).items():
        if name in names or not names:
            qp = maros.load(folder / f"{name}.mat")
            errors = lambda solution: maros.errors(qp, solution.x, best)  # noqa: E731
            table.add(name, maros.solver(qp), errors, lambda: maros.by_piqp(qp)[1])
    table.summary()


def dense_programmes():
    """A fifth as many equalities as variables, and bounds. The variables' scales set the conditioning."""
    import piqp

    table = Comparison("dense", "PIQP")
    for size in (1500, 3000):
        rng = np.random.default_rng(0)
        root, A = (rng.standard_normal((rows, size)) / size**0.5 for rows in (size, size // 5))
        q, b, ones = rng.standard_normal(size), A @ rng.uniform(-1, 1, size), np.ones(size)
        problem = scp.Problem(
            lambda x, d: x @ (d[0] @ x) / 2 + d[1] @ x,
            constraints=[scp.Equality(lambda x, d: d[2] @ x - d[3])],
            domain=scp.Box(-1, 1),
        )
        for name, spectrum in (("well", ones), ("ill", np.logspace(-4, 2, size))):
            Q, peer = (root.T @ root + np.eye(size)) * np.outer(spectrum, spectrum), piqp.DenseSolver()

            def by_piqp():
                peer.setup(np.asfortranarray(Q), q, np.asfortranarray(A), b, x_l=-ones, x_u=ones)
                peer.solve()

            def errors(solution):
                return abs(solution.objective / peer.result.info.primal_obj - 1), solution.residuals.violation

            solve = partial(scp.solve, problem, 0 * q, jax.device_put((Q, q, A, b)), throw=False)
            table.add(f"{size}, {name} conditioned", solve, errors, lambda: once(by_piqp)[1])
    table.summary()
    require(table.certified == 4, "a dense QP was not solved")


def grown(name, horizon):
    case = getattr(nonlinear, name)(horizon)
    problem = nonlinear.as_problem(case)[0]
    solve, first = once(
        lambda: jax.jit(lambda x0: scp.solve(problem, x0, throw=False)).lower(case[0]).compile()
    )
    solution, seconds, _ = timed(lambda: solve(case[0]), 3)
    memory, status = solve.memory_analysis().temp_size_in_bytes / 2**20, scp.Status(int(solution.status)).name
    return name, case[0].size, status, int(solution.stats.steps), seconds, memory, first


def growth():
    table = Table(
        "horizon", "problem", "variables", "status", "passes", "s", "MB of temporaries", "compile s"
    )
    for name, longest in (("cartpole", 20_000), ("luksan", 100_000)):
        for horizon in (longest // 100, longest // 10, longest):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                table.row(*pool.apply(grown, (name, horizon)))


def cartpole_gradient(horizon):
    """In the pole's mass."""
    weights = np.random.default_rng(0).standard_normal(nonlinear.cartpole(horizon)[0].size)

    def score(mass):
        case = nonlinear.cartpole(horizon, mass)
        return jnp.vdot(weights, scp.solve(nonlinear.as_problem(case)[0], case[0], throw=False).x)

    alone, both = jax.jit(score), jax.jit(jax.value_and_grad(score))
    (_, slope), _, compile_time = timed(lambda: both(0.3), 1)
    error = float(abs((alone(0.3 + 1e-5) - alone(0.3 - 1e-5)) / 2e-5 / slope - 1))
    seconds, together = in_turns(lambda: alone(0.3), lambda: both(0.3))
    table = Table(
        "cartpole_gradient", "solve ms", "with gradient ms", "ratio", "against differences", "compile s"
    )
    table.row(1e3 * seconds, 1e3 * together, together / seconds, error, compile_time)
    require(error <= 1e-5, "the gradient differs from finite differences")


def dispatch_gradient(grid):
    """In the loads. The cost's gradient is the price at each bus, which is the multiplier of its balance."""
    case, plants = power_flow.case(grid), grid.sites.size
    problem, rng = nonlinear.as_problem(case)[0], np.random.default_rng(0)
    weights, direction = rng.standard_normal(plants), grid.loads * rng.standard_normal(grid.loads.shape)

    def outcome(loads):
        solution = scp.solve(problem, case[0], loads)
        score = weights @ solution.x[-2 * plants : -plants]
        return jnp.stack([score, solution.objective]), solution.multipliers[0][:-1]

    (of_dispatch, of_cost), prices = jax.jit(jax.jacrev(outcome, has_aux=True))(grid.loads)
    ahead, behind = (outcome(grid.loads + step * direction)[0][0] for step in (1e-5, -1e-5))
    errors = (
        float(abs((ahead - behind) / 2e-5 / np.vdot(of_dispatch, direction) - 1)),
        float(np.abs(of_cost.ravel() - prices).max() / np.abs(prices).max()),
    )
    Table("dispatch_gradient", "dispatch against differences", "cost against multipliers").row(*errors)
    require(max(errors) <= 1e-5, "a gradient in the loads is wrong")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--maros", type=Path, help="run the Maros-Meszaros QPs in this folder instead")
    arguments.add_argument(
        "--pglib", type=Path, help="run optimal power flow on the grids in this folder instead"
    )
    arguments.add_argument(
        "--cops", action="store_true", help="run sixteen problems from COPS and elsewhere instead"
    )
    arguments.add_argument(
        "--sdplib", type=Path, help="run matrix problems, and those in this folder, instead"
    )
    arguments.add_argument("--dense", action="store_true", help="run large, dense QPs instead")
    arguments.add_argument(
        "--everyday", action="store_true", help="run four everyday convex problems instead"
    )
    arguments.add_argument("--growth", action="store_true", help="measure growth with the horizon instead")
    arguments.add_argument(
        "--models", action="store_true", help="run polyhedra, small cones and a term with only a prox instead"
    )
    arguments.add_argument("names", nargs="*", help="only these problems")
    options = arguments.parse_args()
    if options.maros:
        against_piqp(options.maros, ["QPCBLEND"] if options.quick else options.names)
    elif options.pglib:
        names = power_flow.GRIDS[:1] if options.quick else options.names or power_flow.GRIDS
        grids = {name: power_flow.read(options.pglib, name) for name in names}
        against_ipopt(
            "power_flow", {name: power_flow.case(grid) for name, grid in grids.items()}, not options.quick
        )
        dispatch_gradient(grids.get("118_ieee") or grids[names[0]])
    elif options.cops:
        known = {name: getattr(module, name) for module in (cops, literature) for name in module.NAMES}
        cases = {name: known[name]() for name in options.names or known}
        against_ipopt("cops", cases, has_many_minima=("polygon", "packing"))
    elif options.sdplib:
        semidefinite(options.sdplib, ["truss4"] if options.quick else options.names)
    elif options.dense:
        dense_programmes()
    elif options.everyday:
        against_clarabel("everyday", {name: getattr(everyday, name)() for name in EVERYDAY}, under_jit=True)
    elif options.growth:
        growth()
    elif options.models:
        cases = {name: getattr(unlifted, name)() for name in UNLIFTED}
        against_clarabel("models", cases | {"long traffic": unlifted.traffic(101)})
        against_clarabel("duals", {"trend_filter": everyday.trend_filter()}, scp.ILPA())
    elif options.quick:
        against_ipopt("nonlinear", {"chain": nonlinear.chain(50)})
        against_clarabel("everyday", {"transport": everyday.transport(12)})
    else:
        cases = {name: getattr(nonlinear, name)() for name in NONLINEAR}
        against_ipopt("nonlinear", cases | {"long rocket": nonlinear.rocket(10_000)}, under_jit=True)
        cartpole_gradient(100)


if __name__ == "__main__":
    main()
