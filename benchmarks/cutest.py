"""Large CUTEst problems from `sif2jax`, from their given starts and with default settings.

The rule, fixed before any was run: of its constrained, quadratic and bounded problems with 100 to 10,000
variables, every one that records an optimum and imports on its own; and the Lukšan-Vlček families, of
which two record one. Each has a minute. A success is checked against the KKT conditions here.
"""

import faulthandler
from collections import Counter

import jax
import numpy as np

import jaxscp as scp

from .hock_schittkowski import Case, load
from .sizes import in_child
from .timing import Table, once, parser, require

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
    """The projected gradient of the Lagrangian, over the objective's gradient or one."""
    x, (of_h, of_g) = np.asarray(solution.x), solution.multipliers
    pull = jax.jit(jax.grad(lambda x: case.f(x) + of_h @ case.h(x) + of_g @ case.g(x)))(x)
    slack = np.max(np.abs(np.minimum(of_g, -case.g(x))), initial=0)
    moved = np.abs(np.clip(x - pull, case.lower, case.upper) - x).max()
    return max(moved, slack) / max(1, np.abs(jax.jit(jax.grad(case.f))(x)).max())


def outcome(name):
    case, recorded = Case(name), load(name).expected_objective_value
    problem = case.problem()
    solution, seconds = once(lambda: scp.solve(problem, case.x0, throw=False))
    verdict, objective = scp.Status(int(solution.status)).name, float(solution.objective)
    if solution.success and (case.violation(solution.x) > 1e-6 or stationarity(case, solution) > 1e-5):
        verdict = "REFUTED"
    reference = "none"
    if recorded is not None:
        excess = (objective - float(recorded)) / max(1, abs(float(recorded)))
        reference = "equal" if abs(excess) <= 1e-4 else "higher" if excess > 0 else "lower"
    known = "" if recorded is None else f"{float(recorded):.7g}"
    cells = (
        case.x0.size,
        solution.stats.method,
        solution.stats.steps,
        f"{objective:.7g}",
        known,
        f"{seconds:.0f}",
    )
    return ",".join(map(str, (verdict, reference, *cells)))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("names", nargs="*", help="run only these")
    arguments.add_argument("--child", nargs="+", help="solve these in this process")
    options = arguments.parse_args()
    for name in options.child or ():
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        print(outcome(name), flush=True)
        jax.clear_caches()
    if options.child:
        return
    columns = (
        "status",
        "against the record",
        "variables",
        "route",
        "passes",
        "objective",
        "recorded",
        "first call s",
    )
    table, counts = Table("cutest", "problem", *columns), Counter()
    for name, line in in_child(
        "benchmarks.cutest", options.names or (["HAGER1"] if options.quick else NAMES)
    ):
        cells = ["NO ANSWER", ""] if line == "CRASHED" else line.split(",")
        counts[tuple(cells[:2])] += 1
        table.row(name, *cells)
    print(dict(counts))
    require(
        all(status != "REFUTED" for status, _ in counts), "a reported success failed the independent check"
    )


if __name__ == "__main__":
    main()
