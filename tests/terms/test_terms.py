"""Values against NumPy, and proxes, alone and joint, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from jaxscp.form.layout import Layout
from jaxscp.trace import lower

from ..helpers import assert_close, cvxpy_minimum, distance

WEIGHTS = np.linspace(0, 1, 12).reshape(3, 4)
LABELS = np.array([[0, 1, 2, 0], [1, 1, 2, 0], [3, 3, 0, 1]])
CONVEX = {
    "l1": (scp.L1(0.4), lambda x: 0.4 * cp.sum(cp.abs(x))),
    "weighted l1": (scp.L1(WEIGHTS), lambda x: cp.sum(cp.multiply(WEIGHTS, cp.abs(x)))),
    "l2": (scp.L2(1.5), lambda x: 1.5 * cp.norm(x, "fro")),
    "linf": (scp.LInf(2), lambda x: 2 * cp.max(cp.abs(x))),
    "max": (scp.Max(0.6), lambda x: 0.6 * cp.max(x)),
    "rows": (scp.GroupL2(1.2), lambda x: 1.2 * cp.sum(cp.norm(x, axis=1))),
    "labels": (scp.GroupL2(0.9, LABELS), lambda x: 0.9 * sum(cp.norm(x[g == LABELS]) for g in range(4))),
    "nuclear": (scp.Nuclear(1.1), lambda x: 1.1 * cp.normNuc(x)),
    "topk": (scp.TopK(0.7, 5), lambda x: 0.7 * cp.sum_largest(cp.abs(x), 5)),
}
DOMAINS = {
    "none": (None, lambda x: []),
    "box": (scp.Box(-0.3, WEIGHTS + 0.1), lambda x: [x >= -0.3, x <= WEIGHTS + 0.1]),
    "ball": (scp.Ball(0.8), lambda x: [cp.norm(x, "fro") <= 0.8]),
    "shifted ball": (scp.Ball(0.8, WEIGHTS), lambda x: [cp.norm(x - WEIGHTS, "fro") <= 0.8]),
    "simplex": (scp.Simplex(2), lambda x: [x >= 0, cp.sum(x) == 2]),
}


def reference_prox(names, domain, target):
    x = cp.Variable(target.shape)
    objective = cp.sum_squares(x - target) / 2 + sum(CONVEX[name][1](x) for name in names)
    return cvxpy_minimum(objective, DOMAINS[domain][1](x)), x.value


def problem_of(names, domain):
    return scp.Problem(distance, sum(CONVEX[name][0] for name in names), domain=DOMAINS[domain][0])


@pytest.mark.parametrize("name", CONVEX)
def test_value_and_prox(name):
    term, expression = CONVEX[name]
    for seed, scale in enumerate([0.05, 1, 10]):
        target = scale * np.random.default_rng(seed).standard_normal((3, 4))
        assert_close(term(target), expression(cp.Constant(target)).value, 1e-12)
        nearest = term.prox(jnp.asarray(target), 1.0)
        assert_close(nearest, reference_prox([name], "none", target)[1], 1e-4)
        assert_close(term.envelope_gradient(jnp.asarray(target), 1.0), target - nearest, 1e-12)


@pytest.mark.parametrize("domain", DOMAINS)
def test_whatever_joins_the_prox_is_exact(domain):
    rng = np.random.default_rng(1)
    joined = 0
    for names in [
        *([name] for name in CONVEX),
        *([name, other] for name in CONVEX for other in ("weighted l1", "l2")),
    ]:
        target = 2 * rng.standard_normal((3, 4))
        form = lower(problem_of(names, domain), Layout(target), target)
        if not form.blocks:
            joined += 1
            joint = form.prox(jnp.asarray(target.ravel()), 1.0)
            assert_close(joint, reference_prox(names, domain, target)[1].ravel(), 1e-4)
            slope = form.prox.subgradient(jnp.zeros(12), jnp.asarray(target.ravel()), 1.0)
            assert_close(slope, target.ravel() - joint, 1e-12)
    # No term composes exactly with a ball that is off the origin.
    assert (joined > 0) == (domain != "shifted ball")


@pytest.mark.parametrize(
    ("names", "domain", "method"),
    [
        (["l2"], "box", None),
        (["l1", "nuclear"], "none", None),
        (["rows", "labels"], "shifted ball", None),
        (["linf", "topk"], "simplex", None),
        (["l1", "linf"], "box", scp.SCPls()),
    ],
)
def test_sums_with_no_exact_joint_prox(names, domain, method):
    target = 2 * np.random.default_rng(2).standard_normal((3, 4))
    solution = scp.solve(problem_of(names, domain), np.zeros((3, 4)), target, method=method)
    value, x = reference_prox(names, domain, target)
    assert_close(solution.objective, value, 1e-7)
    assert_close(solution.x, x, 1e-4)


def scad(t):
    return np.where(t <= 0.5, 0.5 * t, np.where(t <= 1.85, (3.7 * t - t**2 - 0.25) / 5.4, 4.7 * 0.125))


FOLDED = [
    (scp.SCAD(0.5), scad),
    (scp.MCP(0.5, 3), lambda t: np.where(t <= 1.5, 0.5 * t - t**2 / 6, 0.375)),
    (scp.CappedL1(0.5, 2), lambda t: 0.5 * np.minimum(t, 2)),
    (scp.LogPenalty(0.5, 1), lambda t: 0.5 * np.log1p(t)),
    (scp.Lq(0.5, 0.5, 0.4), lambda t: 0.5 * (t + 0.4) ** 0.5),
]


def test_folded_penalties_against_a_grid():
    target, grid = np.array([0, 0.2, -0.7, 1.2, -1.6, 3]), np.linspace(-4, 4, 80_001)[:, None]
    terms = sum(term.on(lambda x, row=row: x[row]) for row, (term, _) in enumerate(FOLDED))
    solution = scp.solve(scp.Problem(distance, terms), np.zeros((len(FOLDED), 6)), target)
    for x, (term, penalty) in zip(solution.x, FOLDED, strict=True):
        assert_close(term(target), penalty(np.abs(target)).sum(), 1e-12)
        assert_close(x, grid[np.argmin((grid - target) ** 2 / 2 + penalty(np.abs(grid)), axis=0), 0], 1e-4)


def test_a_subtracted_cap_holds_an_entry_on_its_kink():
    target = np.array([0.2, -1.6, 3])
    assert_close(scp.solve(scp.Problem(distance, -scp.CappedL1(0.5, 2)), target, target).x, [0.7, -2, 3])


def test_labels_may_be_traced():
    prox = jax.jit(lambda labels: scp.GroupL2(0.9, labels).prox(jnp.asarray(WEIGHTS), 1.0))
    assert_close(prox(LABELS), reference_prox(["labels"], "none", WEIGHTS)[1], 1e-4)


def test_algebra():
    x = np.array([3.0, -4.0])
    assert_close((2 * scp.L1() - scp.L2(0.5) + scp.LInf() / 4)(x), 14 - 2.5 + 1)
    assert_close((-(scp.L1() - scp.L2()))(x), -2)
    assert_close((np.float64(-3) * scp.SCAD(0.5))(x), -3 * scad(np.abs(x)).sum())
    assert_close(scp.L1().of(lambda x, shift: x - shift)(x, 1.0), 7)


def test_terms_and_domains_on_some_leaves():
    target = {"w": np.array([2.0, -0.5, 0.1]), "bias": np.array(0.3), "p": np.array([2.0, 1.5])}
    problem = scp.Problem(
        lambda x, t: sum(distance(x[key], t[key]) for key in t),
        scp.L1().on(lambda x: x["w"][:2]),
        domain=scp.Simplex().on("p"),
    )
    x = scp.solve(problem, {"w": [0, 0, 0], "bias": 0, "p": [1, 0]}, target).x
    assert_close(np.r_[x["w"], x["bias"], x["p"]], [1, 0, 0.1, 0.3, 0.75, 0.25])


class Ridge(scp.Term):
    weight: float

    def value(self, x):
        return self.weight * jnp.sum(x**2) / 2

    def prox(self, x, step):
        return x / (1 + step * self.weight)


class Length(scp.Term):
    def value(self, x):
        return jnp.linalg.norm(x)


def test_own_terms():
    target = np.array([3.0, 4.0])
    solution = scp.solve(scp.Problem(distance, Ridge(2.0) - Length()), np.zeros(2), target)
    assert_close(solution.x, target / 5 * 2)
    with pytest.raises(TypeError, match="no `prox`"):
        scp.solve(scp.Problem(distance, Length()), np.zeros(2), target)
