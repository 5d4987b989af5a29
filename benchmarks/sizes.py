"""Every kind of term, constraint, cone and domain, at sizes on both sides of every internal threshold.

A solve must give an answer or a status, and never end the process. So the solves run in a child
process, at JAX's default flags and threads, and a success is checked against CVXPY or, if the term is not
convex, by small moves.
"""

import itertools
import math
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp
from jaxscp.numerics import limits

from .timing import Table, parser, require

# With a row for each variable, a limit on their sum is met at half of it.
THRESHOLDS = {
    *(limits.FEW_ROWS, limits.FEW_VARIABLES, limits.ALWAYS_DENSE_VARIABLES, limits.FEW_UNKNOWNS),
    *(limits.FEW_UNKNOWNS // 2, limits.INLINE_SOLVE, limits.DENSE_VARIABLES, limits.INLINE_PRODUCT, 32),
}
SIZES = sorted({1, 2, 20_000, *THRESHOLDS, *(size + 1 for size in THRESHOLDS)})
# With cones, x is certified only to the root of the tolerance.
ACCURACY = {"float64": 1e-4, "float32": 1e-2}


def _grid(x, _=None):
    side = min(math.isqrt(x.size), 30)
    return x[: side * side].reshape((side, side), order="C")


def _differences(x, _=None):
    return x[1:] - x[:-1] if x.size > 1 else x


def _by_peer(penalty=lambda x: 0, constraints=lambda x: []):
    """For a convex kind: the distance to CVXPY's solution, over the target's norm."""

    def error(x, y):
        own = cp.Variable(y.size)
        cp.Problem(cp.Minimize(cp.sum_squares(own - y) / 2 + penalty(own)), constraints(own)).solve(
            cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
        )
        return np.linalg.norm(x - own.value) / np.linalg.norm(y)

    return error


def _term(term, penalty):
    return lambda n: ({"nonsmooth": term}, _by_peer(penalty))


def _separable(term):
    """For a nonconvex term: the steepest fall of the cost as one entry moves."""

    def error(x, y):
        # A smoothed hinge ends within the tolerance of its kink.
        x, move = np.where(np.abs(x) < 1e-3, 0, x), 1e-4
        with jax.enable_x64(True):
            costs = [
                (z - y) ** 2 / 2 + np.asarray(jax.vmap(term)(z[:, None])) for z in x + [[0], [move], [-move]]
            ]
        return np.max((costs[0] - np.minimum(*costs[1:]))[(x != 0) | (np.abs(y) > 1e-3)], initial=0) / move

    return lambda n: ({"nonsmooth": term}, error)


def _l1_less_l2(x, y):
    """A stationary point is the soft threshold of the target plus the subtracted norm's gradient."""
    shifted = y + 0.3 * x / (np.linalg.norm(x) or 1)
    return np.abs(x - np.sign(shifted) * np.maximum(np.abs(shifted) - 0.5, 0)).max()


def _within(constraints, /, **fields):
    return lambda n: (fields, _by_peer(constraints=constraints))


def _rows(kind, function, constraints):
    return _within(constraints, constraints=kind(lambda x, _: function(x)))


def _conic(cone, point, constraints):
    return _within(constraints, constraints=scp.Conic(lambda x, _: point(x), cone))


def _norm_ball(p):
    return _conic(scp.NormCone(p), lambda x: jnp.append(x, 0.5), lambda x: [cp.pnorm(x, p) <= 0.5])


def _group_norms(x):
    padded = cp.hstack([x, np.zeros(3 - x.size % 3)])
    return cp.sum(cp.norm(padded.reshape((-1, 3), order="C"), axis=1))


def _neighbours(x):
    return [cp.norm(cp.vstack([x, x[np.roll(np.arange(x.size), 1)]]), axis=0) <= 1]


# For each kind and size: the fields of a `Problem`, and how far a point is from solving it for a target.
KINDS = {
    "smooth": _within(lambda x: []),
    "L1": _term(scp.L1(0.5), lambda x: cp.norm1(x) / 2),
    "L2": _term(scp.L2(0.5), lambda x: cp.norm(x) / 2),
    "LInf": _term(scp.LInf(0.5), lambda x: cp.norm_inf(x) / 2),
    "Max": _term(scp.Max(0.5), lambda x: cp.max(x) / 2),
    "Hinge": _term(scp.Hinge(0.5), lambda x: cp.sum(cp.pos(x)) / 2),
    "LqHinge": _separable(scp.LqHinge(0.5)),
    **{t.__name__: _separable(t(0.1)) for t in (scp.SCAD, scp.MCP, scp.CappedL1, scp.LogPenalty, scp.Lq)},
    "GroupL2": lambda n: _term(scp.GroupL2(0.5, np.arange(n) // 3), lambda x: _group_norms(x) / 2)(n),
    "Nuclear": _term(scp.Nuclear(0.5).on(_grid), lambda x: cp.normNuc(_grid(x)) / 2),
    "TopK": _term(scp.TopK(0.5, 3), lambda x: cp.sum_largest(cp.abs(x), min(3, x.size)) / 2),
    "L1-L2": lambda n: ({"nonsmooth": scp.L1(0.5) - scp.L2(0.3)}, _l1_less_l2),
    "variation": _term(scp.L1(2.0).of(_differences), lambda x: 2 * cp.norm1(_differences(x))),
    "inequality": _rows(
        scp.Inequality, lambda x: x @ x / x.size - 0.25, lambda x: [cp.norm(x) <= x.size**0.5 / 2]
    ),
    "inequalities": _rows(scp.Inequality, _differences, lambda x: [_differences(x) <= 0]),
    "equality": _rows(scp.Equality, lambda x: x.mean() - 1, lambda x: [cp.mean(x) == 1]),
    # The cubic rises, so its values are equal just where its arguments are.
    "equalities": _rows(
        scp.Equality, lambda x: _differences(x + x**3 / 10)[::2], lambda x: [_differences(x)[::2] == 0]
    ),
    "budget": _within(
        lambda x: [cp.norm1(x) <= 0.5], constraints=scp.Inequality(lambda x, _: -0.5, scp.L1())
    ),
    "NonnegativeCone": _conic(scp.NonnegativeCone(), _differences, lambda x: [_differences(x) >= 0]),
    "SecondOrderCone": _norm_ball(2),
    "SecondOrderCones": _conic(
        scp.NormCone(2), lambda x: jnp.c_[x, jnp.roll(x, 1), jnp.ones_like(x)], _neighbours
    ),
    **{f"NormCone{p}": _norm_ball(p) for p in (1, 3, np.inf)},
    "PSDCone": _conic(scp.PSDCone(), lambda x: _grid(x) + _grid(x).T, lambda x: [_grid(x) + _grid(x).T >> 0]),
    "Box": _within(lambda x: [cp.abs(x) <= 0.5], domain=scp.Box(-0.5, 0.5)),
    "Ball": _within(lambda x: [cp.norm(x) <= 0.5], domain=scp.Ball(0.5)),
    "Simplex": _within(lambda x: [x >= 0, cp.sum(x) == 1], domain=scp.Simplex()),
    "Polyhedron": lambda n: _within(lambda x: [cp.mean(x) <= -1], domain=scp.Polyhedron(np.ones(n) / n, -1))(
        n
    ),
}
CASES = [":".join(map(str, case)) for case in itertools.product(KINDS, SIZES, ("float32", "float64"))]


def _distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def outcome(case):
    """The status, or REFUTED for a success that is not the solution."""
    kind, size, dtype = case.split(":")
    target = np.sin(np.arange(int(size)) / 50) + np.random.default_rng(0).standard_normal(int(size))
    y, start = target.astype(dtype), np.cos(np.arange(target.size)).astype(dtype)
    fields, error = KINDS[kind](y.size)
    with jax.enable_x64(dtype == "float64"):
        solution = scp.solve(scp.Problem(_distance, **fields), start, y, throw=False)
    if solution.success and not error(np.asarray(solution.x, float), y.astype(float)) <= ACCURACY[dtype]:
        return "REFUTED"
    return scp.Status(int(solution.status)).name


def in_child(module, cases):
    """Each case with the word that `python -m module --child` prints for it, or CRASHED."""
    tuning = ("XLA_FLAGS", "JAX_OPTIMIZATION", "JAX_DISABLE_MOST", "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(tuning)}
    while cases:
        command = [sys.executable, "-m", module, "--child", *cases]
        with subprocess.Popen(
            command, env=environment, cwd=Path(__file__).parent.parent, stdout=subprocess.PIPE, text=True
        ) as child:
            for line in child.stdout:
                yield cases[0], line.strip()
                cases = cases[1:]
        if cases:
            yield cases[0], "CRASHED"
            cases = cases[1:]


def sample(count, seed):
    """`count` cases, of as many different kinds as can be."""
    rng = np.random.default_rng(seed)
    kinds = itertools.islice(itertools.cycle(rng.permutation(list(KINDS))), count)
    return [f"{kind}:{rng.choice(SIZES)}:{rng.choice(['float32', 'float64'])}" for kind in kinds]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--sample", type=int, nargs=2, metavar=("COUNT", "SEED"), help="run only some")
    arguments.add_argument("--child", nargs="+", help="solve these cases in this process")
    options = arguments.parse_args()
    for case in options.child or ():
        print(outcome(case), flush=True)
        jax.clear_caches()
    if options.child:
        return
    cases = sample(*options.sample) if options.sample else sample(2, 0) if options.quick else CASES
    table, counts = Table("sizes", "case", "outcome"), Counter()
    for case, word in in_child("benchmarks.sizes", cases):
        counts[word] += 1
        table.row(case, word)
    print(dict(counts))
    require(not counts["CRASHED"] + counts["REFUTED"], "a solve crashed or reported a wrong success")


if __name__ == "__main__":
    main()
