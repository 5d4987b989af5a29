"""`minimize` beside SciPy's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning, rosen, rosen_der

import jaxscp as scp

from .helpers import assert_close

START = [0.5, 0.2, 0.0]
pytestmark = pytest.mark.filterwarnings("ignore:Equality and inequality")


def rosenbrock(x, height):
    return jnp.sum(height * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def by_slsqp(*arguments, **keywords):
    return scipy.optimize.minimize(*arguments, method="SLSQP", tol=1e-13, **keywords)


STATEMENTS = [
    {
        "bounds": [(0, None), (None, 0.4), (-1, 1)],
        "constraints": {
            "ball": {"type": "ineq", "fun": lambda x, r: r - x @ x, "args": (0.6,)},
            "line": {"type": "eq", "fun": lambda x: x[0] - 4 * x[2]},
        }.values(),
    },
    {
        "bounds": scipy.optimize.Bounds(-1, [1, 1, 0.1]),
        "constraints": [
            LinearConstraint(scipy.sparse.csr_array([[1, 1, 0], [0, 1, 1]]), [-np.inf, 0.5], [1.0, 0.5]),
            NonlinearConstraint(lambda x: np.linalg.norm(x) ** 2, 0.1, 2),
        ],
    },
]


@pytest.mark.parametrize("keywords", STATEMENTS)
def test_the_result_is_slsqps(keywords):
    ours, theirs = (minimize(rosenbrock, START, (10,), **keywords) for minimize in (scp.minimize, by_slsqp))
    assert ours.success is True
    for field in ("x", "fun", "jac", "multipliers"):
        assert_close(ours[field], theirs[field], 1e-4)


@pytest.mark.parametrize("jac", [None, rosen_der, True])
def test_numpy_functions_run_in_float64_as_scipys_method(jac):
    def fun(x):
        seen.append(np.array(x))
        return (rosen(seen[-1]), rosen_der(seen[-1])) if jac is True else rosen(seen[-1])

    seen, bounds = [], [(0, 0.8)] * 3
    expected = by_slsqp(rosen, START, jac=rosen_der, bounds=bounds).x
    with jax.enable_x64(False):
        result = scipy.optimize.minimize(fun, START, method=scp.minimize, jac=jac, bounds=bounds)
    assert result.success and result.x.dtype == np.float64
    assert_close(result.x, expected)
    assert np.min(seen) >= 0 and np.max(seen) <= 0.8


def test_an_error_in_a_numpy_function_comes_out_as_it_is():
    def fun(x):
        if float(x[0]) > 0.6:
            raise KeyError("mine")
        return rosen(x)

    with pytest.raises(KeyError, match="mine"):
        scp.minimize(fun, START)


def test_args_as_python_values():
    def fun(x, weight, mask, names):
        return jnp.sum((x - len(names)) ** 2) + (weight * jnp.sum(x[mask]) if weight > 0 else 0)

    result = scp.minimize(fun, np.zeros(2), (2.0, np.array([True, False]), {"a", "b", "c"}))
    assert_close(result.x, [2, 3])


def test_repeated_calls_compile_once_and_see_what_has_changed():
    compilations, target = [], np.zeros(2)
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    for value in (1.0, 2.0, 3.0):
        count, target[:] = len(compilations), value
        line = LinearConstraint([[1, -1]], value, value)
        result = scp.minimize(
            lambda x, shift: jnp.sum((x - target - shift) ** 2), [0, 0], value, constraints=line
        )
        assert_close(result.x, [2.5 * value, 1.5 * value])
        assert (len(compilations) == count) == (value > 1)


def test_options_are_honoured_or_warned_of():
    assert scp.minimize(rosenbrock, START, 10, options={"ftol": 0}).success
    assert not scp.minimize(rosenbrock, START, 10, options={"maxiter": 1}).success
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxitr"):
        scp.minimize(rosenbrock, START, 10, options={"maxitr": 5})
    with pytest.warns(OptimizeWarning, match="SLSQP"):
        scp.minimize(rosenbrock, START, 10, "SLSQP")


def test_keep_feasible_and_callbacks():
    ball, iterates = NonlinearConstraint(lambda x: x @ x, -np.inf, 0.5, keep_feasible=True), []
    result = scp.minimize(rosenbrock, START, 10, constraints=ball, callback=iterates.append)
    assert len(iterates) == result.nit > 3
    assert np.max(np.sum(np.square(iterates), 1)) <= 0.5
    assert_close(
        result.x, by_slsqp(rosenbrock, START, 10, constraints=NonlinearConstraint(ball.fun, 0, 0.5)).x, 1e-5
    )

    def impatient(intermediate_result):
        if intermediate_result.nit == 2:
            raise StopIteration

    stopped = scp.minimize(rosenbrock, START, 10, constraints=ball, callback=impatient)
    assert not stopped.success
    assert_close(stopped.x, iterates[1])
