"""Examples 5.1-5.6 and the penalised problems of section 5.4 of the iLPA paper, as `Problem`s."""

import jax.numpy as jnp
import numpy as np

import jaxscp as scp


def _of(term, function):
    return term.of(lambda x, _: jnp.array(function(*x)))


def _quadratics(a, b):
    return a**2 - 2 * a + b**2 - 4 * b + 4, 2 * a**2 - 5 * a + b**2 - 2 * b + 4, a**2 + 2 * b**2 - 4 * b + 1


def _valley(i, weight):
    """|x − 1| + 2w (|x| − y)₊ − w (|x| − y), for x and y the entries i and i + 1."""
    return (
        _of(scp.L1(), lambda *x: [x[i] - 1])
        + _of(scp.Max(2 * weight), lambda *x: [x[i] - x[i + 1], -x[i] - x[i + 1], 0])
        - _of(scp.Max(weight), lambda *x: [x[i] - x[i + 1], -x[i] - x[i + 1]])
    )


def _pieces(a, b):
    """The maximum of Example 5.4, with each absolute value written out as two pieces."""
    s = a**2 + b**2
    folded = [piece + sign * b for sign in (1, -1) for piece in (s, a + s - 0.5, a - b - 1, b - a - 1)]
    return [*folded, a + s]


# The problem, its size, its optimum, and how many of the paper's 100 runs of iLPA and nmBDCA found it.
EXAMPLES = {
    "5.1": (
        scp.Problem(
            lambda x, _: sum(_quadratics(*x)),
            _of(scp.Max(), lambda a, b: [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)])
            - _of(scp.Max(), lambda *x: [sum(_quadratics(*x)) - q for q in _quadratics(*x)]),
        ),
        2, 2.0, 100, 100,
    ),
    "5.2": (
        scp.Problem(
            nonsmooth=_valley(0, 100)
            + _valley(2, 90)
            + _of(scp.L1([10.1, 10.1, 4.95]), lambda a, b, c, d: [b - 1, d - 1, b + d - 2])
            - _of(scp.L1(4.95), lambda a, b, c, d: [b - d]),
        ),
        4, 0.0, 59, 28,
    ),
    "5.3": (scp.Problem(nonsmooth=_valley(0, 100)), 2, 0.0, 91, 98),
    "5.4": (
        scp.Problem(
            lambda x, _: -10 * x @ x,
            _valley(0, 100) + _of(scp.Max(10), _pieces) - _of(scp.L1(10), lambda a, b: [b]),
        ),
        2, 0.5, 97, 53,
    ),
    "5.5": (
        scp.Problem(
            lambda x, _: 9 - jnp.array([8, 6, 4]) @ x + jnp.array([4, 2, 2]) @ x**2,
            scp.L1(2)
            + _of(scp.Max(10), lambda a, b, c: [0, a + b + 2 * c - 3, -a, -b, -c])
            - _of(scp.L1(), lambda a, b, c: [a - b, a - c]),
        ),
        3, 3.5, 91, 77,
    ),
    "5.6": (scp.Problem(lambda x, _: x @ x / 2 - 2.5 * x[0], scp.L1()), 2, -1.125, 100, 100),
}  # fmt: skip


def _area(x, _):
    a, b, c, d, e, f, g, h, i = x
    return -(a * d - b * c + c * i - e * i + e * h - f * g) / 2


def _hexagon(x, extra):
    a, b, c, d, e, f, g, h, i = x
    sides = [
        (c, d),
        (e, f),
        (i, 0),
        (a, b - i),
        (a - e, b - f),
        (a - g, b - h),
        (c - e, d - f),
        (c - g, d - h),
    ]
    return jnp.array([*(u**2 + v**2 - 1 for u, v in sides), b * c - a * d, f * g - e * h, -i, *extra])


def _hs108(x, _):
    return _hexagon(x, [x[6] ** 2 + (x[7] - x[8]) ** 2 - 1, -x[2] * x[8], x[4] * x[8]])


def _mistake(x, _):
    return _hexagon(x, [x[6] ** 2 + x[7] * x[8] - 1, -x[7] * x[8], -x[4] * x[8]])


def _hesse_objective(x, _):
    return -jnp.array([25, 1, 1, 1, 1, 1]) @ (x - jnp.array([2, 2, 1, 4, 1, 4])) ** 2


def _hesse(x, _):
    a, b, c, d, e, f = x
    return jnp.array(
        [4 - (c - 3) ** 2 - d, 4 - (e - 3) ** 2 - f, a - 3 * b - 2, b - a - 2, 2 - a - b, a + b - 6]
    )


# The objective, constraints, box, size, penalty, optimum, and the paper's two counts.
CONSTRAINED = {
    "mistake": (_area, _mistake, scp.Box(-10, 10), 9, 10, -1.0, 68, 1),
    "hs108": (_area, _hs108, scp.Box(-10, 10), 9, 10, -np.sqrt(3) / 2, 67, 4),
    "hesse": (
        _hesse_objective,
        _hesse,
        scp.Box([0, 0, 1, 0, 1, 0], [6, 6, 5, 6, 5, 10]),
        6,
        1e4,
        -310.0,
        0,
        0,
    ),
}


def random_starts(size, count=100):
    return np.random.default_rng(0).uniform(-10, 10, (count, size))
