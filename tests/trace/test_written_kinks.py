"""Kinks written in NumPy style are solved as exactly as terms are."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxscp as scp

from ..helpers import assert_close, central_difference, cvxpy_minimum, distance

TARGET = np.array([3, -0.4, 0.9, -2])


def with_kink(kink, **fields):
    return scp.Problem(lambda x, y: distance(x, y) + kink(x), **fields)


def test_abs_gives_exact_zeros():
    x = scp.solve(with_kink(lambda x: jnp.abs(x).sum()), np.ones(4), TARGET).x
    assert_close(x, [2, 0, 0, -1])
    assert x[1] == x[2] == 0


def test_a_norm_that_is_least_at_its_kink():
    problem = scp.Problem(lambda x, _: jnp.linalg.norm(x - np.array([0.3, 0.6])), domain=scp.Box(0, 1))
    assert_close(scp.solve(problem, np.zeros(2)).x, [0.3, 0.6])


# Each is written for JAX and for CVXPY.
CONVEX = {
    "relu of a norm": (
        lambda x: 9 * jax.nn.relu(jnp.linalg.norm(x) - 1),
        lambda x: 9 * cp.pos(cp.norm(x) - 1),
    ),
    "dead zone": (lambda x: jnp.maximum(abs(x) - 0.5, 0).sum(), lambda x: cp.sum(cp.pos(cp.abs(x) - 0.5))),
    "squared l1": (lambda x: jnp.linalg.norm(x, 1) ** 2 / 4, lambda x: cp.norm1(x) ** 2 / 4),
    "row maxima": (
        lambda x: 4 * x.reshape(2, 2).max(1).sum() - 3 * x.min(),
        lambda x: 4 * (cp.max(x[:2]) + cp.max(x[2:])) - 3 * cp.min(x),
    ),
    "largest of norms": (
        lambda x: 3 * jnp.maximum(abs(x[:2]).sum(), jnp.sqrt(x[2] ** 2 + x[3] ** 2)),
        lambda x: 3 * cp.maximum(cp.norm1(x[:2]), cp.norm(x[2:])),
    ),
    "elastic net": (
        lambda x: jnp.sum(abs(x) + abs(x) ** 2) + jnp.clip(x, min=1).mean(),
        lambda x: cp.norm1(x) + cp.sum_squares(x) + cp.mean(cp.maximum(x, 1)),
    ),
}


def side_by_side(kinks):
    """One problem, with a row of x for each kink."""
    return with_kink(lambda x: sum(kink(row) for kink, row in zip(kinks, x, strict=True)))


@pytest.mark.parametrize("names", [list(CONVEX)[:3], list(CONVEX)[3:]], ids=", ".join)
def test_nested_kinks_against_cvxpy_and_differences(names):
    problem, x = side_by_side([CONVEX[name][0] for name in names]), cp.Variable((3, 4))
    theirs = sum(cp.sum_squares(x[i] - TARGET) / 2 + CONVEX[name][1](x[i]) for i, name in enumerate(names))
    solution = scp.solve(problem, np.zeros((3, 4)), TARGET)
    assert_close(solution.objective, cvxpy_minimum(theirs))
    assert_close(solution.x, x.value, 1e-4)

    def minimiser(target):
        return scp.solve(problem, np.zeros((3, 4)), target).x

    direction = np.array([0.3, -1, 0.5, 0.7])
    expected = central_difference(minimiser, TARGET, direction, 1e-3)
    assert_close(jax.jvp(minimiser, (TARGET,), (direction,))[1], expected, 1e-4)


def test_kinks_in_constraints_of_one_row_and_of_many():
    rows = [
        lambda x, _: abs(x).sum() - 2.2,
        lambda x, _: {"box": abs(x - 0.1) - 1.3, "discs": jnp.linalg.norm(x.reshape(2, 2), axis=1) - 1.5},
    ]
    solution = scp.solve(scp.Problem(distance, constraints=[*map(scp.Inequality, rows)]), np.zeros(4), TARGET)
    x = cp.Variable(4)
    limits = [cp.norm1(x) <= 2.2, cp.abs(x - 0.1) <= 1.3, cp.norm(x[:2]) <= 1.5, cp.norm(x[2:]) <= 1.5]
    assert_close(solution.objective, cvxpy_minimum(cp.sum_squares(x - TARGET) / 2, limits))
    assert_close(solution.multipliers[0], limits[0].dual_value, 1e-5)
    assert_close(solution.multipliers[1]["box"], limits[1].dual_value, 1e-5)


def test_kinks_of_complex_variables_under_an_equality():
    target = np.outer(TARGET[:3], [1, 1j]) + np.array([[0.5j, 1], [0, -1], [2, 0.3j]])

    def cost(z, _):
        length = jnp.sqrt(jnp.sum((z[0] * z[0].conj()).real))
        kinks = length + 0.3 * abs(z).sum() + jnp.linalg.norm(z[1:], "nuc")
        return jnp.sum(abs(z - target) ** 2) + kinks

    problem = scp.Problem(cost, constraints=[scp.Equality(lambda z, _: z.sum() - 1)])
    solution, z = scp.solve(problem, np.zeros((3, 2), complex)), cp.Variable((3, 2), complex=True)
    kinks = cp.norm(z[0]) + 0.3 * cp.sum(cp.abs(z)) + cp.normNuc(z[1:])
    assert_close(solution.objective, cvxpy_minimum(cp.sum_squares(z - target) + kinks, [cp.sum(z) == 1]))
    assert_close(solution.x, z.value, 1e-4)


def test_nonconvex_nestings():
    problem = side_by_side([lambda x: jnp.minimum(abs(x), 1).sum(), lambda x: 0.7 * abs(abs(x) - 1).sum()])
    assert_close(scp.solve(problem, np.tile(TARGET, (2, 1)), TARGET).x, [[3, 0, 0, -2], [2.3, -1, 1, -1.3]])


def test_kinks_that_cancel_make_no_false_minimum():
    hubers = [
        lambda x: optax.huber_loss(x).sum(),
        lambda x: jnp.sum(jnp.minimum(abs(x), 1) ** 2 / 2 + jnp.maximum(abs(x) - 1, 0)),
        lambda x: jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5).sum(),
    ]
    solution = scp.solve(side_by_side(hubers), np.zeros((3, 4)), np.array([2.5, -0.4, 2.9, -2.2]))
    assert_close(solution.x, [[1.5, -0.2, 1.9, -1.2]] * 3)


def test_a_weight_in_args_may_have_either_sign():
    problem = scp.Problem(lambda x, w: distance(x, TARGET) + w @ abs(x))
    assert_close(scp.solve(problem, TARGET, np.array([1, 1, -1, -0.5])).x, [2, 0, 1.9, -2.5])


def test_a_large_sparse_problem_keeps_its_structure():
    y = np.repeat([0.0, 1.0, -1.0], 200) + 0.3 * np.random.default_rng(0).standard_normal(600)
    problem = scp.Problem(lambda x, weight: distance(x, y) + weight * abs(jnp.diff(x)).sum())
    solution, x = scp.solve(problem, y, 3.0), cp.Variable(600)
    assert solution.stats.method.startswith("interior")
    assert_close(solution.objective, cvxpy_minimum(cp.sum_squares(x - y) / 2 + 3 * cp.tv(x)))


def test_a_named_method_still_takes_what_it_took():
    discs = scp.Inequality(lambda x, _: jnp.linalg.norm(x.reshape(2, 2), axis=1) - 1)
    solution = scp.solve(
        scp.Problem(distance, constraints=discs), np.full(4, 0.1), TARGET, method=scp.SCPls()
    )
    pairs = TARGET.reshape(2, 2)
    assert_close(solution.x, (pairs / np.linalg.norm(pairs, axis=1, keepdims=True)).ravel())


def test_a_stall_names_the_kink_and_its_line():
    def objective(x, y):
        return distance(x, y) + jnp.sin(jnp.abs(x).sum() / 100) * 100

    line = objective.__code__.co_firstlineno + 1
    with pytest.raises(scp.SolveError, match=rf"`abs` at test_written_kinks.py:{line}\. Write"):
        scp.solve(scp.Problem(objective), np.ones(4), TARGET, max_steps=300)


def spellings(rng):
    """Pairs of a term and the same function in NumPy style."""
    A, b, w = rng.standard_normal((3, 6)), rng.standard_normal(3), rng.uniform(0.3, 1.2)

    def affine(x, _=None):
        return A @ x - b

    return [
        (scp.L1(w), lambda x: w * jnp.abs(x).sum()),
        (scp.L1(w).of(affine), lambda x: jnp.linalg.norm(w * affine(x), 1)),
        (scp.L2(w).of(affine), lambda x: w * jnp.sqrt(affine(x) @ affine(x))),
        (scp.LInf(w), lambda x: w * jnp.linalg.norm(x, np.inf)),
        (scp.GroupL2(w, 2), lambda x: w * jnp.linalg.norm(x.reshape(3, 2), axis=1).sum()),
        (scp.Hinge(w).of(affine), lambda x: jnp.sum(w * jax.nn.relu(affine(x)))),
        (scp.Max(w).of(affine), lambda x: -w * jnp.min(-affine(x))),
        (scp.L1(w) - scp.L2(w / 2), lambda x: w * (abs(x).sum() - jnp.linalg.norm(x) / 2)),
    ]


@pytest.mark.parametrize("seed", range(2))
def test_both_spellings_give_the_same_solutions_and_gradients(seed):
    rng = np.random.default_rng(seed)
    pairs = spellings(rng)
    chosen, (limit, written_limit) = pairs[seed::2], pairs[rng.integers(7)]
    level = 1 + written_limit(np.zeros(6))
    named = scp.Problem(distance, sum(term for term, _ in chosen), scp.Inequality(lambda x, _: -level, limit))
    written = with_kink(
        lambda x: sum(kink(x) for _, kink in chosen),
        constraints=scp.Inequality(lambda x, _: written_limit(x) - level),
    )
    results = []
    for problem in (named, written):

        def score(target, problem=problem):
            solution = scp.solve(problem, np.zeros(6), target)
            return solution.x @ np.arange(6.0) + solution.objective, solution.x

        targets = 3 * np.random.default_rng(seed).standard_normal((8, 6))
        results.append([jax.grad(score, has_aux=True)(target) for target in targets])
    assert_close(*map(np.array, results), 1e-5)
