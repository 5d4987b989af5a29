"""The Hock-Schittkowski problems from their given starts, with default settings, beside SLSQP."""

import functools
import importlib
import importlib.util
import json
import sys
import types
from pathlib import Path

import casadi
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.linalg import null_space
from scipy.optimize import lsq_linear, minimize

import jaxscp as scp

from .problems import nonlinear, symbolic
from .timing import Table, parser, release_programs_if_crowded, require, timed


def load(name):
    """One problem of `sif2jax`, whose own `__init__` files would build every CUTEst problem."""
    if "sif2jax" not in sys.modules:
        root = Path(importlib.util.find_spec("sif2jax").origin).parent
        for folder in [root, root / "cutest", *(root / "cutest").glob("_*/")]:
            package = types.ModuleType(".".join(folder.relative_to(root.parent).parts))
            package.__path__ = [str(folder)]
            sys.modules[package.__name__] = package
    root = Path(sys.modules["sif2jax"].__path__[0])
    path = next(root.glob(f"cutest/*/{name.lower()}.py"))
    return getattr(importlib.import_module(f"sif2jax.cutest.{path.parent.name}.{path.stem}"), name)()


class Case:
    def __init__(self, name):
        source = load(name)
        self.x0 = np.asarray(source.y0, float)
        infinite = np.full(self.x0.size, np.inf)
        self.bounded = source.bounds is not None
        self.lower, self.upper = map(np.asarray, source.bounds) if self.bounded else (-infinite, infinite)
        self.f = lambda x, _=None: source.objective(x, source.args)
        constraint = getattr(source, "constraint", lambda x: (x[:0], x[:0]))
        self.h = lambda x, _=None: ravel_pytree(constraint(x)[0])[0]
        self.g = lambda x, _=None: -ravel_pytree(constraint(x)[1])[0]

    def problem(self):
        domain = scp.Box(self.lower, self.upper) if self.bounded else None
        return scp.Problem(self.f, constraints=[scp.Equality(self.h), scp.Inequality(self.g)], domain=domain)

    def with_first_derivatives(self):
        """A solve by `minimize`, from NumPy functions and their Jacobians."""

        def on_host(function):
            compiled = jax.jit(function)
            return lambda x: np.array(compiled(np.asarray(x)))

        constraints = [
            {"type": kind, "fun": on_host(c), "jac": on_host(jax.jacfwd(c))}
            for kind, c in (("eq", self.h), ("ineq", lambda x: -self.g(x)))
            if c(jnp.asarray(self.x0)).size
        ]
        bounds = list(zip(self.lower, self.upper, strict=True)) if self.bounded else None
        return scp.minimize(
            on_host(self.f), self.x0, jac=on_host(jax.grad(self.f)), bounds=bounds, constraints=constraints
        )

    def slsqp(self):
        """SLSQP with exact, compiled derivatives."""

        def fast(function):
            compiled = jax.jit(function)
            return lambda x: np.array(compiled(x))

        constraints = [
            {"type": kind, "fun": fast(c), "jac": fast(jax.jacfwd(c))}
            for kind, c in (("eq", self.h), ("ineq", lambda x: -self.g(x)))
            if c(jnp.asarray(self.x0)).size
        ]
        settings = {
            "jac": fast(jax.grad(self.f)),
            "bounds": list(zip(self.lower, self.upper, strict=True)) if self.bounded else None,
            "constraints": constraints,
            "options": {"maxiter": 1000, "ftol": 1e-10},
        }
        f = fast(self.f)
        return lambda: minimize(f, self.x0, method="SLSQP", **settings).x

    def ipopt(self):
        x = casadi.SX.sym("x", self.x0.size)
        functions = symbolic.expressions(lambda x: (self.f(x), self.h(x), self.g(x)), x)
        return nonlinear.ipopt_solver(x, *functions, self.lower, self.upper)

    def violation(self, x):
        x = jnp.asarray(x)
        return float(
            np.max(np.concatenate([np.abs(self.h(x)), self.g(x), self.lower - x, x - self.upper, [0]]))
        )

    def solved(self, x, optimum):
        close = self.f(jnp.asarray(x)) - optimum <= 1e-4 * max(1, abs(optimum))
        return bool(close and self.violation(x) <= 1e-6)

    @functools.cached_property
    def _derivatives(self):
        """Of f, h and g together: the values, the gradients and the Hessians."""

        def values(x):
            return jnp.concatenate([jnp.atleast_1d(self.f(x)), self.h(x), self.g(x)])

        return jax.jit(lambda x: (values(x), jax.jacfwd(values)(x), jax.jacfwd(jax.jacfwd(values))(x)))

    def conditions(self, x):
        """The least KKT residual, and the least curvature along the active constraints, each over its scale.

        The multipliers are found here, not taken from the solver.
        """
        x, count = np.asarray(x), 1 + jax.eval_shape(self.h, self.x0).size
        values, slopes, bends = map(np.asarray, self._derivatives(x))
        room, eye = 1e-6 * np.maximum(1, np.abs(x)), np.eye(x.size)
        equal, active = (
            np.arange(1, count),
            count + np.flatnonzero(values[count:] > -1e-6 - np.abs(slopes[count:]) @ room),
        )
        rows = np.r_[equal, active]
        normals = np.r_[slopes[rows], -eye[x - self.lower < room], eye[self.upper - x < room], 0 * eye[:1]]
        least = np.where(np.arange(len(normals)) < equal.size, -np.inf, 0)
        fit = lsq_linear(normals.T, -slopes[0], bounds=(least, np.inf), method="bvls", tol=1e-14)
        hessian = np.nan_to_num(
            bends[0] + np.tensordot(fit.x[: rows.size], bends[rows], 1), posinf=0, neginf=0
        )
        free = null_space(normals, 1e-9)
        curvature = np.linalg.eigvalsh(free.T @ hessian @ free).min(initial=0)
        return np.abs(fit.fun).max() / max(1, np.abs(slopes[0]).max()), curvature / max(
            1, np.abs(hessian).max()
        )

    def stationarity(self, x):
        return self.conditions(x)[0]

    def is_optimum(self, x, optimum):
        """It needs no multipliers. HS13's minimiser has none, and those next to it are too large to fit."""
        return abs(self.f(jnp.asarray(x)) - optimum) <= 1e-5 * max(1, abs(optimum))

    def is_refuted(self, x, optimum):
        return self.violation(x) > 1e-6 or not (self.is_optimum(x, optimum) or self.stationarity(x) <= 1e-5)

    def is_local_minimum(self, x, optimum):
        if not (np.isfinite(x).all() and self.violation(x) <= 1e-6):
            return False
        if self.is_optimum(x, optimum):
            return True
        residual, curvature = self.conditions(x)
        return residual <= 1e-4 and curvature >= -1e-5


