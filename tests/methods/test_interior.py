"""The default route for sparse problems, against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.experimental import sparse

import jaxscp as scp
from benchmarks.problems import everyday, nonlinear
from jaxscp.form.layout import Layout
from jaxscp.kkt import assembled
from jaxscp.plan import plan
from jaxscp.trace import lower

from ..helpers import assert_close, central_difference, compilations, cvxpy_minimum, distance

SIZE = 120
TARGET = np.sin(np.arange(SIZE) / 9) + 0.5 * np.random.default_rng(0).standard_normal(SIZE)
LABELS = np.arange(SIZE) ** 2 % 31 % 17


def smooth(x, target):
    return distance(x, target) + jnp.sum(jnp.diff(x) ** 2) / 2


def steps(x, _):
    return jnp.diff(x)


def pairs(x):
    return cp.reshape(x, (-1, 2), "C")


# The fields of a problem, and its terms and constraints in CVXPY.
CONVEX = {
    "kinks in a box": (
        {
            "nonsmooth": scp.L1(0.4)
            + scp.L1(0.1 * (LABELS[1:] % 3)).of(steps)
            + scp.Hinge(0.5).of(lambda x, _: x - 0.2),
            "domain": scp.Box(-0.3, np.where(LABELS == 1, -0.3, np.inf)),
        },
        lambda x: (
            0.4 * cp.norm1(x) + 0.1 * (LABELS[1:] % 3) @ cp.abs(cp.diff(x)) + 0.5 * cp.sum(cp.pos(x - 0.2)),
            [x >= -0.3, x[LABELS == 1] <= -0.3],
        ),
    ),
    "norms": (
        {"nonsmooth": scp.GroupL2(1.5, LABELS) + scp.L1(0.1) + scp.L2().of(steps)},
        lambda x: (
            1.5 * sum(cp.norm(x[k == LABELS]) for k in set(LABELS)) + 0.1 * cp.norm1(x) + cp.norm(cp.diff(x)),
            [],
        ),
    ),
    "maxima on a simplex": (
        {"nonsmooth": scp.Max(3.0) + scp.LInf(2.0).of(steps), "domain": scp.Simplex(10.0)},
        lambda x: (3 * cp.max(x) + 2 * cp.norm_inf(cp.diff(x)), [x >= 0, cp.sum(x) == 10]),
    ),
    "cones and curved rows in a ball": (
        {
            "constraints": [
                scp.Conic(
                    lambda x, _: jnp.c_[x.reshape(-1, 2), jnp.full(SIZE // 2, 0.8)], scp.SecondOrderCone()
                ),
                scp.Conic(lambda x, _: x[::5], scp.NonnegativeCone()),
                scp.Inequality(lambda x, _: jnp.exp(x[1:]) + x[:-1] ** 2 - 2),
            ],
            "domain": scp.Ball(4.0, 0.1),
        },
        lambda x: (
            0,
            [
                cp.norm(pairs(x), axis=1) <= 0.8,
                x[::5] >= 0,
                cp.exp(x[1:]) + x[:-1] ** 2 <= 2,
                cp.norm(x - 0.1) <= 4,
            ],
        ),
    ),
    "budgets and repeated rows": (
        {
            "constraints": [
                scp.Inequality(lambda x, _: -20.0, scp.L1()),
                scp.Inequality(lambda x, _: x[0] - 3.0, scp.Hinge(0.5 + LABELS[1:] % 2).of(steps)),
                *[scp.Equality(lambda x, _: jnp.append(x[::10] - x[5::10], x.sum() - 1))] * 2,
            ]
        },
        lambda x: (
            0,
            [
                cp.norm1(x) <= 20,
                x[0] + (0.5 + LABELS[1:] % 2) @ cp.pos(cp.diff(x)) <= 3,
                x[::10] == x[5::10],
                cp.sum(x) == 1,
            ],
        ),
    ),
}


@pytest.mark.parametrize("name", CONVEX)
def test_answers_equal_cvxpys_and_gradients_equal_differences(name):
    fields, peer = CONVEX[name]
    problem, (weights, direction) = (
        scp.Problem(smooth, **fields),
        np.random.default_rng(1).standard_normal((2, SIZE)),
    )

    def score(target):
        solution = scp.solve(problem, np.zeros(SIZE), target, tol=1e-10)
        return weights @ solution.x + sum(jnp.sum(m) for m in solution.multipliers[:1]), solution

    gradient, solution = jax.grad(score, has_aux=True)(TARGET)
    x = cp.Variable(SIZE)
    terms, constraints = peer(x)
    expected = cvxpy_minimum(
        (cp.sum_squares(x - TARGET) + cp.sum_squares(cp.diff(x))) / 2 + terms, constraints
    )
    assert solution.stats.method.startswith("interior")
    assert solution.stats.steps <= 40
    assert_close(solution.objective, expected, 1e-7)
    assert_close(gradient @ direction, central_difference(lambda t: score(t)[0], TARGET, direction), 1e-4)
    if name in ("kinks in a box", "norms"):
        is_zero = np.abs(x.value) < 1e-6
        assert is_zero.any()
        np.testing.assert_array_equal(solution.x == 0, is_zero)


def test_total_variation_of_2000_points_in_float32():
    y = np.sin(np.arange(2000) / 50) + np.random.default_rng(0).standard_normal(2000)
    solution = scp.solve(scp.Problem(distance, scp.L1(2.0).of(steps)), np.float32(y), np.float32(y))
    x = cp.Variable(2000)
    cvxpy_minimum(cp.sum_squares(x - y) / 2 + 2 * cp.tv(x))
    assert_close(solution.x, x.value, 1e-2)


def test_a_rockets_landing_equals_clarabels():
    problem, x0, args, peer = everyday.landing()
    assert_close(scp.solve(problem, x0, args).objective, peer.solve(solver=cp.CLARABEL))


@pytest.mark.parametrize(
    ("name", "size", "optimum", "passes"),
    [
        ("chain", 10_000, 5.06848, 25),
        ("rocket", 1300, -1.012837, 100),
        ("luksan", 10_000, 6.2324586, 100),
    ],
)
def test_nonlinear_programmes_reach_their_known_optima_in_few_passes(name, size, optimum, passes):
    case = getattr(nonlinear, name)(size)
    problem, judged = nonlinear.as_problem(case)
    objective, violation = judged(scp.solve(problem, case[0], max_steps=passes).x)
    assert_close(objective, optimum)
    assert violation <= 1e-7


def test_the_general_solve_replaces_the_factors_of_a_cone_problem_that_answer_badly(monkeypatch):
    rows = [scp.Equality(lambda x, _: x[::2] - x[1::2])]
    problem = scp.Problem(smooth, constraints=rows, domain=scp.Ball(1e3))
    solve, direction = lambda t: scp.solve(problem, np.zeros(SIZE), t).x, np.cos(np.arange(SIZE))
    # The solution is linear in the target.
    expected = solve(direction)
    spoiled = []

    def with_wrong_hessian(structure, lifting, derivatives, units):
        spoiled.append(derivatives._replace(hessian=2 * derivatives.hessian))
        return assembled(structure, lifting, spoiled[-1], units)

    monkeypatch.setattr("jaxscp.derivative.structured.assembled", with_wrong_hessian)
    assert_close(jax.jvp(solve, (TARGET,), (direction,))[1], expected)
    assert spoiled


def test_subtracted_terms_end_where_their_linearisation_is_minimal():
    solution = scp.solve(scp.Problem(smooth, scp.MCP(0.4, 5.0) - scp.TopK(0.1, 4)), np.zeros(SIZE), TARGET)
    found, x = np.asarray(solution.x), cp.Variable(SIZE)
    slope = np.clip(found / 5, -0.4, 0.4) + 0.1 * np.sign(found) * (
        np.abs(found) >= np.sort(np.abs(found))[-4]
    )
    cvxpy_minimum(
        (cp.sum_squares(x - TARGET) + cp.sum_squares(cp.diff(x))) / 2 + 0.4 * cp.norm1(x) - slope @ x
    )
    assert solution.stats.method.startswith("interior")
    assert_close(found, x.value, 1e-5)


def test_a_subtracted_norm_is_left_out_of_the_hessian_but_not_of_the_gradient():
    rng = np.random.default_rng(2)
    target, weights, direction = (
        np.repeat([0.0, 2, -1, 1], 100) + 0.3 * rng.normal(size=400),
        *rng.normal(size=(2, 400)),
    )
    problem = scp.Problem(distance, (scp.L1(2.0) - scp.L2(1.5)).of(steps))

    def score(target):
        solution = scp.solve(problem, np.zeros(400), target, tol=1e-10)
        return weights @ solution.x, solution

    gradient, solution = jax.grad(score, has_aux=True)(target)
    jumps, x = np.diff(solution.x), cp.Variable(400)
    linearised = 2 * cp.norm1(cp.diff(x)) - 1.5 * jumps @ cp.diff(x) / np.linalg.norm(jumps)
    cvxpy_minimum(cp.sum_squares(x - target) / 2 + linearised)
    assert solution.stats.method.startswith("interior")
    assert_close(solution.x, x.value, 1e-5)
    assert_close(gradient @ direction, central_difference(lambda t: score(t)[0], target, direction), 1e-4)


@pytest.mark.parametrize("kind", [scipy.sparse.coo_array, sparse.BCSR.from_scipy_sparse])
def test_a_polyhedron_with_sparse_rows_gives_isotonic_regression(kind):
    size = 12_000
    target = np.linspace(0, 1, size) + 0.1 * np.random.default_rng(3).standard_normal(size)
    rows = kind(scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size - 1, size)).tocsr())
    solution = scp.solve(scp.Problem(distance, domain=scp.Polyhedron(rows, 0.0)), np.zeros(size), target)
    assert solution.stats.method == "interior"
    assert_close(solution.x, scipy.optimize.isotonic_regression(target).x, 1e-6)


def test_sparse_and_dense_rows_of_a_polyhedron_agree_off_this_route():
    rng = np.random.default_rng(4)
    rows, target = rng.normal(size=(6, 8)) * (rng.random((6, 8)) < 0.4), 3 * rng.normal(size=8)

    def solved(matrix):
        domain = scp.Polyhedron(matrix, 0.5, A_eq=np.ones(8), b_eq=1.0)
        return scp.solve(scp.Problem(lambda x, t: jnp.sum(jnp.cosh(x - t)), domain=domain), target, target).x

    assert_close(solved(sparse.BCOO.fromdense(rows)), solved(rows), 1e-7)


def test_a_scipy_matrix_keeps_its_pattern_under_jit():
    matrix = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(598, 600))
    problem = scp.Problem(lambda x, args: distance(x, args[1]), scp.L1().of(lambda x, args: args[0] @ x))
    solution = jax.eval_shape(lambda target: scp.solve(problem, target, (matrix, target)), np.zeros(600))
    assert solution.stats.method.startswith("interior")


def test_a_degenerate_programme_of_mixed_magnitudes_and_redundant_rows():
    """The least change to a table's cells that restores its margins, after some must move."""
    rng = np.random.default_rng(5)
    cells = 10 ** rng.uniform(1, 6, (12, 15))
    least = np.where(rng.random(cells.shape) < 0.1, 0.2 * cells, 0)
    margins = scp.Equality(lambda z, _: ((z[0] - z[1]).sum(0), (z[0] - z[1]).sum(1)))
    domain = scp.Box(np.stack([least, 0 * least]), np.stack([1e3 * cells, 1e3 * cells * (least == 0)]))
    problem = scp.Problem(lambda z, _: jnp.sum(z), constraints=[margins], domain=domain)
    solution = scp.solve(problem, np.zeros((2, *cells.shape)))
    move = cp.Variable(cells.shape)
    rows = [
        cp.sum(move, 0) == 0,
        cp.sum(move, 1) == 0,
        cp.abs(move) <= 1e3 * cells,
        move[least > 0] >= least[least > 0],
    ]
    assert_close(solution.objective, cp.Problem(cp.Minimize(cp.sum(cp.abs(move))), rows).solve("HIGHS"), 1e-7)


