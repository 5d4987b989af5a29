"""Ending and observing a solve outside `jit`: Ctrl-C, `time_limit`, `callback`, `verbose` and `history`."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from ..helpers import assert_close

START = np.array([1.0, 5, 5, 1])
# Problem 71 of Hock and Schittkowski.
PROBLEM = scp.Problem(
    lambda x, _: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
    constraints=[scp.Inequality(lambda x, _: 25 - jnp.prod(x)), scp.Equality(lambda x, _: x @ x - 40)],
    domain=scp.Box(1, 5),
)
OPTIMUM = 17.0140173


def test_a_callback_sees_each_step_and_may_stop_the_solve():
    seen = []
    whole = scp.solve(PROBLEM, START, callback=seen.append)
    assert [each.accepted_steps for each in seen] == list(range(1, int(whole.stats.accepted_steps) + 1))
    assert_close(seen[-1].x, whole.x)

    stopped = scp.solve(PROBLEM, START, callback=lambda progress: progress.accepted_steps == 4)
    assert (stopped.status, stopped.stats.accepted_steps) == (scp.Status.STOPPED, 4)
    assert not stopped.success
    assert_close(stopped.residuals.violation, min(each.violation for each in seen[:4]))
    assert_close(scp.solve(PROBLEM, stopped).objective, OPTIMUM)

    def impatient(_):
        raise StopIteration

    assert scp.solve(PROBLEM, START, callback=impatient).status == scp.Status.STOPPED


def test_a_time_limit_returns_the_best_point():
    late = scp.solve(PROBLEM, START, time_limit=0)
    assert late.status == scp.Status.TIME_LIMIT
    assert np.all((late.x >= 1) & (late.x <= 5))
    assert_close(late.objective, PROBLEM.smooth(late.x, None))
    assert scp.solve(PROBLEM, START, time_limit=1e4).success


def test_ctrl_c_ends_an_endless_solve_and_spoils_no_later_one():
    def valley(x, _):
        return jnp.sum(jnp.logspace(0, 12, 50) * x**2)

    def solve(steps):
        return scp.solve(scp.Problem(valley), np.ones(50), method=scp.SCP(1e13), max_steps=steps, throw=False)

    solve(3)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        with pytest.raises(KeyboardInterrupt):
            solve(2**31 - 1)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert solve(3).status == scp.Status.MAX_STEPS


def test_observers_change_neither_the_route_nor_the_steps(capsys):
    plain, seen = scp.solve(PROBLEM, START), scp.solve(PROBLEM, START, verbose=True, history=30)
    assert (seen.stats.method, seen.stats.steps) == (plain.stats.method, plain.stats.steps)
    assert_close(seen.x, plain.x, 1e-12)
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("Route: interior")
    assert lines[1] == "Algebra: dense."
    assert_close(float(lines[-1].split()[1]), OPTIMUM)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"time_limit": -1}, ValueError, "nonnegative"),
        ({"callback": 3}, TypeError, "function of one argument"),
        ({"time_limit": 1}, TypeError, "outside `jit`"),
    ],
)
def test_what_cannot_be_watched_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        jax.eval_shape(lambda x0: scp.solve(PROBLEM, x0, **options), START)