def cases(optima):
    for name, optimum in optima:
        yield name, Case(name), optimum
        release_programs_if_crowded()


def other_starts(optima):
    """From zeros, ones, and two standard normal starts at each of four sizes."""
    columns = "solved from its own", "local minima", "IPOPT's", "our others"
    table, counts = Table("hock_schittkowski_starts", "problem", *columns), []
    for seed, (name, case, optimum) in enumerate(cases(optima)):
        normals = np.random.default_rng(seed).standard_normal((8, case.x0.size))
        starts = [0 * case.x0, 0 * case.x0 + 1, *np.repeat([0.1, 1, 10, 100], 2)[:, None] * normals]
        problem, peer = case.problem(), case.ipopt()
        own = [scp.solve(problem, x0, throw=False, max_steps=3000) for x0 in starts]
        found = [each.success and case.is_local_minimum(each.x, optimum) for each in own]
        given = scp.solve(problem, case.x0, throw=False)
        solved = (
            bool(given.success) and case.solved(given.x, optimum) and not case.is_refuted(given.x, optimum)
        )
        peers = [each["ok"] and case.is_local_minimum(each["x"], optimum) for each in map(peer, starts)]
        counts.append((solved, sum(found), sum(peers)))
        others = (f"{i}:{scp.Status(int(each.status)).name}" for i, each in enumerate(own) if not found[i])
        table.row(name, *counts[-1], " ".join(others))
    solved, found, peers = np.sum(counts, axis=0)
    print(f"solved {solved} of {len(counts)} from their own starts")
    print(f"local minima from {10 * len(counts)} others: {found}, and IPOPT {peers}")


def first_order(optima):
    table, count = Table("hock_schittkowski_first_order", "problem", "status", "solved", "evaluations"), 0
    for name, case, optimum in cases(optima):
        result = case.with_first_derivatives()
        solved = result.success and case.solved(result.x, optimum)
        table.row(name, scp.Status(result.status).name, solved, result.nfev)
        require(not (result.success and case.is_refuted(result.x, optimum)), f"{name} is no KKT point")
        count += solved
    print(f"solved {count} of {len(optima)}")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("optima", type=Path, help="a JSON file of optimal values by problem name")
    arguments.add_argument("--first-order", action="store_true", help="give no second derivatives")
    arguments.add_argument("--starts", action="store_true", help="use other starts, beside IPOPT")
    arguments.add_argument("--every", type=int, default=1, help="take only every so many of the problems")
    options = arguments.parse_args()
    optima = list(json.loads(options.optima.read_text()).items())[
        : 3 if options.quick else None : options.every
    ]
    (first_order if options.first_order else other_starts if options.starts else given_starts)(optima)


def given_starts(optima):
    columns = (
        "status",
        "solved",
        "steps",
        "ms under jit",
        "ms outside",
        "compile s",
        "SLSQP solved",
        "SLSQP ms",
    )
    table, rows = Table("hock_schittkowski", "problem", *columns), []
    for name, case, optimum in cases(optima):
        problem, x0 = case.problem(), jnp.asarray(case.x0)
        solve = jax.jit(lambda x0: scp.solve(problem, x0, throw=False))
        sol, jitted, compile_time = timed(lambda: solve(x0), 21)
        driven = timed(lambda: scp.solve(problem, x0, throw=False), 21)[1]
        peer_x, peer, _ = timed(case.slsqp(), 21)
        refuted = bool(sol.success) and case.is_refuted(sol.x, optimum)
        solved, peer_solved = bool(sol.success) and case.solved(sol.x, optimum), case.solved(peer_x, optimum)
        status, times = scp.Status(int(sol.status)).name, (1e3 * jitted, 1e3 * driven, compile_time)
        table.row(name, status, solved, sol.stats.steps, *times, peer_solved, 1e3 * peer)
        rows.append((solved, peer_solved, refuted, peer / jitted, peer / driven, compile_time))
    solved, peer_solved, refuted, jitted, driven, compile_time = np.array(rows).T
    print(
        f"solved {solved.sum():.0f} of {len(rows)} (SLSQP {peer_solved.sum():.0f}); "
        f"{refuted.sum():.0f} refuted; "
        f"SLSQP's time over ours, as a geometric mean: {np.exp(np.log(jitted).mean()):.2f} under jit and "
        f"{np.exp(np.log(driven).mean()):.2f} outside; median compile {np.median(compile_time):.1f} s"
    )
    require(not refuted.any(), "a reported success failed the independent check")


if __name__ == "__main__":
    main()
