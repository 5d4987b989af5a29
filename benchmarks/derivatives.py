"""The cost of a gradient, and a batch of differentiated recoveries beside cvxpylayers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxscp as scp

from .instances import recovery_instance
from .timing import Table, in_turns, parser, require, timed

# The last is the reference for the gradients.
PEER_SETTINGS = {
    "default": {},
    "Moreau to 1e-11": {
        "solver_args": {"ipm_settings": dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)}
    },
    "diffcp to 1e-8, dense": {"solver": cp.DIFFCP, "solver_args": {"eps": 1e-8, "mode": "dense"}},
}


def gradient_cost(sizes):
    table = Table("gradient_cost", "size", "solve ms", "with gradient ms", "ratio", "compile s")
    for rows, columns in sizes:
        A, b, delta, signal = recovery_instance(rows, columns)
        A, b = jnp.asarray(A), jnp.asarray(b)

        def error(b, A):
            return jnp.sum((scp.models.sparse_recovery(A, b, delta, throw=False).x - signal) ** 2)

        alone, both = jax.jit(error), jax.jit(jax.value_and_grad(error))
        _, _, compile_time = timed(lambda: both(b, A))
        alone(b, A)
        solve_time, both_time = in_turns(lambda: alone(b, A), lambda: both(b, A), seconds=2)
        table.row(
            f"{rows}×{columns}", 1e3 * solve_time, 1e3 * both_time, both_time / solve_time, compile_time
        )


def against_cvxpylayers(rows, columns, count):
    instances = [recovery_instance(rows, columns, seed=seed) for seed in range(count)]
    A, b, delta, signal = (jnp.asarray(np.stack(part)) for part in zip(*instances, strict=True))
    x, parameters = (
        cp.Variable(columns),
        (cp.Parameter((rows, columns)), cp.Parameter(rows), cp.Parameter(nonneg=True)),
    )
    bound = cp.norm(parameters[0] @ x - parameters[1]) <= parameters[2]
    problem = cp.Problem(cp.Minimize(cp.norm1(x)), [bound])

    def ours(A, b):
        return jnp.sum((scp.models.sparse_recovery(A, b, np.asarray(delta), throw=False).x - signal) ** 2)

    compiled = jax.jit(jax.grad(ours, (0, 1)))
    gradients, seconds, compile_time = timed(lambda: compiled(A, b))
    table = Table(
        "cvxpylayers",
        "peer's settings",
        "ms an instance",
        "peer ms an instance",
        "ratio",
        "gradient gap, median",
        "largest",
        "compile s",
    )
    for name, settings in PEER_SETTINGS.items():
        layer = CvxpyLayer(problem, list(parameters), [x], **settings)
        peer = jax.grad(lambda A, b: jnp.sum((layer(A, b, jnp.sqrt(2 * delta))[0] - signal) ** 2), (0, 1))
        expected, peer_seconds, _ = timed(lambda: peer(A, b), 1)
        gaps = np.linalg.norm(gradients[1] - expected[1], axis=1) / np.linalg.norm(expected[1], axis=1)
        table.row(
            name,
            1e3 * seconds / count,
            1e3 * peer_seconds / count,
            peer_seconds / seconds,
            np.median(gaps),
            gaps.max(),
            compile_time,
        )
    require(np.median(gaps) < 1e-4, "the gradients differ from cvxpylayers'")


def main():
    quick = parser(__doc__).parse_args().quick
    if not quick:
        gradient_cost([(72, 256), (720, 2560)])
    against_cvxpylayers(*((18, 64, 2) if quick else (72, 256, 32)))


if __name__ == "__main__":
    main()
