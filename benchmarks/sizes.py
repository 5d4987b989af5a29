"""Every kind of term, constraint, cone and domain, at sizes on both sides of every internal threshold.

A solve must give an answer or a status, and never end the process. So the solves run in a child
process, at JAX's default flags and threads, and a success is checked in NumPy.
"""

import itertools
import math
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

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
# Enough for most to converge. A crash shows in the first step.
MAX_STEPS = 200


def _grid(x, _=None):
    side = min(math.isqrt(x.size), 30)
    return x[: side * side].reshape(side, side)


def _differences(x, _=None):
    return x[1:] - x[:-1] if x.size > 1 else x


def _term(term):
    return lambda n: ({"nonsmooth": term}, lambda x: 0)


def _conic(cone, point, outside):
    return lambda n: ({"constraints": scp.Conic(lambda x, _: point(x), cone)}, lambda x: outside(point(x)))


def _norm_cone(p, point):
    def outside(z):
        return np.linalg.norm(z[..., :-1], p, axis=-1) / z[..., -1] - 1

    return _conic(scp.NormCone(p), point, outside)


def _budget(term, value):
    return lambda n: ({"constraints": scp.Inequality(lambda x, _: -0.5, term)}, lambda x: value(x) - 0.5)


def _rows(kind, function):
    measure = np.abs if kind is scp.Equality else np.asarray
    return lambda n: ({"constraints": kind(lambda x, _: function(x))}, lambda x: measure(function(x)))


# For each kind and size: the fields of a `Problem`, and the violation at a point.
KINDS = {
    "smooth": lambda n: ({}, lambda x: 0),
    **{
        term.__name__: _term(term(0.5))
        for term in (scp.L1, scp.L2, scp.LInf, scp.Max, scp.Hinge, scp.LqHinge)
    },
    **{term.__name__: _term(term(0.1)) for term in (scp.SCAD, scp.MCP, scp.CappedL1, scp.LogPenalty, scp.Lq)},
    "GroupL2": lambda n: ({"nonsmooth": scp.GroupL2(0.5, np.arange(n) // 3)}, lambda x: 0),
    "Nuclear": _term(scp.Nuclear(0.5).on(_grid)),
    "TopK": _term(scp.TopK(0.5, 3)),
    "L1-L2": _term(scp.L1(0.5) - scp.L2(0.3)),
    "variation": _term(scp.L1(2.0).of(_differences)),
    "inequality": _rows(scp.Inequality, lambda x: x @ x / x.size - 0.25),
    "inequalities": _rows(scp.Inequality, _differences),
    "equality": _rows(scp.Equality, lambda x: x.mean() - 1),
    "equalities": _rows(scp.Equality, lambda x: _differences(x + x**3 / 10)[::2]),
    "budget": _budget(scp.L1(), lambda x: np.abs(x).sum()),
    "NonnegativeCone": _conic(scp.NonnegativeCone(), _differences, np.negative),
    "SecondOrderCone": _norm_cone(2, lambda x: jnp.append(x, 0.5)),
    "SecondOrderCones": _norm_cone(2, lambda x: jnp.c_[x, jnp.roll(x, 1), jnp.ones_like(x)]),
    **{f"NormCone{p}": _norm_cone(p, lambda x: jnp.append(x, 0.5)) for p in (1, 3, np.inf)},
    "PSDCone": _conic(scp.PSDCone(), lambda x: _grid(x) + _grid(x).T, lambda z: -np.linalg.eigvalsh(z)),
    "Box": lambda n: ({"domain": scp.Box(-0.5, 0.5)}, lambda x: np.abs(x) - 0.5),
    "Ball": lambda n: ({"domain": scp.Ball(0.5)}, lambda x: np.linalg.norm(x) - 0.5),
    "Simplex": lambda n: ({"domain": scp.Simplex()}, lambda x: np.append(-x, abs(x.sum() - 1))),
    "Polyhedron": lambda n: ({"domain": scp.Polyhedron(np.ones(n) / n, -1)}, lambda x: x.mean() + 1),
}
CASES = [":".join(map(str, case)) for case in itertools.product(KINDS, SIZES, ("float32", "float64"))]


def _distance(x, y):
    return jnp.sum((x - y) ** 2) / 2


def outcome(case):
    """The status, or REFUTED for a success that is not feasible or not finite."""
    kind, size, dtype = case.split(":")
    y = (np.sin(np.arange(int(size)) / 50) + np.random.default_rng(0).standard_normal(int(size))).astype(
        dtype
    )
    fields, violation = KINDS[kind](y.size)
    with jax.enable_x64(dtype == "float64"):
        solution = scp.solve(scp.Problem(_distance, **fields), y, y, max_steps=MAX_STEPS, throw=False)
    x = np.asarray(solution.x, float)
    holds = np.isfinite(x).all() and np.max(violation(x)) <= (1e-6 if dtype == "float64" else 1e-2)
    return scp.Status(int(solution.status)).name if holds or not solution.success else "REFUTED"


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
