"""Sparse nonlinear programmes, written once for JAX and for CasADi.

`chain`, `rocket`, `steering` and `torsion` are from COPS (Dolan, Moré and Munson, 2004).

A case is (x0, lower, upper, model), where model(x, m) returns the objective, the equalities and the
inequalities (≤ 0), and `m` supplies sum, cat, take, gathered (sums by index) and the elementary functions.
"""

import time
from types import SimpleNamespace

import numpy as np

INF = np.inf


def parts(x, *sizes):
    ends = np.cumsum(sizes).tolist()
    return [x[end - size : end] for size, end in zip(sizes, ends, strict=True)]


def trapezoid(y, rate, h):
    return y[1:] - y[:-1] - h / 2 * (rate[1:] + rate[:-1])


def rk4(f, s, h):
    def step(k, c):
        return [a + c * h * b for a, b in zip(s, k, strict=True)]

    k1 = f(s)
    k2 = f(step(k1, 0.5))
    k3 = f(step(k2, 0.5))
    k4 = f(step(k3, 1.0))
    return [a + h / 6 * (b + 2 * c + 2 * d + e) for a, b, c, d, e in zip(s, k1, k2, k3, k4, strict=True)]


def chain(N=800):
    t = np.linspace(0, 1, N + 1)

    def model(x, m):
        y, u = parts(x, N + 1, N + 1)
        arc = m.sqrt(1 + u**2)

        def integral(v):
            return m.sum(v[1:] + v[:-1]) / (2 * N)

        return integral(y * arc), [trapezoid(y, u, 1 / N), integral(arc) - 4, y[:1] - 1, y[N:] - 3], []

    return np.r_[8 * t * (t / 2 - 0.25) + 1, 8 * (t - 0.25)], -INF, INF, model


def rocket(N=400):
    t, one = np.linspace(0, 1, N + 1), np.ones(N + 1)

    def model(x, m):
        h, v, mass, T, step = parts(x, N + 1, N + 1, N + 1, N + 1, 1)
        drag = 310 * v**2 * m.exp(-500 * (h - 1))
        eq = [
            trapezoid(h, v, step),
            trapezoid(v, (T - drag) / mass - 1 / h**2, step),
            trapezoid(mass, -2 * T, step),
        ]
        return -h[N], eq + [h[:1] - 1, v[:1], mass[:1] - 1, mass[N:] - 0.6], []

    x0 = np.r_[one, t * (1 - t), 1 - 0.4 * t, 1.75 * one, 1 / N]
    return (
        x0,
        np.r_[one, 0 * one, 0.6 * one, 0 * one, 0],
        np.r_[INF * one, INF * one, one, 3.5 * one, INF],
        model,
    )


def steering(N=400):
    t, one = np.linspace(0, 1, N + 1), np.ones(N + 1)

    def model(x, m):
        u, a, b, va, vb, tf = parts(x, *[N + 1] * 5, 1)
        h = tf / N
        eq = [
            trapezoid(a, va, h),
            trapezoid(b, vb, h),
            trapezoid(va, 100 * m.cos(u), h),
            trapezoid(vb, 100 * m.sin(u), h),
        ]
        return tf[0], eq + [a[:1], b[:1], va[:1], vb[:1], b[N:] - 5, va[N:] - 45, vb[N:]], []

    free = np.full(4 * N + 4, INF)
    return (
        np.r_[0 * t, 0 * t, 5 * t, 45 * t, 0 * t, 1],
        np.r_[-np.pi / 2 * one, -free, 0],
        np.r_[np.pi / 2 * one, free, INF],
        model,
    )


def cartpole(N=100, pole=0.3):
    """A cart of mass 1 swings up a pole of length 0.5 and of mass `pole`."""

    def model(x, m):
        *s, u = parts(x, *[N + 1] * 4, N)

        def rates(s):
            _, q, v, w = s
            sin, cos = m.sin(q), m.cos(q)
            mass = 1 + pole * sin**2
            return [
                v,
                w,
                (pole / 2 * sin * w**2 + u + 9.81 * pole * cos * sin) / mass,
                -(pole / 2 * cos * sin * w**2 + u * cos + 9.81 * (1 + pole) * sin) / (0.5 * mass),
            ]

        after = rk4(rates, [y[:-1] for y in s], 2 / N)
        eq = [y[1:] - z for y, z in zip(s, after, strict=True)] + [
            m.cat([y[:1], y[N:] - e]) for y, e in zip(s, (1, np.pi, 0, 0), strict=False)
        ]
        return m.sum(u**2) * 2 / N, eq, []

    t = np.linspace(0, 1, N + 1)
    high = np.r_[np.full(N + 1, 2), np.full(3 * N + 3, INF), np.full(N, 20)]
    return np.r_[t, np.pi * t, np.zeros(3 * N + 2)], -high, high, model


