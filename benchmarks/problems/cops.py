"""Eight more problems of COPS 3.0 (Dolan, Moré and Munson, 2004), stated as in `nonlinear.py`.

The differential equations are all discretised by the trapezoidal rule.
"""

import numpy as np

from .nonlinear import INF, grid, parts, trapezoid

NAMES = ("polygon", "electrons", "cam", "robot", "glider", "catalyst", "gas_oil", "surface")


def polygon(n=50):
    """The polygon of diameter one with the largest area, in polar coordinates about its last vertex."""
    i, j = np.triu_indices(n, 1)
    k = np.arange(1, n + 1)

    def model(x, m):
        r, angle = parts(x, n, n)
        a, b = m.take(r, i), m.take(r, j)
        squares = a**2 + b**2 - 2 * a * b * m.cos(m.take(angle, i) - m.take(angle, j))
        area = m.sum(r[1:] * r[:-1] * m.sin(angle[1:] - angle[:-1])) / 2
        return -area, [r[n - 1 :], angle[n - 1 :] - np.pi], [squares - 1, angle[:-1] - angle[1:]]

    return np.r_[4 * k * (n + 1 - k) / (n + 1) ** 2, np.pi * k / n], 0.0, np.repeat([1, np.pi], n), model


def electrons(n=50):
    """Charges on a sphere with the least Coulomb potential."""
    i, j = np.triu_indices(n, 1)
    turn, tilt = np.random.default_rng(0).uniform(0, [[2 * np.pi], [np.pi]], (2, n))

    def model(x, m):
        axes = parts(x, n, n, n)
        squares = sum((m.take(a, i) - m.take(a, j)) ** 2 for a in axes)
        return m.sum(1 / m.sqrt(squares)), [sum(a**2 for a in axes) - 1], []

    return np.r_[np.cos(turn) * np.sin(tilt), np.sin(turn) * np.sin(tilt), np.cos(tilt)], -INF, INF, model


def cam(n=800):
    """The convex cam, of bounded curvature, that opens a valve furthest."""
    step = 2 * np.pi / (5 * (n + 1))

    def model(x, m):
        r = m.cat([1.0, 1.0, x, 2.0, x[n - 1 :]])
        convex = 2 * r[:-2] * r[2:] * np.cos(step) - r[1:-1] * (r[:-2] + r[2:])
        rise = r[2:-1] - r[1:-2]
        return -np.pi * m.sum(x) / n, [], [convex, rise - 1.5 * step, -rise - 1.5 * step]

    return np.full(n, 1.5), 1.0, 2.0, model


def robot(N=200):
    """The fastest turn of a telescopic arm of length 5."""
    t, one = np.linspace(0, 1, N + 1), np.ones(N + 1)

    def model(x, m):
        *series, duration = parts(x, *[N + 1] * 9, 1)
        (reach, _, tilt), h = series[:3], duration / N
        inertia = ((5 - reach) ** 3 + reach**3) / 3
        masses, eq = (5, inertia * m.sin(tilt) ** 2, inertia), []
        ends = (4.5, 4.5), (0, 2 * np.pi / 3), (np.pi / 4, np.pi / 4)
        for k, (first, last) in enumerate(ends):
            q, v, u = series[k::3]
            eq += [
                trapezoid(q, v, h),
                trapezoid(v, u / masses[k], h),
                q[:1] - first,
                q[N:] - last,
                v[:1],
                v[N:],
            ]
        return duration[0], eq, []

    x0 = np.r_[
        4.5 * one, 2 * np.pi / 3 * t**2, np.pi / 4 * one, 0 * t, 4 * np.pi / 3 * t, np.zeros(4 * N + 4), 1
    ]
    lower = np.r_[np.repeat([0, -np.pi, 0, -INF, -INF, -INF, -1, -1, -1], N + 1), 0]
    return x0, lower, np.r_[np.repeat([5, np.pi, np.pi, INF, INF, INF, 1, 1, 1], N + 1), INF], model


