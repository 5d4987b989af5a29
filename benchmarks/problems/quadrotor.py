"""A quadrotor with 12 states flies round a pillar to a goal. The data is its present state."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp

N, H, HOVER, MOST = 25, 0.06, 9.81 / 4, 4.5
GOAL, WEIGHTS = np.r_[3.0, 0.4, 1.0, np.zeros(9)], np.repeat([10, 1, 2, 0.1], 3)


def rates(s, u):
    cr, sr, cp, sp, cy, sy = (f(s[i]) for i in (6, 7, 8) for f in (jnp.cos, jnp.sin))
    thrust, p, q, r = u[0] + u[1] + u[2] + u[3], s[9], s[10], s[11]
    push = [thrust * (cr * sp * cy + sr * sy), thrust * (cr * sp * sy - sr * cy), thrust * cr * cp - 9.81]
    turn = [p + (q * sr + r * cr) * sp / cp, q * cr - r * sr, (q * sr + r * cr) / cp]
    spin = [12 * (u[1] - u[3]) - 0.8 * q * r, 12 * (u[2] - u[0]) + 0.8 * p * r, u[0] - u[1] + u[2] - u[3]]
    return jnp.stack([s[3], s[4], s[5], *(a - 0.1 * s[3 + i] for i, a in enumerate(push)), *turn, *spin])


def step(s, u):
    k1 = rates(s, u)
    k2 = rates(s + H / 2 * k1, u)
    k3 = rates(s + H / 2 * k2, u)
    return s + H / 6 * (k1 + 2 * k2 + 2 * k3 + rates(s + H * k3, u))


def cost(v, _):
    return H * (jnp.sum(WEIGHTS * (v["s"][1:] - GOAL) ** 2) + jnp.sum((v["u"] - HOVER) ** 2))


def defects(v, state):
    return v["s"][1:] - jax.vmap(step)(v["s"][:-1], v["u"]), v["s"][0] - state


def keep_out(v, _):
    return 0.36 - (v["s"][1:, 0] - 1.5) ** 2 - v["s"][1:, 1] ** 2


PROBLEM = scp.Problem(
    cost, constraints=[scp.Equality(defects), scp.Inequality(keep_out)], domain=scp.Box(0, MOST).on("u")
)
GUESS = {"s": np.zeros((N + 1, 12)), "u": np.full((N, 4), HOVER)}
