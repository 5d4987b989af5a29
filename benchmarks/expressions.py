"""Seeded random expressions of kinks, smooth functions, masks, broadcasts and extreme constants.

Each is added to a distance, or bounded in a constraint. It is written out as source, which runs on JAX for
the solve and on NumPy for the check: by its own values, and by small moves from the answer.
"""

import warnings
from collections import Counter
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import jaxscp as scp

from .timing import Table, parser, release_programs_if_crowded

# A field is filled with: v, a vector; s, a scalar; c, a number; k, a positive one; w, three numbers; A, a
# matrix; m, a mask; and big, a huge or infinite number, which is always on the side where it has no effect.
VECTORS = [
    *["abs({v})", "abs({v} - {w})", "xp.maximum({v}, 0)", "xp.maximum({v}, {w})", "xp.minimum({v}, {c})"],
    *["xp.maximum({v}, {v})", "xp.minimum({v}, {v})", "xp.clip({v}, -{k}, {k})", "xp.clip({v}, 0, {big})"],
    *["xp.minimum({v}, {big})", "xp.maximum(-{big}, {v})", "xp.maximum({v}, xp.where({m}, {w}, -{big}))"],
    *["xp.log1p({k} * abs({v}))", "(1 - xp.exp(-{k} * abs({v})))", "xp.minimum(abs({v}), {k})"],
    *["xp.sqrt(abs({v}) + {k})", "xp.tanh({v})", "xp.sin({v})", "xp.exp({v} / 4)", "({v}) ** 2"],
    *["({A} @ {v})", "({w} * {v})", "({v} + {v})", "({v} - {v})", "({v} / 1e12 * 1e12)"],
    *["xp.where({m}, {v}, {c})", "({m} * {v})", "xp.maximum({s}, xp.zeros(3))", "({s} + {w})"],
]
SCALARS = [
    *["xp.sum({v})"] * 5,
    *["xp.max({v})", "xp.min({v})", "xp.mean({v})", "({w} @ {v})", "({v})[1]", "xp.linalg.norm({v} - {w})"],
    *["xp.linalg.norm({v})", "xp.linalg.norm({v}, 1)", "xp.linalg.norm({v}, xp.inf)"],
    *["xp.max({v}, where={m}, initial=-{big})", "xp.where({m}, {v}, {big}).min()", "xp.sum({v}, where={m})"],
    *["xp.maximum(({v})[:, None], {w}).sum()", "abs({s})", "xp.maximum({s}, {s})", "xp.minimum({s}, {c})"],
    *["({s} + {s})", "({s} - {k} * {s})", "xp.log1p(abs({s}))", "xp.tanh({s})"],
]
KINKS = ("abs", "max", "min", "clip", "norm")
BOX = 4


class Fields(dict):
    """Each lookup draws afresh."""

    def __init__(self, rng, depth):
        self.rng, self.depth = rng, depth

    def __missing__(self, name):
        rng = self.rng
        if name in ("v", "s"):
            if name == "v" and (self.depth <= 0 or rng.random() < 0.15):
                return "x"
            forms = VECTORS if name == "v" else SCALARS if self.depth > 0 else SCALARS[:10]
            return str(rng.choice(forms)).format_map(Fields(rng, self.depth - 1))
        if name == "big":
            return rng.choice(["xp.inf", "1e10", "1e16", "1e20", "1e30"])
        if name == "m":
            return f"np.array({rng.permutation([True, False, bool(rng.random() < 0.6)]).tolist()})"
        if name == "k":
            return rng.choice([0.1, 0.5, 1.0, 3.0, 10.0])
        numbers = rng.standard_normal({"c": (), "w": 3, "A": (3, 3)}[name]).round(2).tolist()
        return f"({numbers})" if name == "c" else f"np.array({numbers})"


