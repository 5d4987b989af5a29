"""Tables 8 and 9 of the iLPA paper: how often 100 random starts find the optimum."""

import numpy as np

import jaxscp as scp

from .dc_problems import CONSTRAINED, EXAMPLES, random_starts
from .timing import Table, parser, require, timed


def counts(problem, size, optimum, method):
    solutions, seconds, _ = timed(lambda: scp.solve_batch(problem, random_starts(size), method=method), 1)
    found = int(np.sum(np.abs(solutions.objective - optimum) < 1e-5))
    return f"{found} ({int(solutions.success.sum())} certified, {10 * seconds:.2g} ms)"


def main():
    first = -1 if parser(__doc__).parse_args().quick else None
    table = Table("dc", "problem", "ILPA", "default", "paper's iLPA (quoted)", "paper's nmBDCA (quoted)")
    for name, (problem, size, optimum, *quoted) in list(EXAMPLES.items())[first:]:
        table.row(name, *(counts(problem, size, optimum, method) for method in (scp.ILPA(), None)), *quoted)
    for name, (objective, rows, box, size, penalty, optimum, *quoted) in list(CONSTRAINED.items())[first:]:
        penalised = scp.Problem(objective, scp.Hinge(penalty).of(rows), domain=box)
        constrained = scp.Problem(objective, constraints=[scp.Inequality(rows)], domain=box)
        table.row(
            name,
            counts(penalised, size, optimum, scp.ILPA()),
            counts(constrained, size, optimum, None),
            *quoted,
        )
        best = scp.multistart(constrained, random_starts(size, 1000))
        require(abs(best.objective - optimum) < 1e-5, f"multistart missed the optimum of {name}")


if __name__ == "__main__":
    main()
