"""A quadrotor's closed loop beside fatrop: the median period and the worst."""

import jax
import numpy as np

import jaxscp as scp

from .problems import quadrotor
from .timing import Table, parser, require


def by_jaxscp(**options):
    """A period is one call of a jitted function, which shifts the last solution and solves from it."""
    first = jax.jit(lambda state: scp.solve(quadrotor.PROBLEM, quadrotor.GUESS, state, throw=False))
    later = jax.jit(
        lambda last, state: scp.solve(quadrotor.PROBLEM, last.shifted(), state, throw=False, **options)
    )

    def planner(last, state):
        plan = first(state) if last is None else later(last, state)
        return plan, np.asarray(plan.x["u"])[0], float(plan.objective), int(plan.status) == 0

    return planner


def main():
    quick = parser(__doc__).parse_args().quick
    columns = "periods solved", "sum of costs", "first ms", "median ms", "worst later ms"
    table, periods = Table("receding_horizon", "planner", *columns), 5 if quick else 50
    planners = {"fatrop": quadrotor.by_fatrop(), "jaxscp": by_jaxscp()}
    planners |= {} if quick else {"jaxscp, 4 steps a period": by_jaxscp(max_steps=4)}
    runs = [{name: quadrotor.closed_loop(each, periods) for name, each in planners.items()} for _ in range(4)]
    for name in planners:
        # The first run compiles. A period's time is its least in the others.
        (costs, solved, _), times = runs[0][name], 1e3 * np.min([run[name][2] for run in runs[1:]], axis=0)
        table.row(name, int(solved.sum()), f"{costs.sum():.6g}", times[0], np.median(times), times[1:].max())
    (costs, solved, _), peer = runs[0]["jaxscp"], runs[0]["fatrop"][0]
    require(solved.all() and costs.sum() <= peer.sum() * (1 + 1e-4), "a period was not solved as well")


if __name__ == "__main__":
    main()