def test_multipliers_that_must_grow_by_many_decades():
    """The convex sequence nearest to a wave, after Li and Swetits. Its rows are nearly dependent."""
    t = np.linspace(0, 1, 3000)
    wave = np.cos(4 * np.pi * t) + 0.1 * np.sin(np.arange(t.size))
    convex = scp.Inequality(lambda x, _: -jnp.diff(x, 2))
    solution = scp.solve(scp.Problem(distance, constraints=[convex]), 0 * t, wave, max_steps=100)
    x, y = np.asarray(solution.x), np.asarray(solution.multipliers[0])
    assert y.max() > 1e4 and y.min() >= 0 and np.diff(x, 2).min() > -1e-9
    # The dual function at these multipliers bounds the least distance from below.
    shift = np.convolve(y, [1, -2, 1])
    assert_close(solution.objective, -shift @ wave - shift @ shift / 2, 1e-6)


def test_gradient_steps_are_kept_where_a_short_graph_would_fill_in():
    matrix = scipy.sparse.random_array((3000, 1500), density=0.005, rng=0)
    problem = scp.Problem(lambda x, matrix: jnp.sum(jax.nn.softplus(matrix @ x)), scp.L1())
    solution = jax.eval_shape(lambda x0: scp.solve(problem, x0, matrix), np.zeros(1500))
    assert solution.stats.method.startswith("elastic")


