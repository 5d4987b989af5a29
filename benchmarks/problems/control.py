"""Small control problems for a batch: a unicycle drives round a post to a goal, which is the data."""

import time

import jax.numpy as jnp
import numpy as np

import jaxscp as scp

N, H = 30, 0.15
START = np.array([0, 0, 0.3, 0.5])


def goals(count):
    return np.array([3.0, 1.5]) + 0.4 * np.random.default_rng(11).standard_normal((count, 2))


def pieces(s, u, goal, m, total):
    """The cost, the dynamics' defects and the keep-out rows, for states s and controls u."""
    rates = [s[:-1, 3] * m.cos(s[:-1, 2]), s[:-1, 3] * m.sin(s[:-1, 2]), u[:, 0], u[:, 1]]
    defects = [s[1:, i] - s[:-1, i] - H * rate for i, rate in enumerate(rates)]
    cost = H * total(u**2) + 10 * ((s[N, 0] - goal[0]) ** 2 + (s[N, 1] - goal[1]) ** 2 + s[N, 3] ** 2)
    return cost, defects, 0.25 - (s[:, 0] - 1.7) ** 2 - (s[:, 1] - 0.3) ** 2


def guess(dtype=float):
    t = np.linspace(0, 1, N + 1)
    states = np.c_[3 * t, 1.5 * t**0.5, 0.4 + 0 * t, 0.7 + 0 * t]
    return {"s": states.astype(dtype), "u": np.zeros((N, 2), dtype)}


def _part(index):
    return lambda x, args: pieces(x["s"], x["u"], args[0], jnp, jnp.sum)[index]


# Its args are the goal and the first state.
PROBLEM = scp.Problem(
    _part(0),
    constraints=[
        scp.Equality(_part(1)),
        scp.Equality(lambda x, args: x["s"][0] - args[1]),
        scp.Inequality(_part(2)),
    ],
    domain=scp.Box(-1, 1).on("u"),
)


def by_ipopt(targets, first_state=START):
    """The objectives and the seconds of a loop over `targets`."""
    import casadi as ca

    s, u, goal = ca.SX.sym("s", N + 1, 4), ca.SX.sym("u", N, 2), ca.SX.sym("g", 2)
    cost, defects, keep_out = pieces(s, u, goal, ca, lambda v: ca.sum1(ca.vec(v)))
    rows = ca.vertcat(*defects, s[0, :].T - first_state, keep_out)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = ca.nlpsol("s", "ipopt", {"x": ca.veccat(s, u), "p": goal, "f": cost, "g": rows}, options)
    high = np.r_[np.full(4 * N + 4, np.inf), np.ones(2 * N)]
    low = np.r_[np.zeros(4 * N + 4), np.full(N + 1, -np.inf)]
    x0, start = np.concatenate([v.ravel("F") for v in guess().values()]), time.perf_counter()
    values = [float(solver(x0=x0, p=g, lbx=-high, ubx=high, lbg=low, ubg=0)["f"]) for g in targets]
    return np.array(values), time.perf_counter() - start
