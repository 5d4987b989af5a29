import contextlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def least_squares(x, data):
    A, b = data
    return jnp.sum((A @ x - b) ** 2) / 2


def regression(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((rows, columns)) / rows**0.5, rng.standard_normal(rows)


def cvxpy_minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value


def central_difference(function, point, direction, step=1e-5):
    ahead, behind = function(point + step * direction), function(point - step * direction)
    return (np.asarray(ahead) - np.asarray(behind)) / (2 * step)


def assert_close(actual, expected, tolerance=1e-6):
    """Within `tolerance` of the expected values' size, or absolutely where they are below one."""
    scale = max(1.0, np.max(np.abs(expected), initial=0))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, equal_nan=False)


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