def test_scales_change_neither_the_answer_nor_much_the_work():
    rows = scp.Inequality(lambda x, s: s[1] * (jnp.diff(x / s[2]) ** 2 - 0.01))
    problem = scp.Problem(lambda x, s: s[0] * distance(x / s[2], TARGET), constraints=[rows])
    x = cp.Variable(SIZE)
    cvxpy_minimum(cp.sum_squares(x - TARGET), [cp.abs(cp.diff(x)) <= 0.1])
    for scales in np.array(
        [[1, 1, 1], [1e6, 1, 1], [1e-6, 1, 1], [1, 1e6, 1], [1, 1e-6, 1], [1, 1, 1e4], [1, 1, 1e-4]]
    ):
        solution = scp.solve(problem, scales[2] * TARGET, scales, max_steps=100)
        assert_close(solution.x / scales[2], x.value, 1e-4)


def test_each_member_of_a_batch_has_its_own_status():
    """Rising by at least `rise` a step, from 0 to at most `top`, and as high as can be."""

    def rows(x, data):
        return jnp.append(data["rise"] - jnp.diff(x), data["capped"] * (x[-1] - data["top"]))

    problem = scp.Problem(
        lambda x, _: -x.mean(), constraints=[scp.Inequality(rows), scp.Equality(lambda x, _: x[0])]
    )
    data = {
        "rise": np.array([0.1, 1, 0.1, np.nan]),
        "top": np.full(4, 20.0),
        "capped": np.array([1.0, 1, 0, 1]),
    }
    batch = scp.solve_batch(problem, np.zeros(1200), data | {"top": 10 * data["top"]}, (None, 0))
    assert [scp.Status(int(s)).name for s in batch.status] == [
        "CONVERGED",
        "INFEASIBLE",
        "UNBOUNDED",
        "NONFINITE",
    ]
    assert batch.stats.method == "interior"
    assert batch.stats.steps.max() < 1000  # of the 10,000 allowed
    assert_close(batch.x[0, 1:], 200 - 0.1 * np.arange(1199)[::-1])


