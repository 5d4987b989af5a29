"""The Hock-Schittkowski problems from their given starts, with default settings, beside SLSQP."""

import importlib
import importlib.util
import json
import sys
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy.optimize import lsq_linear, minimize

import jaxscp as scp

from .timing import Table, parser, require, timed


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

    def violation(self, x):
        x = jnp.asarray(x)
        return float(
            np.max(np.concatenate([np.abs(self.h(x)), self.g(x), self.lower - x, x - self.upper, [0]]))
        )

    def solved(self, x, optimum):
        close = self.f(jnp.asarray(x)) - optimum <= 1e-4 * max(1, abs(optimum))
        return bool(close and self.violation(x) <= 1e-6)

    def stationarity(self, x):
        """The least KKT residual over multipliers found here, not taken from the solver."""
        gradient, eye = np.asarray(jax.grad(self.f)(x)), np.eye(x.size)
        equalities = np.asarray(jax.jacfwd(self.h)(x))
        active = np.asarray(jax.jacfwd(self.g)(x))[np.asarray(self.g(x)) > -1e-6]
        bounds = [-eye[np.asarray(x - self.lower < 1e-6)], eye[np.asarray(self.upper - x < 1e-6)]]
        normals = np.concatenate([equalities, -equalities, active, *bounds, np.zeros((1, x.size))]).T
        fit = lsq_linear(normals, -gradient, bounds=(0, np.inf), method="bvls", tol=1e-14)
        return np.abs(fit.fun).max() / max(1, np.abs(gradient).max())


def first_order(optima):
    table, count = Table("hock_schittkowski_first_order", "problem", "status", "solved", "evaluations"), 0
    for name, optimum in optima:
        case = Case(name)
        result = case.with_first_derivatives()
        solved = result.success and case.solved(result.x, optimum)
        table.row(name, scp.Status(result.status).name, solved, result.nfev)
        require(not result.success or case.stationarity(result.x) <= 1e-5, f"{name} is no KKT point")
        count += solved
    print(f"solved {count} of {len(optima)}")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("optima", type=Path, help="a JSON file of optimal values by problem name")
    arguments.add_argument("--first-order", action="store_true", help="give no second derivatives")
    options = arguments.parse_args()
    optima = list(json.loads(options.optima.read_text()).items())[: 3 if options.quick else None]
    if options.first_order:
        first_order(optima)
        return
    table = Table(
        "hock_schittkowski",
        "problem",
        "status",
        "solved",
        "steps",
        "ms",
        "compile s",
        "SLSQP solved",
        "SLSQP ms",
    )
    rows = []
    for name, optimum in optima:
        case = Case(name)
        problem, x0 = case.problem(), jnp.asarray(case.x0)
        solve = jax.jit(lambda x0, problem=problem: scp.solve(problem, x0, throw=False))
        sol, ours, compile_time = timed(lambda solve=solve, x0=x0: solve(x0), 21)
        peer_x, peer, _ = timed(case.slsqp(), 7)
        refuted = bool(sol.success) and (case.violation(sol.x) > 1e-6 or case.stationarity(sol.x) > 1e-5)
        solved, peer_solved = bool(sol.success) and case.solved(sol.x, optimum), case.solved(peer_x, optimum)
        status = scp.Status(int(sol.status)).name
        table.row(name, status, solved, sol.stats.steps, 1e3 * ours, compile_time, peer_solved, 1e3 * peer)
        rows.append((solved, peer_solved, refuted, ours, peer, compile_time))
    solved, peer_solved, refuted, ours, peer, compile_time = np.array(rows).T
    print(
        f"solved {solved.sum():.0f} of {len(rows)} (SLSQP {peer_solved.sum():.0f}); "
        f"{refuted.sum():.0f} refuted; "
        f"median {1e3 * np.median(ours):.3f} ms against {1e3 * np.median(peer):.3f} ms, "
        f"{np.median(peer) / np.median(ours):.1f}x; median compile {np.median(compile_time):.1f} s"
    )
    if refuted.any():
        raise SystemExit("A reported success failed the independent check.")


if __name__ == "__main__":
    main()
