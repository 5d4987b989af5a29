"""Seeded random problems across terms, constraints, cones, domains, precisions and scales.

Each family is one compiled structure; its members differ in data, scale, degeneracy and
feasibility. Every success is checked in NumPy, and convex members against CVXPY.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp

from .families import run_sweep

# A term of x given a weight, and the same in CVXPY; None there marks a nonconvex term.
TERMS = {
    "none": (None, lambda x, d: 0),
    "l1": (scp.L1, lambda x, d: cp.norm1(x)),
    "l2": (scp.L2, lambda x, d: cp.norm(x)),
    "linf": (scp.LInf, lambda x, d: cp.norm_inf(x)),
    "groups": (
        lambda w: scp.GroupL2(w, 2),
        lambda x, d: cp.sum(cp.norm(cp.reshape(x, (-1, 2), "C"), axis=1)),
    ),
    "nuclear": (
        lambda w: scp.Nuclear(w).on(_as_matrix),
        lambda x, d: cp.normNuc(cp.reshape(x, (2, -1), "C")),
    ),
    "topk": (lambda w: scp.TopK(w, 2), lambda x, d: cp.sum_largest(cp.abs(x), 2)),
    "l1+l2": (lambda w: scp.L1(w) + scp.L2(w), lambda x, d: cp.norm1(x) + cp.norm(x)),
    "variation": (lambda w: scp.L1(w).of(_differences), lambda x, d: cp.norm1(cp.diff(x))),
    "l1-l2": (lambda w: scp.L1(w) - scp.L2(w / 2), None),
}
DOMAINS = {
    "none": (lambda d, unit: None, lambda x, d: []),
    "box": (lambda d, unit: scp.Box(0 * unit, 1.5 * unit), lambda x, d: [x >= 0, x <= 1.5]),
    "ball": (lambda d, unit: scp.Ball(unit * d["radius"]), lambda x, d: [cp.norm(x) <= d["radius"]]),
    "simplex": (
        lambda d, unit: scp.Simplex(unit * d["total"]),
        lambda x, d: [x >= 0, cp.sum(x) == d["total"]],
    ),
    "polyhedron": (
        lambda d, unit: scp.Polyhedron(d["P"], unit * d["p"]),
        lambda x, d: [d["P"] @ x <= d["p"]],
    ),
}


def _as_matrix(x):
    return x.reshape(2, -1)


def _differences(x, _):
    return jnp.diff(x)


def _scaled(function):
    """A constraint's function of the unscaled variable, in the member's own units."""
    return lambda x, d: d["row_unit"] * function(x / d["x_unit"], d)


def _norm_cone(p):
    return (
        lambda d: scp.Conic(_scaled(lambda x, d: d["N"] @ x + d["n"]), scp.NormCone(p)),
        lambda x, d: [cp.norm(d["N"][:-1] @ x + d["n"][:-1], p) <= d["N"][-1] @ x + d["n"][-1]],
    )


def _three_dimensional(cone, peer):
    """Two cones, whose points at `inside` are named after the cone."""
    name = type(cone).__name__
    return (
        lambda d: scp.Conic(_scaled(lambda x, d: (d["T"] @ x + d[name]).reshape(2, 3)), cone),
        lambda x, d: [peer(*(d["T"][i::3] @ x + d[name][i::3] for i in range(3)))],
    )


CONSTRAINTS = {
    "linear": (
        lambda d: scp.Inequality(_scaled(lambda x, d: d["G"] @ x - d["h"])),
        lambda x, d: [d["G"] @ x <= d["h"]],
    ),
    "equality": (
        lambda d: scp.Equality(_scaled(lambda x, d: d["E"] @ x - d["e"])),
        lambda x, d: [d["E"] @ x == d["e"]],
    ),
    "quadratic": (
        lambda d: scp.Inequality(_scaled(lambda x, d: jnp.sum((d["Q"] @ x - d["q"]) ** 2) - d["level"])),
        lambda x, d: [cp.sum_squares(d["Q"] @ x - d["q"]) <= d["level"]],
    ),
    "budget": (
        lambda d: scp.Inequality(_scaled(lambda x, d: -d["budget"]), scp.L1(d["row_unit"] / d["x_unit"])),
        lambda x, d: [cp.norm1(x) <= d["budget"]],
    ),
    "second-order": _norm_cone(2),
    "3-norm": _norm_cone(3),
    "exponential": _three_dimensional(scp.ExponentialCone(), cp.ExpCone),
    "power": _three_dimensional(scp.PowerCone(0.3), lambda *point: cp.PowCone3D(*point, 0.3)),
    "semidefinite": (
        lambda d: scp.Conic(_scaled(lambda x, d: d["F0"] + jnp.tensordot(x, d["F"], 1)), scp.PSDCone()),
        lambda x, d: [d["F0"] + cp.reshape(x @ d["F"].reshape(-1, 9), (3, 3), "C") >> 0],
    ),
}


def draw(rng, size):
    """Data for which `inside` is feasible, unless the member is made contradictory."""
    normal, inside = rng.standard_normal, rng.random(size)
    d = {name: normal((rows, size)) for name, rows in zip("AGEQP", (size + 2, 5, 2, 3, 4), strict=True)}
    d["A"] *= 10 ** (-rng.choice([0, 2]) * rng.random(size)) / size**0.5
    kind = rng.choice(["plain", "degenerate", "contradictory"], p=[0.65, 0.25, 0.1])
    # With a linear cost, many a member is unbounded.
    is_linear = rng.random() < 0.2
    d["A"], d["c"] = d["A"] * (not is_linear), normal(size) * is_linear
    slack = rng.random(5)
    if kind == "degenerate":
        d["G"][1], d["E"][1], d["A"][:, 0], slack[:3] = d["G"][0], 2 * d["E"][0], d["A"][:, 1], 0
    d |= {"b": 2 * normal(size + 2), "q": normal(3), "h": d["G"] @ inside + slack, "e": d["E"] @ inside}
    d |= {"p": d["P"] @ inside + rng.random(4), "level": np.sum((d["Q"] @ inside - d["q"]) ** 2) + 0.1}
    d |= {"radius": 1.1 * np.linalg.norm(inside), "total": inside.sum(), "budget": 1.1 * inside.sum()}
    # A degenerate member has `inside` on each cone's apex or on a face of low rank.
    halves, d["N"] = normal((size, 3, 3)), normal((4, size))
    d["F"], d["n"] = halves + halves.mT, np.append(np.zeros(3), slack[0]) - d["N"] @ inside
    d["F0"] = np.diag(slack[1:4]) - np.tensordot(inside, d["F"], 1)
    d["T"] = normal((6, size))
    points = {"ExponentialCone": [0, 1, 1 + slack[0], -1, 2, 3], "PowerCone": [1, 1, 1 - slack[0], 2, 3, -1]}
    if kind == "contradictory":
        d["T"][1], points["ExponentialCone"][1], points["PowerCone"][1] = 0, -1, -1
    d |= {name: point - d["T"] @ inside for name, point in points.items()}
    if kind == "contradictory":
        d["N"][-1], d["n"][-1], d["F"][:, 0, 0], d["F0"][0, 0] = 0, -1, 0, -1
        d["G"][1], d["h"][1], d["E"][1], d["e"][1] = -d["G"][0], -d["h"][0] - 1, d["E"][0], d["e"][0] + 1
        d["level"], d["budget"] = -1.0, -1.0
    units = 10.0 ** rng.choice([-6, -3, 0, 0, 0, 3, 6], 3)
    d |= dict(zip(("f_unit", "row_unit", "x_unit"), units, strict=True))
    return d | {"weight": 10 ** rng.uniform(-2, 0.5), "start": rng.choice([0, 1, 10]) * normal(size)}


@dataclass
class Family:
    size: int
    dtype: type
    term: str
    domain: str
    constraints: tuple

    @classmethod
    def drawn(cls, rng):
        constraints = tuple(
            map(str, rng.choice(list(CONSTRAINTS), rng.choice([0, 1, 1, 2, 2, 3]), replace=False))
        )
        size, dtype = int(rng.choice([4, 12, 12, 60])), np.float32 if rng.random() < 0.25 else np.float64
        return cls(size, dtype, str(rng.choice(list(TERMS))), str(rng.choice(list(DOMAINS))), constraints)

    def __str__(self):
        return f"{self.size} {self.dtype.__name__} {self.term} {self.domain} {'+'.join(self.constraints)}"

    def solve(self, d):
        term, unit = TERMS[self.term][0], d["x_unit"]
        problem = scp.Problem(
            lambda x, d: (
                d["f_unit"] * (jnp.sum((d["A"] @ (x / unit) - d["b"]) ** 2) / 2 + d["c"] @ (x / unit))
            ),
            term and term(d["weight"] * d["f_unit"] / unit),
            [CONSTRAINTS[name][0](d) for name in self.constraints],
            DOMAINS[self.domain][0](d, unit),
        )
        return scp.solve(problem, unit * d["start"], d, throw=False)

    def verdict(self, solution, d):
        """One of "solved", "unsolved", "unchecked" (CVXPY failed) and "refuted"."""
        found, x = np.asarray(solution.x, float) / d["x_unit"], cp.Variable(self.size)
        term = TERMS[self.term][1]
        if term is None:
            # A stationary point minimises the convex problem linearised at it.
            length = np.linalg.norm(found)
            penalty = cp.norm1(x) - (found / length @ x / 2 if length else 0)
        else:
            penalty = term(x, d)
        objective = cp.sum_squares(d["A"] @ x - d["b"]) / 2 + d["c"] @ x + d["weight"] * penalty
        constraints = DOMAINS[self.domain][1](x, d) + [
            c for name in self.constraints for c in CONSTRAINTS[name][1](x, d)
        ]
        peer = cp.Problem(cp.Minimize(objective), constraints)
        try:
            peer.solve(solver=cp.CLARABEL)
            if peer.status.startswith("unbounded"):
                # Clarabel says so of any ray, whether or not there is a point to start from.
                feasible = cp.Problem(cp.Minimize(0), constraints)
                peer = peer if feasible.solve(solver=cp.CLARABEL) == 0 else feasible
        except cp.SolverError:
            return "unchecked"
        infeasible = peer.status.startswith("infeasible")
        if solution.status == scp.Status.INFEASIBLE:
            return "solved" if infeasible else "refuted"
        if solution.status == scp.Status.UNBOUNDED:
            return "solved" if peer.status.startswith("unbounded") else "refuted"
        if not solution.success:
            return "unsolved"
        best, x.value = peer.value, found
        tolerance = 1e-5 if self.dtype == np.float64 else 1e-2
        violation = max(map(_violation, constraints), default=0)
        wrong = infeasible or violation > tolerance or objective.value - best > tolerance * max(1, abs(best))
        return "refuted" if wrong else "solved"


def _violation(constraint):
    if not isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return np.max(constraint.violation())
    # CVXPY would project by another solve. This is the least sufficient move along (−1, 1, 1) or (1, 1, 0).
    x, y, z = (each.value for each in constraint.args)
    for move in np.r_[0, 10.0 ** np.arange(-12, 1)]:
        if isinstance(constraint, cp.ExpCone):
            holds = (
                (y + move > 0) & (z + move > 0) & (x - move <= (y + move) * np.log((z + move) / (y + move)))
            )
        else:
            holds = (x + move) ** 0.3 * (y + move) ** 0.7 >= np.abs(z)
        if holds.all():
            return move
    return np.inf


def run_family(seed, members):
    """The family, and for each member its verdict and solution."""
    rng = np.random.default_rng(seed)
    family = Family.drawn(rng)
    solve, results = jax.jit(family.solve), []
    for _ in range(members):
        d = draw(rng, family.size)
        solution = solve(jax.tree.map(lambda a: np.asarray(a, family.dtype), d))
        with warnings.catch_warnings(action="ignore"):
            results.append((family.verdict(solution, d), solution, d))
    return family, results


def main():
    verdicts = run_sweep("sweep", __doc__, run_family, families=40, quick_families=2, members=50)
    if "refuted" in verdicts:
        raise SystemExit("A reported status failed the independent check.")


if __name__ == "__main__":
    main()