def grid(k):
    index = np.arange((k + 2) ** 2).reshape(k + 2, k + 2)
    line = np.linspace(0, 1, k + 2)
    return index, *np.meshgrid(line, line, indexing="ij")


def torsion(k=75):
    index, X, Y = grid(k)
    reach = np.minimum(np.minimum(X, 1 - X), np.minimum(Y, 1 - Y)).ravel()

    def model(v, m):
        dx, dy = (
            m.take(v, index[1:]) - m.take(v, index[:-1]),
            m.take(v, index[:, 1:]) - m.take(v, index[:, :-1]),
        )
        return (m.sum(dx**2) + m.sum(dy**2)) / 2 - 5 * m.sum(v) / (k + 1) ** 2, [], []

    return reach, -reach, reach, model


def luksan(n=10_000):
    """Chained Rosenbrock with trigonometric-exponential constraints (Lukšan and Vlček, problem 5.1)."""

    def model(x, m):
        a, b, c = x[:-2], x[1:-1], x[2:]
        h = 3 * b**3 + 2 * c - 5 + m.sin(b - c) * m.sin(b + c) + 4 * b - a * m.exp(a - b) - 3
        return m.sum(100 * (x[:-1] ** 2 - x[1:]) ** 2 + (x[:-1] - 1) ** 2), [h], []

    return np.where(np.arange(n) % 2, 1.0, -1.2), -INF, INF, model


def ipopt(case):
    """IPOPT with MUMPS through CasADi, with exact Hessians, as `ipopt_solver` gives it."""
    import casadi as ca

    x0, lower, upper, model = case

    def gathered(v, i, n):
        return ca.DM(ca.Sparsity.triplet(n, len(i), i.tolist(), list(range(len(i)))), 1) @ v

    m = SimpleNamespace(
        gathered=gathered,
        sum=ca.sum1,
        cat=lambda v: ca.vertcat(*v),
        sqrt=ca.sqrt,
        exp=ca.exp,
        sin=ca.sin,
        cos=ca.cos,
        take=lambda v, i: v[np.ravel(i).tolist()],
    )
    x = ca.SX.sym("x", x0.size)
    f, eq, ineq = model(x, m)
    return ipopt_solver(x, f, ca.vertcat(*eq), ca.vertcat(*ineq), lower, upper)


def ipopt_solver(x, f, eq, ineq, lower, upper):
    """A function from a start to IPOPT's result."""
    import casadi as ca

    options = {
        "print_time": False,
        "show_eval_warnings": False,
        "ipopt": {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_wall_time": 60},
    }
    solver = ca.nlpsol("s", "ipopt", {"x": x, "f": f, "g": ca.vertcat(eq, ineq)}, options)
    least = np.r_[np.zeros(eq.numel()), np.full(ineq.numel(), -INF)]

    def solve(x0):
        start = time.perf_counter()
        out = solver(x0=x0, lbx=lower, ubx=upper, lbg=least, ubg=0)
        seconds, stats = time.perf_counter() - start, solver.stats()
        return {
            "best": float(out["f"]),
            "x": out["x"].full().ravel(),
            "status": stats["return_status"],
            "ok": stats["success"],
            "steps": stats["iter_count"],
            "seconds": seconds,
        }

    return solve


def as_problem(case):
    """The `Problem`, whose `args` go to the model, and a function for a point's objective and violation."""
    import jax.numpy as jnp

    import jaxscp as scp

    _, lower, upper, model = case

    def cat(v):
        return jnp.concatenate([jnp.atleast_1d(a) for a in v] or [jnp.zeros(0)])

    m = SimpleNamespace(
        gathered=lambda v, i, n: jnp.zeros(n).at[i].add(v),
        sum=jnp.sum,
        cat=cat,
        sqrt=jnp.sqrt,
        exp=jnp.exp,
        sin=jnp.sin,
        cos=jnp.cos,
        take=lambda v, i: v[np.ravel(i)],
    )

    def at(x, args):
        return model(x, m) if args is None else model(x, m, args)

    constraints = [
        scp.Equality(lambda x, args: cat(at(x, args)[1])),
        scp.Inequality(lambda x, args: cat(at(x, args)[2])),
    ]
    bounded = np.isfinite(lower).any() or np.isfinite(upper).any()

    def judged(x):
        f, eq, ineq = model(x, m)
        return float(f), float(jnp.max(cat([abs(cat(eq)), cat(ineq), lower - x, x - upper, 0.0])))

    return scp.Problem(
        lambda x, args: at(x, args)[0],
        constraints=constraints,
        domain=scp.Box(lower, upper) if bounded else None,
    ), judged
