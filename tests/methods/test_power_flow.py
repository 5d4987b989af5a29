"""Optimal power flow on a random grid, against IPOPT, finite differences and the multipliers."""

import jax
import numpy as np

import jaxscp as scp
from benchmarks.problems import nonlinear, power_flow

from ..helpers import assert_close, central_difference


def test_the_dispatch_and_its_gradient_in_the_loads():
    grid = power_flow.lattice(7)
    case, plants = power_flow.case(grid), grid.sites.size
    problem, peer = nonlinear.as_problem(case)[0], nonlinear.ipopt(case)(case[0])

    def outcome(loads):
        solution = scp.solve(problem, case[0], loads)
        return (solution.x[-2 * plants : -plants], solution.objective), solution

    move = grid.loads * np.random.default_rng(0).standard_normal(grid.loads.shape)
    _, (of_dispatch, of_cost), solution = jax.jvp(outcome, (grid.loads,), (move,), has_aux=True)
    assert_close(solution.objective, peer["best"])
    assert solution.stats.accepted_steps <= 1.5 * peer["steps"]
    assert_close(of_dispatch, central_difference(lambda a: outcome(a)[0][0], grid.loads, move), 1e-5)
    assert_close(of_cost, solution.multipliers[0][:-1] @ move.ravel())
