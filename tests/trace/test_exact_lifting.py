"""The answer is that of the functions as they were written, whatever was lifted on the way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxscp as scp

from ..helpers import assert_close, central_difference, distance


def with_kink(kink, **fields):
    return scp.Problem(lambda x, y: distance(x, y) + kink(x), **fields)


def scad(x, w=0.8, a=3.7):
    middle = (2 * a * w * abs(x) - x**2 - w**2) / (2 * (a - 1))
    return jnp.where(abs(x) <= w, w * abs(x), jnp.where(abs(x) <= a * w, middle, w**2 * (a + 1) / 2))


CONCAVE = {
    "saturating": (lambda x: 1 - jnp.exp(-10 * abs(x)), [-1, 1, 3]),
    "logarithm": (lambda x: jnp.log1p(10 * abs(x)), [1, 1, 1]),
    "fraction": (lambda x: abs(x) / (0.5 + abs(x)), [1, 1, 1]),
    "root": (lambda x: jnp.sqrt(abs(x)), [1, -1, 1]),
    "scad": (scad, [1, 1, 1]),
}


@pytest.mark.parametrize(
    "names", [["saturating"], ["logarithm"], ["fraction", "root", "scad"]], ids=", ".join
)
def test_concave_functions_of_kinks(names):
    target, starts = (
        np.array([3, -6, 0.05]),
        {name: np.array(CONCAVE[name][1], float) for name in names},
    )

    def cost(x, target):
        return sum(distance(x[name], target) + CONCAVE[name][0](x[name]).sum() for name in x)

    solution = scp.solve(scp.Problem(cost), starts, target)
    assert_close(solution.objective, cost(solution.x, target), 1e-14)
    for name in names:
        penalty = CONCAVE[name][0]
        expected = [
            minimize_scalar(lambda x, y=y, f=penalty: (x - y) ** 2 / 2 + float(f(x)), bounds=(y - 1, y + 1)).x
            for y in target[:2]
        ]
        assert_close(solution.x[name][:2], expected, 1e-5)
        assert solution.x[name][2] == 0, name


def test_the_derivative_through_a_concave_function_of_a_kink():
    problem = scp.Problem(lambda x, p: distance(x, p[:3]) + p[3] * jnp.log(p[4] + abs(x)).sum())
    data, direction = np.array([3, -6, 0.05, 1, 0.1]), np.array([1, 0.5, 0.3, -0.7, 0.2])

    @jax.jit
    def outputs(p):
        solution = scp.solve(problem, data[:3], p)
        return jnp.append(solution.x, solution.objective)

    expected = central_difference(outputs, data, direction, 1e-4)
    assert_close(jax.jvp(outputs, (data,), (direction,))[1], expected, 1e-5)


def test_the_logarithm_of_a_whole_norm():
    solution = scp.solve(with_kink(lambda x: 2 * jnp.log(0.1 + abs(x).sum())), np.ones(2), np.array([4, 0.2]))
    assert_close(solution.x, [(3.9 + (3.9**2 - 6.4) ** 0.5) / 2, 0])


MASK = np.array([True, False, True])
KINKS = {
    "clip": (lambda x: jnp.clip(x, 0, 1).sum(), [0.5, 0.5], [5, -3], [0, 0]),
    "infinite": (lambda x: jnp.minimum(x, np.inf).sum() / 2, [1, -2], [0, 0], [0.5, -2.5]),
    "huge": (lambda x: jnp.maximum(x, np.array([-1e20, -np.inf, 1.8])).sum(), [2] * 3, [0] * 3, [1, 1, 1.8]),
    "masked": (lambda x: jnp.max(x, where=MASK, initial=-np.inf), [2] * 3, [0] * 3, [1.5, 2, 1.5]),
    "masked by a huge number": (lambda x: jnp.where(MASK, x, -1e30).max(), [2] * 3, [0] * 3, [1.5, 2, 1.5]),
    "missing": (
        lambda x: jnp.where(MASK, abs(x - np.array([0, np.nan, 2])), 0).sum(),
        [2] * 3,
        [0] * 3,
        [1, 2, 2],
    ),
    "broadcast": (lambda x: jnp.maximum(x[0], jnp.zeros(3)).sum(), [2] * 3, [1] * 3, [0, 2, 2]),
}


def test_flat_parts_extreme_constants_masks_and_broadcasts():
    targets, starts = ({name: np.array(each[i], float) for name, each in KINKS.items()} for i in (1, 2))

    def cost(x, targets):
        return sum(distance(x[name], targets[name]) + KINKS[name][0](x[name]) for name in x)

    solution = scp.solve(scp.Problem(cost), starts, targets)
    assert_close(solution.objective, cost(solution.x, targets), 1e-14)
    for name, (*_, expected) in KINKS.items():
        assert_close(solution.x[name], expected)


def test_a_huge_constant_does_not_cancel_a_constraint():
    limit = scp.Inequality(lambda x, _: jnp.minimum(x, 1e20).sum() + 3)
    assert_close(
        scp.solve(scp.Problem(distance, constraints=limit), np.zeros(2), np.array([1.0, -2])).x, [0, -3]
    )


def test_a_bound_on_a_kink_cannot_pass_under_a_square():
    def excess(x, _=None):
        return 1 - jnp.minimum(jnp.exp(x[0]), jnp.exp(x[1])) ** 2

    problem = scp.Problem(lambda x, _: x @ x, constraints=scp.Inequality(excess), domain=scp.Box(-5, -1))
    solution = scp.solve(problem, np.array([-3.0, -4, 1]), throw=False)
    assert solution.status == scp.Status.INFEASIBLE
    assert_close(solution.residuals.violation, excess(solution.x), 1e-14)


def test_the_derivative_in_a_weight_of_zero():
    problem = scp.Problem(lambda x, w: distance(x, np.array([2.0, -3])) + w * abs(x.max()))

    def outputs(w):
        solution = scp.solve(problem, np.full(2, 5.0), w)
        return jnp.append(solution.x, solution.objective)

    assert_close(jax.jacfwd(outputs)(0.0), [-1, 0, 2])