@dataclass
class Case:
    source: str
    is_constraint: bool
    has_box: bool
    target: np.ndarray
    start: np.ndarray
    level: float = 0.0

    @classmethod
    def drawn(cls, seed):
        rng, source = np.random.default_rng(seed), ""
        while not any(name in source for name in KINKS):
            source = Fields(rng, rng.integers(2, 5))["s"]
        start = rng.choice([0, 1, 1, 3]) * rng.standard_normal(3)
        case = cls(source, rng.random() < 0.35, rng.random() < 0.4, 2 * rng.standard_normal(3), start)
        # So the constraint has a point with room to spare.
        case.level = case.expression(np, rng.uniform(-2, 2, 3)) + 0.1
        return case

    def expression(self, xp, x):
        return eval(self.source, {"xp": xp, "np": np, "x": x})

    def cost(self, xp, x):
        return xp.sum((x - self.target) ** 2) / 2 + (0 if self.is_constraint else self.expression(xp, x))

    def excess(self, xp, x):
        return self.expression(xp, x) - self.level if self.is_constraint else 0.0

    def solve(self):
        problem = scp.Problem(
            lambda x, _: self.cost(jnp, x),
            constraints=[scp.Inequality(lambda x, _: self.excess(jnp, x))] * self.is_constraint,
            domain=scp.Box(-BOX, BOX) if self.has_box else None,
        )
        return scp.solve(problem, self.start, throw=False)

    def verdict(self, solution):
        """ "solved", "unsolved", or what refutes the status."""
        x, status = np.asarray(solution.x), solution.status
        cost, excess = self.cost(np, x), max(self.excess(np, x), 0)
        if status == scp.Status.UNBOUNDED:
            falls = not self.has_box and excess <= 1e-6 and self.cost(np, 2 * x) < cost < -1e6
            return "solved" if falls else "refuted: bounded"
        if status == scp.Status.INFEASIBLE:
            # The claim is local, and true, but the problem has a solution elsewhere.
            return "unsolved" if excess > 0 and not self.descends(x, self.excess) else "refuted: repairable"
        if status != scp.Status.CONVERGED:
            return "unsolved"
        if not np.allclose([solution.objective, solution.residuals.violation], [cost, excess], 1e-9, 1e-9):
            return "refuted: other values"
        if excess > 1e-6 * max(1, abs(self.level)):
            return "refuted: infeasible"

        def feasible_cost(xp, z):
            return self.cost(xp, z) if self.excess(xp, z) <= excess else np.inf

        return "refuted: not stationary" if self.descends(x, feasible_cost) else "solved"

    def descends(self, x, function):
        """Whether it falls at a slope of over 0.01, both for a short move and for one ten times as long."""
        axes = np.array(np.meshgrid(*[[-1, 0, 1]] * 3)).reshape(3, -1).T
        here = function(np, x)
        for direction in [*axes, *np.random.default_rng(0).standard_normal((200, 3))]:
            moved = [(size, x + size * direction) for size in (1e-6, 1e-5)]
            moved = [(size, np.clip(z, -BOX, BOX) if self.has_box else z) for size, z in moved]
            if all(function(np, z) < here - 1e-2 * size - 1e-12 * abs(here) for size, z in moved):
                return True
        return False


def run_case(seed):
    case = Case.drawn(seed)
    solution = case.solve()
    with warnings.catch_warnings(action="ignore"):
        return case, solution, case.verdict(solution)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(0, 1000), help="the range of expressions")
    options = arguments.parse_args()
    table, totals = Table("expressions", "seed", "verdict", "status", "in", "expression"), Counter()
    for seed in range(12) if options.quick else range(*options.seeds):
        case, solution, verdict = run_case(seed)
        totals[verdict] += 1
        if verdict != "solved":
            place = "a constraint" if case.is_constraint else "the cost"
            table.row(seed, verdict, scp.Status(int(solution.status)).name, place, f"`{case.source}`")
        release_programs_if_crowded()
    table.row("all", dict(totals), "", "", "")
    if any(verdict.startswith("refuted") for verdict in totals):
        raise SystemExit("A reported status failed the independent check.")


if __name__ == "__main__":
    main()
