"""The wait for each new kind of call, over the time to compile the problem's own functions once."""

import multiprocessing
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxscp as scp

from .problems import control, nonlinear, power_flow, quadrotor
from .timing import Table, once, parser

# The floor has this many products with the Jacobian and with the Hessian.
PRODUCTS = 24


def hs71(_):
    limits = [scp.Inequality(lambda x, _: 25 - x.prod()), scp.Equality(lambda x, size: x @ x - size)]
    problem = scp.Problem(lambda x, _: x[0] * x[3] * x[:3].sum() + x[2], None, limits, scp.Box(1, 5))
    return problem, np.array([1.0, 5, 5, 1]), np.array(40.0)


def grid(folder):
    return subsidised(power_flow.read(folder, "118_ieee"))


def subsidised(network):
    case = power_flow.case(network)
    stated = nonlinear.as_problem(case)[0]
    rows = [type(each)(lambda x, _, each=each: each.function(x, None)) for each in stated.constraints]
    problem = scp.Problem(lambda x, subsidy: stated.smooth(x, None) - subsidy @ x, None, rows, stated.domain)
    return problem, case[0], 0 * case[0]


CASES = {
    "hs71": hs71,
    "unicycle": lambda _: (control.PROBLEM, control.guess(), (control.goals(1)[0], control.START)),
    "grid": grid,
    "quadrotor": lambda _: (quadrotor.PROBLEM, quadrotor.GUESS, np.zeros(12)),
}


def floor(problem, x0, args):
    flat, unflatten = ravel_pytree(x0)
    functions = problem.smooth, *(each.function for each in problem.constraints)

    def first_order(x, weights):
        values, pullback = jax.vjp(lambda x: ravel_pytree([f(unflatten(x), args) for f in functions])[0], x)
        return values, pullback(jnp.resize(weights, values.shape))[0]

    @jax.jit
    def derivatives(x, seeds):
        def along(seed):
            return jax.jvp(lambda x: first_order(x, seeds[0]), (x,), (seed,))

        return jax.vmap(along, out_axes=(None, 0))(seeds)

    return once(lambda: derivatives(flat, np.ones((PRODUCTS, flat.size))))[1]


def waits(name, folder):
    """The floor, and how much longer each call takes than its repetition, in a user's order."""
    problem, x0, args = CASES[name](folder)
    jax.block_until_ready(jnp.ones(2) + 1)
    seconds = []

    def wait(call):
        result, first = once(call)
        seconds.append(first - once(call)[1])
        return result

    def cost(x, args):
        return problem.smooth(x, args) + 1e-3 * jnp.cos(ravel_pytree(x)[0]).sum()

    def size(args):
        return jnp.sum(ravel_pytree(scp.solve(problem, x0, args).x)[0] ** 2)

    jitted = jax.jit(lambda args: scp.solve(problem, x0, args, throw=False).x)
    solution = wait(lambda: scp.solve(problem, x0, args))
    wait(lambda: scp.solve(problem, solution, args))
    wait(lambda: scp.solve(scp.Problem(cost, None, problem.constraints, problem.domain), x0, args))
    wait(lambda: jax.grad(size)(args))
    wait(lambda: jitted(args))
    return floor(problem, x0, args), seconds


def main():
    arguments = parser(__doc__)
    arguments.add_argument("pglib", type=Path, help="the folder of grids")
    options = arguments.parse_args()
    kinds = "first call", "first warm start", "after an edit", "first gradient", "under jit"
    table = Table("waiting", "problem", "floor s", *kinds)
    for name in list(CASES)[: 1 if options.quick else None]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            least, seconds = pool.apply(waits, (name, options.pglib))
        table.row(name, least, *(f"{each / least:.1f} ({each:.1f} s)" for each in seconds))


if __name__ == "__main__":
    main()