def glider(N=100):
    """The longest flight of a hang glider through a thermal."""
    t, one = np.linspace(0, 1, N + 1), np.ones(N + 1)

    def model(z, m):
        x, y, vx, vy, lift, duration = parts(z, *[N + 1] * 5, 1)
        off = (x / 100 - 2.5) ** 2
        w, h = vy - 2.5 * (1 - off) * m.exp(-off), duration / N
        drag, push = 0.034 + 0.069662 * lift**2, 0.5 * 1.13 * 14 * m.sqrt(vx**2 + w**2) / 100
        eq = [trapezoid(x, vx, h), trapezoid(y, vy, h), trapezoid(vx, -push * (lift * w + drag * vx), h)]
        eq += [trapezoid(vy, push * (lift * vx - drag * w) - 9.81, h), x[:1], y[:1] - 1000, y[N:] - 900]
        return -x[N], [*eq, vx[:1] - 13.23, vx[N:] - 13.23, vy[:1] + 1.288, vy[N:] + 1.288], []

    x0 = np.r_[13.23 * t, 1000 - 100 * t, 13.23 * one, -1.288 * one, 0.7 * one, 1]
    lower = np.r_[np.repeat([0, -INF, 0, -INF, 0], N + 1), 0]
    return x0, lower, np.r_[np.full(4 * N + 4, INF), 1.4 * one, INF], model


def catalyst(N=400):
    """The best mixture of two catalysts along a tubular reactor. The control is singular."""

    def model(x, m):
        a, b, u = parts(x, *[N + 1] * 3)
        flow = u * (10 * b - a)
        eq = [trapezoid(a, flow, 1 / N), trapezoid(b, -flow - (1 - u) * b, 1 / N), a[:1] - 1, b[:1]]
        return a[N] + b[N] - 1, eq, []

    return (
        np.repeat([1.0, 0, 0], N + 1),
        np.repeat([-INF, -INF, 0], N + 1),
        np.repeat([INF, INF, 1], N + 1),
        model,
    )


def gas_oil(every=20):
    """The rates of the catalytic cracking of gas oil, from the measurements that COPS lists."""
    seen = every * np.r_[:11, 12:23:2, 26:39:4]
    oil = [
        10000,
        8105,
        6208,
        5258,
        4345,
        3903,
        3342,
        3034,
        2735,
        2405,
        2283,
        2071,
        1669,
        1530,
        1339,
        1265,
        1200,
    ]
    gas = [0, 2000, 2886, 3010, 3215, 3123, 2716, 2551, 2258, 1959, 1789, 1457, 1198, 909, 719, 561, 460]
    data, N = np.array([[*oil, 990, 870, 770, 690], [*gas, 280, 190, 140, 100]]) / 1e4, seen[-1]

    def model(x, m):
        a, b, k = parts(x, N + 1, N + 1, 3)
        h = 0.025 / every
        eq = [
            trapezoid(a, -(k[0] + k[2]) * a**2, h),
            trapezoid(b, k[0] * a**2 - k[1] * b, h),
            a[:1] - 1,
            b[:1],
        ]
        return m.sum((m.take(a, seen) - data[0]) ** 2 + (m.take(b, seen) - data[1]) ** 2), eq, []

    x0 = np.r_[data[:, np.searchsorted(seen, np.arange(N + 1))].ravel(), 0, 0, 0]
    return x0, np.r_[np.full(2 * N + 2, -INF), 0, 0, 0], INF, model


def surface(k=50):
    """The least surface over a square obstacle."""
    index, X, Y = grid(k)
    rim, is_inner = 1 - (2 * X - 1) ** 2, np.pad(np.ones((k, k), bool), 1)
    obstacle = np.maximum(abs(X - 0.5), abs(Y - 0.5)) <= 0.25

    def model(v, m):
        right, up = m.take(v, index[1:, :-1]), m.take(v, index[:-1, 1:])
        corners = m.take(v, index[:-1, :-1]), m.take(v, index[1:, 1:])
        areas = sum(m.sqrt(1 + (k + 1) ** 2 * ((right - c) ** 2 + (up - c) ** 2)) for c in corners)
        return m.sum(areas) / (2 * (k + 1) ** 2), [], []

    return rim.ravel(), np.where(is_inner, obstacle, rim).ravel(), np.where(is_inner, INF, rim).ravel(), model
