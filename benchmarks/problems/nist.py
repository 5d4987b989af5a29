"""NIST's reference problems of nonlinear regression (StRD), from its `.dat` files."""

import re
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import exp


def _bell(x, height, centre, width):
    return height * exp(-(((x - centre) / width) ** 2))


MODELS = {
    "Bennett5": lambda b, x: b[0] / (b[1] + x) ** (1 / b[2]),
    "BoxBOD": lambda b, x: -b[0] * jnp.expm1(-b[1] * x),
    "Chwirut1": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "Eckerle4": lambda b, x: _bell(x, b[0] / b[1], b[2], 2**0.5 * b[1]),
    "Gauss3": lambda b, x: b[0] * exp(-b[1] * x) + _bell(x, *b[2:5]) + _bell(x, *b[5:]),
    "Hahn1": lambda b, x: (
        (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))
    ),
    "Lanczos3": lambda b, x: sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: -b[0] * jnp.expm1(-b[1] * x),
    "Misra1c": lambda b, x: b[0] * (1 - 1 / jnp.sqrt(1 + 2 * b[1] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / np.pi,
}


class Reference(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    starts: np.ndarray
    parameters: np.ndarray
    errors: np.ndarray
    squares: float


def read(folder, name):
    lines = (folder / f"{name}.dat").read_text().splitlines()
    table = np.array([line.split()[2:] for line in lines if re.match(r"\s*b\d+ =", line)], float)
    squares = next(float(line.split()[-1]) for line in lines if line.startswith("Residual Sum of Squares"))
    # Every file's data start on line 61.
    y, x = np.loadtxt(lines[60:]).T
    return Reference(x, y, table[:, :2].T, table[:, 2], table[:, 3], squares)
