"""The sparse-recovery instances of section 5.3 of Yu, Pong and Lu (2021)."""

from typing import NamedTuple

import numpy as np

GAMMA = 0.02


class Instance(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    delta: float
    signal: np.ndarray


def loss_value(loss, residual):
    squared = np.abs(residual) ** 2
    return squared.sum(-1) / 2 if loss == "squares" else np.log1p(squared / GAMMA**2).sum(-1)


def recovery_instance(rows, columns, loss="squares", seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((rows, columns))
    A /= np.linalg.norm(A, axis=0)
    signal = np.zeros(columns)
    signal[rng.choice(columns, rows // 9, replace=False)] = rng.standard_normal(rows // 9)
    noise = 0.01 * (rng.standard_normal(rows) if loss == "squares" else rng.standard_cauchy(rows))
    delta = loss_value(loss, noise) * (1.1**2 if loss == "squares" else 1.1)
    return Instance(A, A @ signal + noise, float(delta), signal)
