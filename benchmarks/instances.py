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
    A /= np.sqrt(np.einsum("ij,ij->j", A, A))
    signal = np.zeros(columns)
    signal[rng.choice(columns, rows // 9, replace=False)] = rng.standard_normal(rows // 9)
    noise = 0.01 * (rng.standard_normal(rows) if loss == "squares" else rng.standard_cauchy(rows))
    delta = loss_value(loss, noise) * (1.1**2 if loss == "squares" else 1.1)
    return Instance(A, A @ signal + noise, float(delta), signal)


def batch_of_instances(rows, columns, count, shared):
    """A, b and delta for the squares loss, with one A for all or one each."""
    A = np.empty((1 if shared else count, rows, columns))
    b, delta = np.empty((count, rows)), np.empty(count)
    for seed in range(count):
        own, measured, delta[seed], signal = recovery_instance(rows, columns, seed=seed)
        if seed < len(A):
            A[seed] = own
        b[seed] = measured + (A[seed % len(A)] - own) @ signal
    return A[0] if shared else A, b, delta
