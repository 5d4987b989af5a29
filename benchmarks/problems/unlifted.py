"""Sparse convex problems with a Polyhedron, many small cones, or a term that has only a prox.

A case returns (problem, x0, args, the CVXPY problem).
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxscp as scp

from .everyday import squares


class Huber(scp.Term):
    def value(self, x):
        return jnp.sum(jnp.where(jnp.abs(x) < 1, x**2, 2 * jnp.abs(x) - 1))

    def prox(self, x, step):
        return x - 2 * step * jnp.clip(x / (1 + 2 * step), -1, 1)


def _differences(n):
    return sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n)).tocsr()


def calibration(n=5000):
    """Logits that never fall, fitted to soft labels."""
    rng = np.random.default_rng(0)
    y, v = 0.8 * (rng.random(n) < np.linspace(0, 1, n)) + 0.2 * rng.random(n), cp.Variable(n)
    peer = cp.Problem(cp.Minimize(cp.sum(cp.logistic(v)) - y @ v), [cp.diff(v) >= 0])
    rising = scp.Polyhedron(_differences(n), 0.0)
    return scp.Problem(lambda x, y: jnp.sum(jax.nn.softplus(x) - y * x), domain=rising), np.zeros(n), y, peer


def traffic(k=30):
    """Flows on a grid, with congestion."""
    rng, steps, same = np.random.default_rng(1), _differences(k), sp.eye_array(k)
    nodes = sp.vstack([sp.kron(steps, same), sp.kron(same, steps)]).T.tocsr()
    cost, flow = rng.random((2, nodes.shape[1]))
    v = cp.Variable(cost.size, nonneg=True)
    peer = cp.Problem(cp.Minimize(cost @ v + 0.15 * cp.sum(v**4)), [nodes @ v == nodes @ flow])
    balance = scp.Polyhedron(A_eq=nodes, b_eq=nodes @ flow, lower=0.0)
    return scp.Problem(lambda x, c: c @ x + 0.15 * jnp.sum(x**4), domain=balance), 0 * cost, cost, peer


def own_term(n=5000):
    """A stiff Huber term on second differences, and one dense row."""
    y = np.abs(np.sin(np.linspace(0, 6, n))) + 0.2 * np.random.default_rng(2).standard_normal(n)
    v, unit_mean = cp.Variable(n), scp.Equality(lambda x, _: x.mean() - 1)
    objective = cp.sum_squares(v - y) / 2 + 1e-2 * cp.sum(cp.huber(1e4 * cp.diff(v, 2)))
    problem = scp.Problem(squares, 1e-2 * Huber().of(lambda x, _: 1e4 * jnp.diff(x, 2)), [unit_mean])
    return problem, y, y, cp.Problem(cp.Minimize(objective), [cp.sum(v) == n])


def gentle_path(k=500):
    """A path whose accelerations are bounded in the 3-norm."""
    y, v = 0.1 * np.random.default_rng(3).standard_normal((k, 3)).cumsum(axis=0), cp.Variable((k, 3))
    cubes = cp.sum(cp.abs(100 * cp.diff(v, 2, axis=0)) ** 3, axis=1)
    gentle = scp.Conic(lambda x, _: jnp.c_[100 * jnp.diff(x, 2, axis=0), jnp.ones(k - 2)], scp.NormCone(3))
    peer = cp.Problem(cp.Minimize(cp.sum_squares(v - y) / 2), [cubes <= 1])
    return scp.Problem(squares, constraints=[gentle]), 0 * y, y, peer


def covariances(k=300):
    """A smooth sequence of semidefinite 3×3 matrices."""
    y = np.random.default_rng(4).standard_normal((k, 6))
    places, v = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]), cp.Variable((k, 6))
    objective = cp.sum_squares(v - y) / 2 + 100 * cp.sum_squares(cp.diff(v, 2, axis=0))
    cones = [cp.reshape(v[i, places.ravel()], (3, 3), "C") >> 0 for i in range(k)]
    problem = scp.Problem(
        lambda x, y: squares(x, y) + 100 * jnp.sum(jnp.diff(x, 2, axis=0) ** 2),
        constraints=[scp.Conic(lambda x, _: x[:, places], scp.PSDCone())],
    )
    return problem, 0 * y, y, cp.Problem(cp.Minimize(objective), cones)
