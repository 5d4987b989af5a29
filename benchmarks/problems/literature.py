"""Eight problems from other fields, stated as in `nonlinear.py`, with the trapezoidal rule."""

import numpy as np

from .nonlinear import INF, grid, parts, trapezoid

NAMES = ("pinene", "channel", "van_der_pol", "reactor", "packing", "elliptic", "beam", "ramsey")


def pinene(every=25):
    """Five rates near 1e-5, from the concentrations that COPS lists (Box and others, 1973)."""
    times = [0, 1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420]
    data = np.array(
        [
            [100, 88.35, 76.4, 65.1, 50.4, 37.5, 25.9, 14.0, 4.5],
            [0, 7.3, 15.6, 23.1, 32.9, 42.7, 49.1, 57.4, 63.1],
            [0, 2.3, 4.5, 5.3, 6.0, 6.0, 5.9, 5.1, 3.8],
            [0, 0.4, 0.7, 1.1, 1.5, 1.9, 2.2, 2.6, 2.9],
            [0, 1.75, 2.8, 5.8, 9.3, 12.0, 17.0, 21.0, 25.7],
        ]
    )
    h, N, seen = np.repeat(np.diff(times) / every, every), 8 * every, every * np.arange(1, 9)

    def model(x, m):
        *y, k = parts(x, *[N + 1] * 5, 5)
        back = k[3] * y[2] - k[4] * y[4]
        rates = -(k[0] + k[1]) * y[0], k[0] * y[0], k[1] * y[0] - k[2] * y[2] - back, k[2] * y[2], back
        eq = [trapezoid(a, rate, h) for a, rate in zip(y, rates, strict=True)]
        eq += [a[:1] - first for a, first in zip(y, data[:, 0], strict=True)]
        return sum(m.sum((m.take(a, seen) - row[1:]) ** 2) for a, row in zip(y, data, strict=True)), eq, []

    x0 = np.r_[data[:, -(-np.arange(N + 1) // every)].ravel(), np.zeros(5)]
    return x0, np.r_[np.full(5 * N + 5, -INF), np.zeros(5)], INF, model


def channel(N=800, reynolds=100):
    """The flow into a long vertical channel, from COPS. It has equations alone, and a constant cost."""
    t = np.linspace(0, 1, N + 1)

    def model(x, m):
        u = parts(x, *[N + 1] * 4)
        rates = *u[1:], reynolds * (u[1] * u[2] - u[0] * u[3])
        eq = [trapezoid(a, rate, 1 / N) for a, rate in zip(u, rates, strict=True)]
        return 1 + 0 * x[0], [*eq, u[0][:1], u[1][:1], u[0][N:] - 1, u[1][N:]], []

    return np.r_[t**2 * (3 - 2 * t), 6 * t * (1 - t), 6 - 12 * t, 0 * t - 12], -INF, INF, model


def van_der_pol(N=500):
    """The oscillator with a limit on its path (Vassiliadis, Sargent and Pantelides, 1994)."""

    def model(x, m):
        a, b, u = parts(x, *[N + 1] * 3)
        eq = [trapezoid(a, (1 - b**2) * a - b + u, 5 / N), trapezoid(b, a, 5 / N), a[:1], b[:1] - 1]
        cost = a**2 + b**2 + u**2
        return 2.5 / N * m.sum(cost[1:] + cost[:-1]), eq, [-0.4 - a]

    return np.zeros(3 * N + 3), np.repeat([-INF, -INF, -0.3], N + 1), np.repeat([INF, INF, 1], N + 1), model


def reactor(N=300):
    """A stirred tank is cooled from one steady state to an unstable one (Hicks and Ray, 1971)."""

    def model(x, m):
        c, T, u = parts(x, *[N + 1] * 3)
        rate = 300 * c * m.exp(-5 / T)
        heating = (0.3947 - T) / 20 + rate - 1.95e-4 * u * (T - 0.3816)
        eq = [trapezoid(c, (1 - c) / 20 - rate, 10 / N), trapezoid(T, heating, 10 / N)]
        cost = 1e6 * (c - 0.0944) ** 2 + 2e3 * (T - 0.7766) ** 2 + 1e-3 * (u - 340) ** 2
        return 10 / N * m.sum(cost), [*eq, c[:1] - 0.1367, T[:1] - 0.7293], []

    x0 = np.repeat([0.1367, 0.7293, 390], N + 1)
    return x0, np.repeat([0, 0.1, 0], N + 1), np.repeat([1, 1, 500], N + 1), model


def packing(n=30):
    """Points in a square, as far apart as can be (Maranas, Floudas and Pardalos, 1995)."""
    i, j = np.triu_indices(n, 1)

    def model(x, m):
        a, b, least = parts(x, n, n, 1)
        return (
            -least[0],
            [],
            [least - (m.take(a, i) - m.take(a, j)) ** 2 - (m.take(b, i) - m.take(b, j)) ** 2],
        )

    return np.r_[np.random.default_rng(0).random(2 * n), 0], 0.0, 1.0, model


def elliptic(k=50):
    """The control of a semilinear Poisson equation, with a bounded state (Maurer and Mittelmann, 2001)."""
    index, X, Y = grid(k)
    wanted, h = (1 + 2 * (X * (X - 1) + Y * (Y - 1)))[1:-1, 1:-1].ravel(), 1 / (k + 1)
    sides = index[:-2, 1:-1], index[2:, 1:-1], index[1:-1, :-2], index[1:-1, 2:]
    is_inner = np.pad(np.ones((k, k), bool), 1).ravel()

    def model(x, m):
        state, u = parts(x, index.size, k * k)
        y = m.take(state, index[1:-1, 1:-1])
        balance = 4 * y - sum(m.take(state, side) for side in sides) + h**2 * (y**3 - y - u)
        return h**2 / 2 * m.sum((y - wanted) ** 2 + 1e-3 * u**2), [balance], []

    lower, upper = np.where(is_inner, -INF, 0), np.where(is_inner, 0.185, 0)
    x0 = np.r_[np.zeros(index.size), np.full(k * k, 3.0)]
    return x0, np.r_[lower, np.full(k * k, 1.5)], np.r_[upper, np.full(k * k, 4.5)], model


def beam(N=1000):
    """A clamped beam buckles between two walls (Maurer and Mittelmann, 1991)."""
    wave = 0.05 * np.cos(np.linspace(0, 1, N + 1))

    def model(x, m):
        angle, height, u = parts(x, *[N + 1] * 3)
        energy = u**2 + 350 * m.cos(angle)
        eq = [trapezoid(height, m.sin(angle), 1 / N), trapezoid(angle, u, 1 / N)]
        return m.sum(energy[1:] + energy[:-1]) / (2 * N), eq, []

    is_inner = np.pad(np.ones(N - 1), 1)
    reach = np.r_[is_inner, 0.05 * is_inner, np.full(N + 1, INF)]
    return np.r_[wave, wave, 0 * wave], -reach, reach, model


def ramsey(N=300):
    """How much of its output a growing economy should save (Ramsey, 1928). The future counts for little."""
    discount, growth = 0.95 ** np.arange(N), 1.01 ** np.arange(N)

    def model(x, m):
        capital, consumed = parts(x, N + 1, N)
        saved = growth * m.sqrt(m.sqrt(capital[:-1])) - consumed
        eq = [capital[1:] - 0.95 * capital[:-1] - saved, capital[:1] - 3]
        return m.sum(discount / consumed), eq, [-saved]

    return np.r_[np.full(N + 1, 3.0), np.ones(N)], 0.01, INF, model
