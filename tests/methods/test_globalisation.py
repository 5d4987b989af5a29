"""Small problems on which a Newton step overshoots or jams, against their closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from benchmarks.problems import control
from jaxscp.methods import Newton

from ..helpers import assert_close

BOTH = pytest.mark.parametrize("method", [None, Newton()], ids=["interior", "newton"])


@BOTH
def test_the_can_of_least_area(method):
    problem = scp.Problem(
        lambda x, _: 2 * jnp.pi * x[0] * (x[0] + x[1]),
        constraints=[scp.Inequality(lambda x, volume: volume - jnp.pi * x[0] ** 2 * x[1])],
        domain=scp.Box(0, np.inf),
    )
    for volume in np.r_[330, np.logspace(0, 5, 11)]:
        area = scp.solve(problem, np.ones(2), volume, method=method).objective
        assert_close(area, 3 * (2 * np.pi * volume**2) ** (1 / 3))


@BOTH
def test_a_first_step_far_past_an_exponential_bound(method):
    problem = scp.Problem(lambda x, _: x**2, constraints=[scp.Inequality(lambda x, low: low - jnp.exp(x))])
    for low in np.logspace(1, 5, 5):
        assert_close(scp.solve(problem, 0.0, low, method=method).x, np.log(low))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_objective_that_falls_for_ever_along_contradictory_rows(dtype):
    rows = scp.Inequality(lambda x, _: jnp.stack([x[0] - x[1], x[1] - x[0]]) + 1)
    problem = scp.Problem(lambda x, _: -x.sum(), constraints=[rows])
    assert scp.solve(problem, np.zeros(2, dtype), throw=False).status == scp.Status.INFEASIBLE


def test_the_restoration_frees_steps_that_jam_against_the_bounds(capsys):
    """The example of Wächter and Biegler (2000), on which every line search without one fails."""
    rows = scp.Equality(lambda x, _: jnp.stack([x[0] ** 2 - x[1] + 1, x[0] - x[2] - 1]))
    problem = scp.Problem(lambda x, _: x[0], None, [rows], scp.Box(np.array([-np.inf, 0, 0]), np.inf))
    solution = scp.solve(problem, np.array([-3.0, 1, 1]), verbose=True)
    assert_close(solution.x, [1, 2, 0])
    assert any(line[4:5] == "r" for line in capsys.readouterr().out.splitlines())


def test_the_restoration_moves_a_first_state_that_an_equality_pins():
    """The guess begins on the other side of the post, so the steps jam against it."""
    goal, state = np.array([3.5, 1.3]), np.array([2.6, 1.1, 0.2, 0.5])
    solution = scp.solve(control.PROBLEM, control.guess(), (goal, state))
    assert_close(solution.x["s"][0], state)
    assert solution.objective == pytest.approx(control.by_ipopt([goal], state)[0][0], rel=1e-5)


def test_the_second_order_correction_keeps_whole_steps_on_a_circle():
    """Powell's example of the Maratos effect."""
    circle = scp.Equality(lambda x, _: x @ x - 1)
    problem = scp.Problem(lambda x, _: 2 * (x @ x - 1) - x[0], constraints=[circle])
    for angle in np.linspace(0.01, 0.4, 8):
        solution = scp.solve(problem, np.array([np.cos(angle), np.sin(angle)]))
        assert_close(solution.x, [1, 0])
        assert solution.stats.accepted_steps <= 5
