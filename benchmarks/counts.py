"""How large a program each kind of call hands to XLA under `jit`.

Kernels decide the wait, the time of a small solve, and a GPU's launches. No noise disturbs a count.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

import jaxscp as scp

from . import waiting
from .problems import layers, power_flow
from .timing import Table, once, parser

A = np.random.default_rng(0).standard_normal((20, 40))


def solving(problem, x0, args):
    return lambda args: scp.solve(problem, x0, args, throw=False), args


def gradient(solve, args):
    return jax.grad(lambda args: sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(solve(args).x))), args


def lasso():
    def cost(x, b):
        return jnp.sum((A @ x - b) ** 2) + jnp.abs(x).sum()

    problem = scp.Problem(cost, constraints=[scp.Inequality(lambda x, _: x @ x - 4)])
    return solving(problem, np.zeros(40), A[:, 3] - 2 * A[:, 17])


def grid(folder):
    """The grid of 118 buses or, without its data, a random one whose factors are about as large."""
    return solving(*(waiting.grid(folder) if folder else waiting.subsidised(power_flow.lattice(8))))


def layer(task, **options):
    return jax.grad(lambda costs: jnp.sum(layers.by_jaxscp(task, **options)(costs) ** 2)), task.costs[:64]


JOBS = {
    "hs71": lambda _: solving(*waiting.hs71(None)),
    "hs71-gradient": lambda _: gradient(*solving(*waiting.hs71(None))),
    "lasso": lambda _: lasso(),
    "lasso-gradient": lambda _: gradient(*lasso()),
    "unicycle": lambda _: solving(*waiting.CASES["unicycle"](None)),
    "grid": grid,
    "quadrotor": lambda _: solving(*waiting.CASES["quadrotor"](None)),
    "qp-layer": lambda _: layer(layers.portfolio()),
    "lp-layer": lambda _: layer(layers.routes(), smoothing=0.03),
}


def equations(jaxpr):
    """Every equation, with a call's counted at each place that makes it, as XLA will inline them."""
    return sum(sum(map(equations, core.jaxprs_in_params(each.params))) or 1 for each in jaxpr.eqns)


def measure(name, folder=None):
    function, args = JOBS[name](folder)
    traced = jax.jit(function).trace(args)
    return equations(traced.jaxpr.jaxpr), traced.lower().compile().as_text().count(" fusion(")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--pglib", type=Path, help="the folder of grids")
    arguments.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    options = arguments.parse_args()
    if options.child:
        for name in options.child:
            print(*measure(name), flush=True)
        return
    table = Table("counts", "job", "equations", "kernels", "seconds to trace and compile")
    for name in list(JOBS)[: 1 if options.quick else None]:
        counts, seconds = once(lambda name=name: measure(name, options.pglib))
        table.row(name, *counts, seconds)


if __name__ == "__main__":
    main()
