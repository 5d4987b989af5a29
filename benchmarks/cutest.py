"""Large CUTEst problems from `sif2jax`, from their given starts and with default settings, beside IPOPT.

The rule, fixed before any was run: of its constrained, quadratic and bounded problems with 100 to 10,000
variables, every one that records an optimum and imports on its own; and the Lukšan-Vlček families, of
which two record one. Each has a minute. A success is checked against the KKT conditions here.
"""

import faulthandler
from collections import Counter

import jax
import numpy as np

import jaxscp as scp

from .hock_schittkowski import Case
from .sizes import in_child
from .timing import Table, parser, release_programs_if_crowded, require

_FAMILIES = {
    "": "ALJAZZAF HYDROELL TRAINF YAO BDEXP EXPLIN EXPLIN2 HADAMALS LEVYMONT QUDLIN RAYBENDL",
    "DTOC": "1L 1NA 1NB 1NC 1ND 2",
    "EIGEN": "B2 BCO C2 CCO",
    "HAGER": "1 2 4",
    "LUKVLE": "1 3 6 7 8 10 11 13 15 16 17 18",
    "LUKVLI": "1 3 6 7 8 10 11 13 15 16 17 18",
    "ORTHR": "DS2C EGC EGE GDS",
    "TRO": "5X5 11X3 21X5 41X9",
    "TABLE": "1 3 6 7 8",
    "TORSION": "1 2 3 4 5 6 A B C D E F",
    "DIAG": "IQE IQT NQB NQE NQT PQB PQE PQT",
}
NAMES = sorted(family + member for family, members in _FAMILIES.items() for member in members.split())
SECONDS = 60


def stationarity(case, solution):
    """The projected gradient of the Lagrangian, and its change if x moves in its last digit.

    Both are over the objective's gradient or one.
    """
    x, (of_h, of_g) = np.asarray(solution.x), solution.multipliers
    gradient = jax.jit(jax.grad(lambda x: case.f(x) + of_h @ case.h(x) + of_g @ case.g(x)))
    slope, slack = gradient(x), np.max(np.abs(np.minimum(of_g, -case.g(x))), initial=0)
    moved = np.abs(np.clip(x - slope, case.lower, case.upper) - x).max()
    nearby = x + np.spacing(x) * np.random.default_rng(0).choice([-1, 1], (8, x.size))
    sizes = np.array([max(moved, slack), max(np.abs(gradient(each) - slope).max() for each in nearby)])
    return sizes / max(1, np.abs(jax.jit(jax.grad(case.f))(x)).max())


def ours(case):
    solution = scp.solve(case.problem(), case.x0, throw=False)
    verdict = scp.Status(int(solution.status)).name
    if solution.success:
        residual, rounding = stationarity(case, solution)
        if case.violation(solution.x) > 1e-6 or residual > max(1e-5, 10 * rounding):
            verdict = "REFUTED"
        elif residual > 1e-5:
            # Under a huge multiplier the check is all rounding error. Such a solve does not count.
            verdict = "UNCHECKED"
    return verdict, int(solution.stats.steps), float(solution.objective)


def ipopts(case):
    peer = case.ipopt()(case.x0)
    return "CONVERGED" if peer["ok"] else peer["status"], peer["steps"], peer["best"]


def outcomes(solver, names):
    for _, line in in_child("benchmarks.cutest", [f"{solver}:{name}" for name in names]):
        yield ("NO ANSWER", "", "nan") if line == "CRASHED" else line.split(",")


def compared(own, peer):
    if not own[0] == peer[0] == "CONVERGED":
        return "only ours" if own[0] == "CONVERGED" else "only IPOPT" if peer[0] == "CONVERGED" else "neither"
    excess = (float(own[2]) - float(peer[2])) / max(1, abs(float(peer[2])))
    return "equal" if abs(excess) <= 1e-4 else "higher" if excess > 0 else "lower"


def main():
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help="run only these")
    arguments.add_argument(
        "--child", nargs="+", help="run these pairs of a solver and a problem in this process"
    )
    options = arguments.parse_args()
    for solver, name in (pair.split(":") for pair in options.child or ()):
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        print(*{"ours": ours, "ipopt": ipopts}[solver](Case(name)), sep=",", flush=True)
        release_programs_if_crowded()
    if options.child:
        return
    names, counts, ratios = options.names or (["HAGER1"] if options.quick else NAMES), Counter(), []
    table = Table(
        "cutest", "problem", "verdict", "status", "passes", "objective", "IPOPT", "steps", "objective"
    )
    # The two solvers run side by side, in a process each.
    for name, own, peer in zip(names, outcomes("ours", names), outcomes("ipopt", names), strict=True):
        counts.update([compared(own, peer), own[0]])
        table.row(name, compared(own, peer), *own, *peer)
        if own[0] == peer[0] == "CONVERGED":
            ratios.append(int(own[1]) / int(peer[1]))
    print(dict(counts))
    print(f"our passes over IPOPT's iterations: geometric mean {np.exp(np.mean(np.log(ratios))):.2f}")
    require(not counts["REFUTED"], "a reported success failed the independent check")


if __name__ == "__main__":
    main()
