"""Functions that JAX can differentiate only once, or in one mode."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.experimental.ode import odeint

import jaxscp as scp

from ..helpers import assert_close, distance

END = np.array([1.0, 2.0])


def by_diffrax(y0, **keywords):
    term = diffrax.ODETerm(lambda t, y, _: -y)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, y0, **keywords).ys[-1]


def by_odeint(y0):
    return odeint(lambda y, t: -y, y0, jnp.array([0.0, 1.0]))[-1]


@pytest.mark.parametrize(("flow", "as_constraint"), [(by_diffrax, True), (by_odeint, False)])
def test_an_ode_at_its_default_settings(flow, as_constraint):
    fields = {"constraints": scp.Equality(lambda y0, end: flow(y0) - end)} if as_constraint else {}
    fit = None if as_constraint else lambda y0, end: distance(flow(y0), end)
    assert_close(scp.solve(scp.Problem(fit, domain=scp.Box(0, 10), **fields), np.ones(2), END).x, np.e * END)


def cube_root(a):
    def newton(r):
        return r - (r**3 - a) / (3 * r**2)

    return newton(jax.lax.while_loop(lambda r: jnp.max(abs(r**3 - a)) > 1e-13, newton, jnp.ones_like(a)))


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (cube(x), x), lambda x, slope: (3 * x**2 * slope,))


@pytest.mark.parametrize(
    ("function", "inverse", "slope"),
    [
        (cube_root, END**3, 3 * END**2),
        (cube, np.cbrt(END), np.cbrt(END) / END / 3),
        (lambda y0: by_diffrax(y0, adjoint=diffrax.ForwardMode()), np.e * END, [np.e] * 2),
    ],
    ids=["while_loop", "custom_vjp", "Diffrax in forward mode"],
)
def test_one_mode_gives_a_solution_with_both(function, inverse, slope):
    problem = scp.Problem(lambda x, end: distance(function(x), end), domain=scp.Box(0.1, 20))

    def minimiser(end):
        return scp.solve(problem, np.full(2, 1.5), end).x

    assert_close(minimiser(END), inverse)
    assert_close(jax.jacrev(minimiser)(END), np.diag(slope), 1e-5)


def from_scipy(function, x):
    return jax.pure_callback(lambda x: function(np.asarray(x)), jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_jvp
def gammaln(x):
    return from_scipy(scipy.special.gammaln, x)


gammaln.defjvp(lambda x, move: (gammaln(*x), from_scipy(scipy.special.digamma, *x) * move[0]))


def test_one_derivative_is_enough_to_solve_and_to_differentiate_the_objective():
    problem = scp.Problem(lambda x, tilt: gammaln(x) + tilt * x, domain=scp.Box(0.1, 5))
    assert_close(scp.solve(problem, 3.0, 0.0).x, 1.461632)
    assert_close(jax.grad(lambda tilt: scp.solve(problem, 3.0, tilt).objective)(0.0), 1.461632)
    with pytest.raises(TypeError, match="second derivatives.*`pure_callback` at test_few_derivatives.py"):
        jax.grad(lambda tilt: scp.solve(problem, 3.0, tilt).x)(0.0)


def test_a_kink_beside_such_a_function_is_still_lifted():
    problem = scp.Problem(
        lambda x, _: gammaln(x).sum() + abs(x - np.array([2.0, 9])).sum(), domain=scp.Box(0.1, 9)
    )
    x = scp.solve(problem, np.ones(2)).x
    assert_close([x[0], scipy.special.digamma(x[1])], [2, 1])


def test_no_derivative_at_all_is_refused_by_name():
    with pytest.raises(TypeError, match="`pure_callback` at test_few_derivatives.py"):
        scp.solve(scp.Problem(lambda x, _: from_scipy(scipy.special.gammaln, x)), 3.0)
