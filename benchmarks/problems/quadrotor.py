"""A quadrotor with 12 states flies round a pillar to a goal. The data is its present state."""

import time

import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp

N, H, HOVER, MOST = 25, 0.06, 9.81 / 4, 4.5
GOAL, WEIGHTS = np.r_[3.0, 0.4, 1.0, np.zeros(9)], np.repeat([10, 1, 2, 0.1], 3)


def rates(s, u, m, join):
    cr, sr, cp, sp, cy, sy = (f(s[i]) for i in (6, 7, 8) for f in (m.cos, m.sin))
    thrust, p, q, r = u[0] + u[1] + u[2] + u[3], s[9], s[10], s[11]
    push = [thrust * (cr * sp * cy + sr * sy), thrust * (cr * sp * sy - sr * cy), thrust * cr * cp - 9.81]
    turn = [p + (q * sr + r * cr) * sp / cp, q * cr - r * sr, (q * sr + r * cr) / cp]
    spin = [12 * (u[1] - u[3]) - 0.8 * q * r, 12 * (u[2] - u[0]) + 0.8 * p * r, u[0] - u[1] + u[2] - u[3]]
    return join([s[3], s[4], s[5], *(a - 0.1 * s[3 + i] for i, a in enumerate(push)), *turn, *spin])


def step(s, u, m=jnp, join=jnp.stack):
    """With the functions of the module `m`."""
    k1 = rates(s, u, m, join)
    k2 = rates(s + H / 2 * k1, u, m, join)
    k3 = rates(s + H / 2 * k2, u, m, join)
    return s + H / 6 * (k1 + 2 * k2 + 2 * k3 + rates(s + H * k3, u, m, join))


def cost(v, _):
    return H * (jnp.sum(WEIGHTS * (v["s"][1:] - GOAL) ** 2) + jnp.sum((v["u"] - HOVER) ** 2))


def defects(v, state):
    return v["s"][1:] - jax.vmap(step)(v["s"][:-1], v["u"]), v["s"][0] - state


def intrusion(s):
    return 0.36 - (s[0] - 1.5) ** 2 - s[1] ** 2


def keep_out(v, _):
    return intrusion(v["s"][1:].T)


PROBLEM = scp.Problem(
    cost, constraints=[scp.Equality(defects), scp.Inequality(keep_out)], domain=scp.Box(0, MOST).on("u")
)
GUESS = {"s": np.zeros((N + 1, 12)), "u": np.full((N, 4), HOVER)}


def closed_loop(planner, periods):
    """Each period's cost, success and seconds, under gusts.

    `planner(last plan or None, state)` gives a plan, its first control, its cost and its success.
    """
    plan, state, rng, record = None, np.zeros(12), np.random.default_rng(0), []
    for _ in range(periods):
        start = time.perf_counter()
        plan, control, *outcome = planner(plan, state)
        record.append((*outcome, time.perf_counter() - start))
        state = step(state, control, np, np.array) + np.r_[np.zeros(3), 0.02 * rng.standard_normal(9)]
    return np.array(record).T


def by_fatrop():
    """A planner that starts from its last plan, shifted, with a small barrier."""
    import casadi as ca

    state, rows, total = ca.SX.sym("state", 12), [], 0
    s, u = [ca.SX.sym("s", 12) for _ in range(N + 1)], [ca.SX.sym("u", 4) for _ in range(N)]
    for k in range(N + 1):
        if k < N:
            rows.append((s[k + 1] - step(s[k], u[k], ca, ca.vcat), 0))
            total += H * (ca.dot(WEIGHTS, (s[k + 1] - GOAL) ** 2) + ca.sumsqr(u[k] - HOVER))
        rows.append((intrusion(s[k]), -np.inf) if k else (s[0] - state, 0))
    low = np.concatenate([np.full(row.numel(), bound) for row, bound in rows])
    x = ca.vcat([each for pair in zip(s, u, strict=False) for each in pair] + [s[N]])
    nlp = {"x": x, "p": state, "f": total, "g": ca.vcat([row for row, _ in rows])}
    options = {"print_time": False, "structure_detection": "auto", "equality": (low == 0).tolist()}
    solver = ca.nlpsol("s", "fatrop", nlp, options | {"fatrop": {"print_level": 0, "mu_init": 1e-2}})

    def flat(s, u):
        return np.r_[np.c_[s[:-1], u].ravel(), s[-1]]

    lower, upper = (flat(GUESS["s"] + a, 0 * GUESS["u"] + b) for a, b in ((-np.inf, 0), (np.inf, MOST)))

    def planner(last, state):
        start = GUESS.values() if last is None else (np.r_[rows[1:], rows[-1:]] for rows in last)
        out = solver(x0=flat(*start), p=state, lbx=lower, ubx=upper, lbg=low, ubg=0)
        stages = np.r_[np.ravel(out["x"]), np.zeros(4)].reshape(N + 1, 16)
        return (stages[:, :12], stages[:-1, 12:]), stages[0, 12:], float(out["f"]), solver.stats()["success"]

    return planner
