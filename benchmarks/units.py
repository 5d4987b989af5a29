"""Seeded random problems in which every variable and every row has a unit of its own.

A member is drawn at ordinary size, with a known solution or a known conflict. It is solved after a
change of units, and the answer is judged in NumPy after the change has been undone.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import lsq_linear

import jaxscp as scp

from .families import run_sweep

DECADES = {np.float64: 8, np.float32: 3}
# An answer is wrong if it is off by more than this, in the ordinary units.
WRONG = {np.float64: 1e-5, np.float32: 2e-2}

# Each is convex, for NumPy or for JAX, and gets a linear part that puts the solution where it is wanted.
COSTS = {
    "linear": lambda xp, z, d: 0 * z.sum(),
    "separable": lambda xp, z, d: xp.sum((z - d["centre"]) ** 2),
    "squares": lambda xp, z, d: xp.sum((d["A"] @ (z - d["centre"])) ** 2) / 2,
    "logistic": lambda xp, z, d: xp.sum(xp.logaddexp(0, d["A"] @ z)) + z @ z / 10,
    "exponential": lambda xp, z, d: xp.sum(xp.exp(z / 2)) + xp.sum((d["A"][:2] @ z) ** 2),
}
ROWS = {
    "linear": lambda xp, z, d: d["G"] @ z,
    "quadratic": lambda xp, z, d: (d["G"] ** 2) @ (z - d["centre"]) ** 2,
    "equality": lambda xp, z, d: d["E"] @ z,
}


@dataclass
class Family:
    size: int
    dtype: type
    cost: str
    rows: tuple
    has_box: bool
    has_l1: bool

    @classmethod
    def drawn(cls, rng):
        size, dtype = int(rng.choice([2, 4, 8, 8, 20, 80])), np.float32 if rng.random() < 0.35 else np.float64
        cost, rows = str(rng.choice(list(COSTS))), rng.choice(list(ROWS), rng.integers(3), replace=False)
        has_box = cost == "linear" or rng.random() < 0.5
        return cls(size, dtype, cost, tuple(map(str, rows)), bool(has_box), bool(rng.random() < 0.3))

    def __str__(self):
        parts = [self.cost, *self.rows, *["box"] * self.has_box, *["l1"] * self.has_l1]
        return f"{self.size} {self.dtype.__name__} {'+'.join(parts)}"

    def draw(self, rng):
        """Data whose KKT conditions hold at `answer`, with strict complementarity, unless rows conflict."""
        n, normal = self.size, rng.standard_normal

        def sparse(rows):
            # A tiny entry would make the problem ill-conditioned in any units.
            matrix = rng.uniform(0.4, 1.5, (rows, n)) * rng.choice([-1, 1], (rows, n))
            matrix *= rng.random((rows, n)) < 3 / n
            return matrix + np.eye(n)[rng.permutation(n)[:rows]] * rng.choice([-2, 2], (rows, 1))

        d = {"A": np.r_[normal((2, n)) / n**0.5, sparse(n) / 2 + 2 * np.eye(n)], "centre": normal(n)}
        d |= {"G": sparse(max(n // 2, 2)), "E": sparse(max(n // 4, 1))}
        z = rng.uniform(0.3, 2, n) * rng.choice([-1, 1], n) * (rng.random(n) < 0.8)
        side = rng.choice([-1, 1] if self.cost == "linear" else [-1, 0, 0, 1], n) * self.has_box
        d |= {
            "lower": z - (side >= 0) * rng.uniform(1, 3, n),
            "upper": z + (side <= 0) * rng.uniform(1, 3, n),
        }
        d["weight"] = rng.uniform(0.2, 1, n) * self.has_l1
        slope = _gradient(lambda z: COSTS[self.cost](np, z, d), z)[0] + side * rng.uniform(0.3, 1, n)
        slope += d["weight"] * np.where(z == 0, rng.uniform(-0.7, 0.7, n), np.sign(z))
        for name in self.rows:
            values = ROWS[name](np, z, d)
            is_active = (rng.random(values.size) < 0.4) | (name == "equality")
            is_active &= self.cost != "linear" or name == "equality"
            slope += (is_active * rng.uniform(0.3, 1, values.size)) @ _gradient(
                lambda z, name=name: ROWS[name](np, z, d), z
            )
            d[name] = values + ~is_active * rng.uniform(0.3, 1, values.size)
        d["conflicts"] = "linear" in self.rows and "quadratic" not in self.rows and rng.random() < 0.15
        if d["conflicts"]:
            d["G"][1], d["linear"][1] = -d["G"][0], -d["linear"][0] - 1
        decades = DECADES[self.dtype] * rng.choice([0.25, 1, 1])
        d["units"] = {name: 10 ** rng.uniform(-decades, decades, len(d[name])) for name in self.rows}
        d["units"]["x"] = 10 ** rng.uniform(-decades, decades, n)
        return d | {"slope": -slope, "answer": z, "start": rng.choice([0, 1, 1, 3]) * normal(n)}

    def objective(self, xp, z, d):
        return COSTS[self.cost](xp, z, d) + d["slope"] @ z

    def solve(self, d):
        """With the derivative of the answer, in the ordinary units, along a change of the linear cost."""
        unit = d["units"]["x"]

        def constraint(name):
            kind = scp.Equality if name == "equality" else scp.Inequality
            return kind(lambda x, d: d["units"][name] * (ROWS[name](jnp, x / unit, d) - d[name]))

        problem = scp.Problem(
            lambda x, d: self.objective(jnp, x / unit, d),
            scp.L1(d["weight"] / unit) if self.has_l1 else None,
            [*map(constraint, self.rows)],
            scp.Box(unit * d["lower"], unit * d["upper"]) if self.has_box else None,
        )

        def answer(slope):
            solution = scp.solve(problem, unit * d["start"], d | {"slope": slope}, throw=False)
            return solution.x / unit, solution

        return jax.jvp(answer, (d["slope"],), (d["centre"],), has_aux=True)

    def verdict(self, status, z, tangent, d):
        """One of "solved", "unsolved", "refuted" and "bad derivative"."""
        if status not in (scp.Status.CONVERGED, scp.Status.INFEASIBLE, scp.Status.UNBOUNDED):
            return "unsolved"
        if status != scp.Status.CONVERGED or d["conflicts"]:
            return "solved" if d["conflicts"] and status == scp.Status.INFEASIBLE else "refuted"
        allowed = WRONG[self.dtype]
        if max(np.max(np.abs(z - d["answer"])), self.violation(z, d)) > allowed or self.descends(z, d):
            return "refuted"
        expected = self.derivative(d)
        is_right = np.max(np.abs(tangent - expected)) <= 10 * allowed * max(1, np.max(np.abs(expected)))
        return "solved" if is_right else "bad derivative"

    def violation(self, z, d):
        excess = {name: ROWS[name](np, z, d) - d[name] for name in self.rows}
        return max((np.max(abs(e) if name == "equality" else e) for name, e in excess.items()), default=0)

    def descends(self, z, d):
        """Whether a small move towards the known answer, which stays as feasible, lowers the cost."""
        here, there = (
            self.objective(np, each, d) + d["weight"] @ np.abs(each)
            for each in (z, z + (d["answer"] - z) / 10)
        )
        return there < here - WRONG[self.dtype] * max(1, abs(here)) / 10

    def derivative(self, d):
        """By the KKT system on the known active set."""
        z, eye = d["answer"], np.eye(self.size)
        is_held = self.has_box & ((z == d["lower"]) | (z == d["upper"])) | (self.has_l1 & (z == 0))

        def active(z):
            rows = [ROWS[name](np, z, d)[ROWS[name](np, d["answer"], d) == d[name]] for name in self.rows]
            return np.concatenate([z[is_held], *rows])

        normals = _gradient(active, z)
        slope = _gradient(lambda z: self.objective(np, z, d), z)[0] + d["weight"] * np.sign(z)
        y = lsq_linear(normals.T, -slope).x if len(normals) else np.zeros(0)
        hessian = _gradient(lambda z: _gradient(lambda z: self.objective(np, z, d) + y @ active(z), z)[0], z)
        free = eye - np.linalg.pinv(normals, 1e-7) @ normals
        return -np.linalg.pinv(free @ hessian @ free + eye - free) @ free @ d["centre"]


def _gradient(function, z, step=1e-4):
    """By central differences, with a row for each value."""
    columns = [np.atleast_1d(function(z + move) - function(z - move)) for move in step * np.eye(z.size)]
    return np.stack(columns, 1) / (2 * step)


def run_family(seed, members):
    """The family, and for each member its verdict and solution."""
    rng = np.random.default_rng(seed)
    family = Family.drawn(rng)
    solve, results = jax.jit(family.solve), []
    for _ in range(members):
        d = family.draw(rng)
        z, tangent, solution = solve(jax.tree.map(lambda a: np.asarray(a, family.dtype), d))
        verdict = family.verdict(int(solution.status), np.asarray(z, float), np.asarray(tangent, float), d)
        results.append((verdict, solution))
    return family, results


def main():
    verdicts = run_sweep("units", __doc__, run_family, families=35, quick_families=3, members=30)
    if verdicts & {"refuted", "bad derivative"}:
        raise SystemExit("A reported status or a derivative failed the independent check.")


if __name__ == "__main__":
    main()