def test_curved_rows_that_contradict_each_other():
    apart = scp.Inequality(lambda x, _: jnp.stack([(x - 2) ** 2, (x + 2) ** 2]) - 1)
    solution = scp.solve(scp.Problem(smooth, constraints=[apart]), np.ones(1100), 1.0, throw=False)
    assert solution.status == scp.Status.INFEASIBLE


def test_a_warm_start_takes_a_few_steps():
    problem = scp.Problem(
        smooth, scp.L1(0.4), [scp.Inequality(lambda x, _: jnp.diff(x) - 0.1)], scp.Box(-0.5, 0.5)
    )
    first, cold = (scp.solve(problem, np.zeros(SIZE), target) for target in (TARGET, 1.02 * TARGET))
    warm = scp.solve(problem, first, 1.02 * TARGET)
    assert scp.solve(problem, first, TARGET).stats.steps == 0
    assert 3 * warm.stats.steps <= cold.stats.steps
    assert_close(warm.x, cold.x)
    assert_close(scp.solve(problem, first, -TARGET).x, scp.solve(problem, np.zeros(SIZE), -TARGET).x)


def test_indices_in_args_are_part_of_the_program_and_values_are_not():
    def rows(x, data):
        return data["matrix"] @ x - data["labels"]

    def solved(seed, scale, label):
        matrix = scale * (
            scipy.sparse.random_array((40, SIZE), density=0.03, rng=seed) + scipy.sparse.eye_array(40, SIZE)
        )
        data = {
            "matrix": sparse.BCOO.from_scipy_sparse(matrix.tocsr(), index_dtype=np.int32),
            "labels": np.full(40, label),
        }
        data["matrix"] = sparse.bcoo_sum_duplicates(data["matrix"], nse=200)
        solution = scp.solve(problem, np.zeros(SIZE), data)
        assert solution.stats.method.startswith("interior")
        assert_close(solution.x, np.linalg.lstsq(matrix.toarray(), data["labels"])[0])

    problem = scp.Problem(lambda x, _: x @ x, constraints=[scp.Equality(rows)])
    for arguments, is_new in [((0, 1.0, 1), 1), ((0, 2.0, 3), 0), ((1, 1.0, 1), 1), ((0, 3.0, 2), 0)]:
        with compilations() as compiled:
            solved(*arguments)
        assert bool(compiled) == is_new


