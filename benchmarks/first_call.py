"""The first call in a fresh process, over the same for Optimistix's BFGS on Rosenbrock's function."""

import json
import subprocess
import sys
import tempfile
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

from .timing import Table, once, parser

STAGES = {"lower": "jaxpr_to_mlir_module_duration", "compile": "backend_compile_duration"}


def rosenbrock(x, _):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def peer():
    import optimistix

    return {
        "Optimistix": lambda: (
            optimistix.minimise(rosenbrock, optimistix.BFGS(1e-8, 1e-8), jnp.array([-1.2, 1])).value
        )
    }


def calls():
    import jaxscp as scp

    from .waiting import hs71

    rng = np.random.default_rng(0)
    A = rng.standard_normal((20, 40))
    b, target = A[:, 3] - 2 * A[:, 17], rng.standard_normal(10)
    bound = scp.Inequality(lambda x, b: jnp.sum((A @ x - b) ** 2) - 0.1)
    sparse = scp.Problem(nonsmooth=scp.L1() - scp.L2(0.5), constraints=[bound])

    def distance(x, _):
        return jnp.sum((x - target) ** 2)

    in_ball = scp.Problem(distance, scp.L1(), [scp.Inequality(lambda x, _: x @ x - 1)])
    own = {
        scp.SCP: in_ball,
        scp.SCPls: in_ball,
        scp.SMBA: in_ball,
        scp.ILPA: scp.Problem(distance, scp.L1().of(lambda x, _: jnp.diff(x))),
        scp.SSQP: scp.Problem(distance, scp.LqHinge().of(lambda x, _: x)),
    }
    return {
        "Rosenbrock": lambda: scp.solve(scp.Problem(rosenbrock), np.array([-1.2, 1])).x,
        "HS71": lambda: scp.solve(*hs71(None)).x,
        "ℓ1 − ℓ2 under a bound": lambda: scp.solve(sparse, np.zeros(40), b).x,
        "its gradient": lambda: jax.grad(lambda b: scp.solve(sparse, np.zeros(40), b).x[3])(b),
        "sparse_recovery": lambda: scp.models.sparse_recovery(A, b, 1e-4).x,
        "with delta = 0": lambda: scp.models.sparse_recovery(A, b, 0).x,
    } | {
        method.__name__: lambda method=method: scp.solve(own[method], np.zeros(10), method=method()).x
        for method in own
    }


def in_this_process(name, cache):
    """Print the seconds of the call, and of each stage. Pieces compile side by side, so these overlap."""
    jax.config.update("jax_enable_x64", True)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    call, seconds = (peer() if name == "Optimistix" else calls())[name], Counter()
    jax.block_until_ready(jnp.zeros(1))

    def record(event, duration, **_):
        for stage in (stage for stage, ending in STAGES.items() if event.endswith(ending)):
            seconds[stage] += duration

    jax.monitoring.register_event_duration_secs_listener(record)
    total = once(call)[1]
    print(json.dumps([total, *(seconds[stage] for stage in STAGES)]))


def in_fresh_process(name, cache=""):
    command = [sys.executable, "-m", __spec__.name, "--one", name, "--cache", cache]
    return json.loads(subprocess.check_output(command, text=True))


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--one", help="time this call in this process")
    arguments.add_argument("--cache", default="", help="with this folder as JAX's persistent cache")
    options = arguments.parse_args()
    if options.one:
        return in_this_process(options.one, options.cache)
    table = Table("first_call", "call", "s", *STAGES, "over Optimistix", "the same with a warm cache")
    names = ["Optimistix", *calls()][: 2 if options.quick else None]
    with tempfile.TemporaryDirectory() as folder:

        def one_round(is_cached):
            """In turns, so that a slow spell of the host falls on all alike."""
            return [
                in_fresh_process(name, f"{folder}/{i}" if is_cached else "") for i, name in enumerate(names)
            ]

        # Filling the cache costs next to nothing, so that round is one of the three.
        cold = [one_round(is_cached=i == 0) for i in range(1 if options.quick else 3)]
        warm = one_round(is_cached=True)
    bests = [min(runs) for runs in zip(*cold, strict=True)]
    unit = bests[0][0]
    for name, best, cached in zip(names, bests, warm, strict=True):
        table.row(name, *map(float, best), best[0] / unit, cached[0] / unit)
    return None


if __name__ == "__main__":
    main()
