"""Families of sparse recoveries other than the paper's. Each gives (A, b, delta)."""

from functools import partial

import numpy as np
import scipy.signal


def gaussian(rng, shape):
    return rng.standard_normal(shape)


def autoregressive(rng, shape):
    """Neighbouring columns have a correlation of 0.9."""
    innovations = rng.standard_normal(shape)
    innovations[:, 1:] *= 0.436
    return np.ascontiguousarray(scipy.signal.lfilter([1], [1, -0.9], innovations, axis=1))


def common_factor(rng, shape):
    """Any two columns have a correlation of 0.5."""
    return rng.standard_normal(shape) + rng.standard_normal((shape[0], 1))


def oversampled_cosines(rng, shape):
    return np.cos(2 * np.pi * rng.random((shape[0], 1)) * np.arange(shape[1]) / 10)


def recovery(shape=(720, 2560), nonzeros=80, draw=gaussian, decades=0, slack=0.6, seed=5):
    """delta is `slack` times the noise's squared norm."""
    rng = np.random.default_rng(seed)
    A = draw(rng, shape)
    A /= np.linalg.norm(A, axis=0)
    sizes = rng.standard_normal(nonzeros) * 10 ** rng.uniform(0, decades, nonzeros)
    noise = 0.01 * rng.standard_normal(shape[0])
    return A, A[:, rng.choice(shape[1], nonzeros, replace=False)] @ sizes + noise, slack * noise @ noise


FAMILIES = {
    "200×700": partial(recovery, (200, 700), 22),
    "300×500": partial(recovery, (300, 500), 40),
    "tall, 2000×1000": partial(recovery, (2000, 1000), 100),
    "wide, 300×20,000": partial(recovery, (300, 20_000), 20),
    "230 nonzeros": partial(recovery, nonzeros=230),
    "tight bound": partial(recovery, slack=0.005),
    "three decades": partial(recovery, decades=3),
    "correlated neighbours": partial(recovery, draw=autoregressive),
    "a common factor": partial(recovery, draw=common_factor),
    "coherent cosines, 300×3000": partial(recovery, (300, 3000), 15, oversampled_cosines),
}
