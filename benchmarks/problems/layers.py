"""Decision-focused learning in float32: a linear model predicts costs, and is trained through a solve.

Both tasks minimise cost·x + x·Qx/2 over Ax = b and 0 ≤ x ≤ cap. A layer maps a batch of costs to decisions.
"""

import time
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp

FEATURES, TRAIN, TEST, BATCH = 5, 1024, 256, 64
Task = namedtuple("Task", "features costs Q A b cap problem")


def routes(side=4):
    """The shortest path east and south across a grid, with the costs of Elmachtoub and Grigas (2022)."""
    rng, nodes = np.random.default_rng(0), np.arange(side**2).reshape(side, side)
    tails, heads = (
        np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()],
        np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()],
    )
    n, node = len(tails), np.eye(side**2)[:-1]  # The last node's balance follows from the others.
    A, b = node[:, tails] - node[:, heads], node[:, 0]
    features = rng.standard_normal((TRAIN + TEST, FEATURES))
    signal = features @ rng.integers(0, 2, (FEATURES, n)) / np.sqrt(FEATURES)
    costs = ((signal + 3) ** 4 + 1) / 3.5**4 * rng.uniform(0.75, 1.25, signal.shape)
    problem = scp.Problem(lambda x, cost: cost @ x, domain=scp.Polyhedron(A_eq=A, b_eq=b, lower=0, upper=1))
    return Task(features, costs, np.zeros((n, n)), A, b, 1.0, problem)


def portfolio(n=20, cap=0.2):
    """Long-only, capped, mean-variance weights under three risk factors. A cost is minus a return, in %."""
    rng = np.random.default_rng(1)
    loadings = 0.5 * rng.standard_normal((n, 3))
    risk = loadings @ loadings.T + np.diag(rng.uniform(0.5, 1.5, n))
    features = rng.standard_normal((TRAIN + TEST, FEATURES))
    signal = np.tanh(features @ rng.standard_normal((FEATURES, n)) / np.sqrt(FEATURES))
    returns = signal + 0.25 * rng.multivariate_normal(np.zeros(n), risk, TRAIN + TEST, method="cholesky")
    Q, A, b = 2 * risk, np.ones((1, n)), np.ones(1)
    domain = scp.Polyhedron(A_eq=A, b_eq=b, lower=0, upper=cap)
    problem = scp.Problem(lambda x, cost: cost @ x + x @ Q @ x / 2, domain=domain)
    return Task(features, -returns, Q, A, b, cap, problem)


def by_jaxscp(task, **options):
    start = jnp.zeros(len(task.Q))
    return lambda costs: scp.solve_batch(task.problem, start, costs, in_axes=(None, 0), **options).x


def by_qpax(task, kappa, tol=1e-4):
    """The decision is exact. Its derivative is taken on the central path, at complementarity `kappa`."""
    import qpax

    n = len(task.Q)
    G, h = np.r_[-np.eye(n), np.eye(n)], np.repeat([0, task.cap], n)
    Q, A, b, G, h = map(jnp.asarray, (task.Q, task.A, task.b, G, h))
    return jax.vmap(
        lambda cost: qpax.solve_qp_primal(Q, cost, A, b, G, h, solver_tol=tol, target_kappa=kappa)
    )


def value(task, x, costs):
    return (costs * x + (x @ task.Q) * x / 2).sum(-1)


def exact(task, costs):
    """Decisions in float64: by HiGHS for an LP, and otherwise by Clarabel."""
    import cvxpy as cp

    x = cp.Variable(costs.shape, bounds=[0, task.cap])
    cost, rows = cp.sum(cp.multiply(np.asarray(costs, float), x)), [x @ task.A.T == task.b[None]]
    if task.Q.any():
        cost += cp.sum_squares(x @ np.linalg.cholesky(task.Q)) / 2
        cp.Problem(cp.Minimize(cost), rows).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-14)
    else:
        cp.Problem(cp.Minimize(cost), rows).solve("SCIPY", scipy_options={"method": "highs-ds"})
    return x.value


def regret(task, predicted):
    """What exact decisions on the predicted costs lose on the held-out ones, as a share of the best value."""
    if not np.isfinite(predicted).all():
        return np.nan
    costs = task.costs[TRAIN:]
    reached, best = (value(task, exact(task, c), costs) for c in (predicted, costs))
    return (reached - best).sum() / np.abs(best).sum()


def train(layer, task, steps=300):
    """Adam on the decisions' true value. Returns the held-out regret and the median seconds of a step."""
    import optax

    rng, adam = np.random.default_rng(2), optax.adam(1e-2)
    features, costs = jnp.c_[task.features, jnp.ones(TRAIN + TEST)], jnp.asarray(task.costs)
    weights = jnp.asarray(0.1 * rng.standard_normal((FEATURES + 1, len(task.Q))))

    @jax.jit
    def step(weights, state, rows):
        def loss(weights):
            return value(task, layer(features[rows] @ weights), costs[rows]).mean()

        update, state = adam.update(jax.grad(loss)(weights), state)
        return weights + update, state

    state, seconds = adam.init(weights), []
    for rows in rng.integers(TRAIN, size=(steps, BATCH)):
        start = time.perf_counter()
        weights, state = jax.block_until_ready(step(weights, state, rows))
        seconds.append(time.perf_counter() - start)
    return regret(task, features[TRAIN:] @ weights), np.median(seconds[1:])