def test_the_tables_head_tells_the_structure_or_what_destroyed_it():
    def head(cost, size):
        rows = scp.Equality(lambda x, _: jnp.append(x[1:4] - x[:3], x.sum()))
        return str(plan(lower(scp.Problem(cost, constraints=rows), Layout(np.zeros(size)), TARGET), None))

    printed = head(smooth, SIZE) + head(lambda x, _: jnp.sum((x - x.mean()) ** 4), 3000)
    assert "Jacobian: 126 entries, constant" in printed
    assert "at test_interior.py" in printed
    assert "makes the Hessian dense" in printed


def test_factors_that_would_not_fit_are_seen_beforehand(monkeypatch, capsys):
    monkeypatch.setattr("jaxscp.numerics.limits.LARGEST_FACTORS", 100)
    monkeypatch.setattr("jaxscp.numerics.limits.FLAT_TABLE", 100)
    problem = scp.Problem(distance, constraints=[scp.Equality(lambda x, _: x[::2] - x[1::2])])
    solution = scp.solve(problem, np.zeros(SIZE), TARGET, verbose=True)
    jax.effects_barrier()
    assert "its factorisation would take" in capsys.readouterr().out
    assert_close(solution.x, np.repeat(TARGET.reshape(-1, 2).mean(axis=1), 2))
