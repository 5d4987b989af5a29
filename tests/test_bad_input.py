import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from .helpers import distance, regression

A, b = regression(4, 6)
recover = scp.models.sparse_recovery


def solving(x0=(0.0, 0.0, 0.0), **fields):
    return lambda: scp.solve(scp.Problem(**fields), np.array(x0), 0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scp.L1(-1), "weight must be finite and nonnegative"),
        (lambda: scp.L1([1, np.nan]), "weight must be finite"),
        (lambda: scp.L2([1, 2]), "must be a scalar"),
        (lambda: scp.SCAD(1, a=1), "a must be"),
        (lambda: scp.Lq(q=2), "q must lie"),
        (lambda: scp.TopK(3), "k must be given"),
        (lambda: scp.Box([0, 2], 1), "lower must not exceed upper"),
        (lambda: scp.Box([0, 0], [1, 1, 1]), r"\(2,\).*\(3,\)"),
        (lambda: scp.Ball(-1), "radius"),
        (lambda: scp.Polyhedron(np.eye(2), np.ones(3)), r"\(2, 2\).*\(3,\)"),
        (lambda: scp.Problem(constraints=[distance]), "Inequality"),
        (lambda: scp.Problem(scp.L1()), "nonsmooth"),
        (solving(smooth=lambda x, _: x), r"real scalar.*\(3,\)"),
        (solving(nonsmooth=scp.L1(np.ones(2))), r"\(2,\).*\(3,\)"),
        (solving(nonsmooth=scp.L1(np.ones((3, 1)))), r"\(3, 1\).*\(3,\)"),
        (solving(nonsmooth=scp.Nuclear()), "one matrix"),
        (solving(nonsmooth=scp.L1().on(lambda x: 2 * x[:1])), "must pick"),
        (solving(domain=scp.Box(np.zeros(2), 1)), r"lower has shape \(2,\).*\(3,\)"),
        (solving(x0=[]), "no variables"),
        (solving(constraints=scp.Inequality(lambda x, _: x.sum() <= 1)), "Constraint 0.*comparison"),
        (solving(constraints=scp.Equality(lambda x, _: [x[0], x == 1])), "Constraint 0.*comparison"),
        (solving(smooth=lambda x: x @ x), r"called with \(x, args\)"),
        (lambda: scp.Problem(constraints=[scp.Box(0, 1)]), "domain="),
        (lambda: scp.L1(distance), r"\.of\(F\)"),
        (lambda: scp.solve(scp.Problem(), 0.0, tol=-1), "tol"),
        (lambda: scp.solve(scp.Problem(), 0.0, method=scp.SCPls), "method must be"),
        (
            lambda: scp.solve(scp.Problem(constraints=scp.Equality(distance)), 0.0, 1.0, method=scp.SCP()),
            "method=None",
        ),
        (lambda: recover(A, b[:3], 0.1), r"A has shape \(4, 6\), but b has shape \(3,\)"),
        (lambda: recover(A, b, -0.1), "delta must be"),
        (lambda: recover(A, b, 0.1, mu=2), "mu must"),
        (lambda: recover(A, b, 0.1, loss="huber"), "loss must be one of"),
        (lambda: recover(lambda x: x, b, 0.1), "x_shape"),
        (lambda: recover(A, np.stack([b, b]), np.ones(3)), "batch axes disagree"),
        (lambda: recover(A, b, 0.1, tolerance=1), "Unknown keyword"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_bad_values_under_jit_are_statuses():
    @jax.jit
    def status(weight, lower, target):
        problem = scp.Problem(distance, scp.L1(weight), domain=scp.Box(lower, 1.0))
        return scp.solve(problem, jnp.zeros(2), target, throw=False).status

    assert status(1.0, 0.0, 2.0) == scp.Status.CONVERGED
    assert status(-1.0, 0.0, 2.0) == status(1.0, 3.0, 2.0) == scp.Status.INVALID_INPUT
    assert status(1.0, 0.0, np.nan) == status(1.0, 0.0, np.inf) == scp.Status.NONFINITE


def test_throw_raises_with_advice_inside_and_outside_jit():
    def run(target):
        return scp.solve(scp.Problem(distance), jnp.zeros(2), target).x

    with pytest.raises(scp.SolveError, match="NONFINITE.*Check x0") as caught:
        run(np.nan)
    assert caught.value.solution.status == scp.Status.NONFINITE
    with pytest.raises(Exception, match="NONFINITE.*Check x0"):
        jax.block_until_ready(jax.jit(run)(np.nan))


@pytest.mark.parametrize(
    ("problem", "size", "method"),
    [
        (scp.Problem(lambda x, _: x.sum()), 2, None),
        (scp.Problem(lambda x, _: x.sum()), 2, scp.SCPls()),
        (scp.Problem(lambda x, _: -x @ x), 2, None),
        (scp.Problem(lambda x, _: -jnp.log(x).sum()), 1, None),
        (scp.Problem(nonsmooth=scp.L1() - scp.L2(2)), 60, None),
        (scp.Problem(lambda x, _: x[0], constraints=[scp.Equality(lambda x, _: x[0] - 2 * x[1])]), 2, None),
        (
            scp.Problem(lambda x, _: x[0], constraints=[scp.Inequality(lambda x, _: x[1:] @ x[1:] - 1)]),
            60,
            None,
        ),
    ],
)
def test_unbounded_problems_end_quickly(problem, size, method):
    solution = scp.solve(problem, np.ones(size), method=method, throw=False)
    assert solution.status == scp.Status.UNBOUNDED
    assert solution.stats.steps < 500


def test_a_dense_matrix_that_would_exhaust_memory_is_refused():
    problem = scp.Problem(distance, scp.LqHinge().of(lambda x, _: jnp.cumsum(x)))
    with pytest.raises(ValueError, match="50000×50000.*cumsum.*134,217,728 entries.*method=None"):
        scp.solve(problem, np.zeros(50_000), 1.0, method=scp.SSQP())
