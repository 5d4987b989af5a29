"""Outside `jit`, what a new kind of call traces and compiles, and what it takes from the calls before it."""

import io
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxscp as scp
from jaxscp.core import loop, structure
from jaxscp.runtime import waiting

from ..helpers import assert_close, central_difference, compilations, distance

TARGET = np.array([3.0, 4.0])
ON_CIRCLE = scp.Problem(distance, constraints=[scp.Equality(lambda x, _: x @ x - 1)])


def counted(monkeypatch, owner, name):
    calls, function = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: calls.append(name) or function(*given, **named))
    return calls


@pytest.fixture(scope="module")
def solution():
    return scp.solve(ON_CIRCLE, np.ones(2), TARGET)


def test_warm_starts_limits_and_observers_share_the_first_calls_program(solution, capsys):
    with compilations() as compiled:
        warm = scp.solve(ON_CIRCLE, solution, 2 * TARGET)
        scp.solve(ON_CIRCLE, np.ones(2), TARGET, tol=1e-3, max_steps=50, time_limit=100, verbose=True)
    assert compiled == []
    assert warm.stats.steps < solution.stats.steps
    assert_close(warm.x, [0.6, 0.8])
    assert capsys.readouterr().out.startswith("Route: interior")
    scp.solve(ON_CIRCLE, np.ones(2), TARGET)
    assert capsys.readouterr().out == ""


def test_an_edit_and_a_history_leave_the_step_as_it_is(solution, monkeypatch):
    steps = counted(monkeypatch, loop, "search_pass")
    edited = scp.Problem(lambda x, target: distance(x, target) + 6 * x[0], constraints=ON_CIRCLE.constraints)
    with compilations() as compiled:
        assert_close(scp.solve(edited, np.ones(2), TARGET).x, [-0.6, 0.8])
    assert 1 <= len(compiled) <= 2
    assert_close(scp.solve(ON_CIRCLE, np.ones(2), TARGET, history=3).history.objective[0], 6.5)
    assert steps == []


def test_a_function_that_is_only_defined_again_compiles_nothing(solution):
    again = scp.Problem(lambda x, target: distance(x, target), constraints=ON_CIRCLE.constraints)
    with compilations() as compiled:
        assert_close(scp.solve(again, np.ones(2), TARGET).x, solution.x, 0)
    assert compiled == []


def test_a_gradient_runs_the_solves_own_programs(solution, monkeypatch):
    steps, unit = counted(monkeypatch, loop, "search_pass"), TARGET / 5
    expected = (np.eye(2) - np.outer(unit, unit)) / 5
    assert_close(jax.jacrev(lambda target: scp.solve(ON_CIRCLE, np.ones(2), target).x)(TARGET), expected)

    def closing_over(target):
        problem = scp.Problem(lambda x, _: distance(x, target), constraints=ON_CIRCLE.constraints)
        return scp.solve(problem, np.ones(2)).x[0]

    for scale in (1, 2):
        assert_close(jax.grad(closing_over)(scale * TARGET), expected[0] / scale)
    assert steps == []


def test_equal_programs_keep_their_own_derivatives():
    def slope(problem):
        return jax.grad(lambda target: scp.solve(problem, np.zeros(2), target).x[0])(TARGET)

    assert_close(slope(scp.Problem(distance)), [1, 0])
    assert_close(slope(scp.Problem(lambda x, target: distance(x, jax.lax.stop_gradient(target)))), [0, 0])


def test_a_sparse_problem_is_ordered_once_though_an_edit_fills_its_diagonal(monkeypatch):
    """A chain of unit links, pulled by forces. Its heights enter only linearly, until the edit."""
    orderings, steps = counted(monkeypatch, structure, "eliminate"), counted(monkeypatch, loop, "search_pass")
    links = [scp.Equality(lambda v, _: jnp.diff(v[0], prepend=0) - jnp.sin(v[1]))]
    forces, start = np.linspace(-0.02, 0.03, 41), np.zeros((2, 41))

    def energy(v, forces):
        return jnp.sum(v[1] ** 2) / 2 - forces @ v[0]

    def edited(v, forces):
        return energy(v, forces) + 1e-3 * jnp.sum(v[0] ** 2)

    for cost in (energy, edited):
        problem = scp.Problem(cost, constraints=links)
        reduced = jax.jit(jax.value_and_grad(lambda a, f=cost: f((jnp.cumsum(jnp.sin(a)), a), forces)))
        peer = scipy.optimize.minimize(reduced, start[1], jac=True, tol=1e-10)
        assert_close(scp.solve(problem, start, forces).x[1], peer.x)

    def tip(forces):
        return scp.solve(problem, start, forces).x[0, -1]

    assert_close(jax.grad(tip)(forces) @ forces, central_difference(tip, forces, forces))
    assert len(orderings) == 1 and len(steps) <= 1


def test_the_restoration_needs_no_program_of_its_own(solution):
    problem = scp.Problem(distance, constraints=[scp.Equality(lambda x, target: x @ x - target[0])])
    scp.solve(problem, np.ones(2), TARGET)
    with compilations() as compiled:
        status = scp.solve(problem, np.ones(2), -TARGET, throw=False).status
    assert (int(status), compiled) == (scp.Status.INFEASIBLE, [])


def test_data_on_other_devices_are_solved_where_they_lie():
    other, mesh = jax.devices()[1], jax.make_mesh((2,), ("rows",), (jax.sharding.AxisType.Auto,))
    placed = scp.solve(scp.Problem(distance), np.zeros(2), jax.device_put(TARGET, other))
    assert placed.x.devices() == {other}
    assert_close(placed.x, TARGET)
    spread = jax.device_put(np.tile(TARGET, (20_000, 1)), jax.NamedSharding(mesh, jax.P("rows")))
    assert_close(scp.solve(scp.Problem(lambda x, _: distance(x, spread)), np.zeros(2)).x, TARGET)


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.was_written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.was_written.set()
        return super().write(text)


@pytest.mark.parametrize("quiet", ["", "1"])
def test_a_long_wait_on_a_terminal_says_what_it_is_for(quiet, monkeypatch):
    terminal = Terminal()
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(waiting, "_PATIENCE", 0.01)
    monkeypatch.setenv("JAXSCP_QUIET", quiet)

    def slow_to_trace(x, target):
        terminal.was_written.wait(0.2 if quiet else 60)
        return distance(x, target)

    scp.solve(scp.Problem(slow_to_trace), np.zeros(2), TARGET)
    written = terminal.getvalue()
    if quiet:
        assert written == ""
    else:
        assert written.startswith("\rjaxscp: tracing your functions (")
        assert "\n" not in written and written.split("\r")[-2].isspace()
