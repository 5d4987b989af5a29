"""One sparse recovery: the default beside SPGL1, and the paper's methods beside each other."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from spgl1 import spgl1

import jaxscp as scp

from .instances import GAMMA, loss_value, recovery_instance
from .timing import RESULTS, Table, once, parser, require, timed

recover = scp.models.sparse_recovery


def against_spgl1(sizes, seeds):
    table = Table(
        "recovery",
        "size",
        "dtype",
        "ms",
        "SPGL1 ms",
        "ratio",
        "compile s",
        "objective gap",
        "constraint gap",
        "steps",
        "SPGL1 products",
        "ms a product",
    )
    for rows, columns in sizes:
        measured = {np.float64: [], np.float32: []}
        for seed in range(seeds):
            A, b, delta, _ = recovery_instance(rows, columns, seed=seed)
            for dtype, results in measured.items():
                As, bs = A.astype(dtype), b.astype(dtype)
                accuracy = 1e-8 if dtype == np.float64 else 1e-4
                (x, *_, info), peer, _ = timed(
                    lambda: spgl1(As, bs, sigma=(2 * delta) ** 0.5, opt_tol=accuracy), 3
                )
                solution, ours, compile_time = timed(lambda: recover(As, bs, delta), 5)
                gap = abs(float(solution.objective) / np.abs(x).sum() - 1)
                excess = abs(loss_value("squares", A @ np.asarray(solution.x) - b) / delta - 1)
                require(max(gap, excess) <= 100 * accuracy, "the solution differs from SPGL1's")
                product = timed(lambda: As @ x.astype(dtype))[1]
                results.append(
                    (
                        ours,
                        peer,
                        compile_time,
                        gap,
                        excess,
                        solution.stats.steps,
                        info["nprodA"] + info["nprodAt"],
                        product,
                    )
                )
        for dtype, results in measured.items():
            ours, peer, _, _, _, steps, products, product = np.median(results, axis=0)
            compile_time, gap, excess = np.max(results, axis=0)[2:5]
            table.row(
                f"{rows}×{columns}",
                dtype.__name__,
                1e3 * ours,
                1e3 * peer,
                peer / ours,
                compile_time,
                gap,
                excess,
                int(steps),
                int(products),
                1e3 * product,
            )


def papers_methods(sizes, scp_steps):
    table = Table(
        "recovery_methods",
        "size",
        "loss",
        "mu",
        "default s",
        "A⁺b s",
        "SCPls s",
        "SCPls steps",
        "SCP s",
        "SCP steps",
        "SCP objective excess",
        "default objective excess",
    )
    figure, axes = plt.subplots(
        len(sizes), 4, figsize=(14, 3 * len(sizes)), squeeze=False, layout="constrained"
    )
    for (rows, columns), panels, limit in zip(sizes, axes, scp_steps, strict=True):
        cases = [(loss, mu) for loss in ("squares", "lorentzian") for mu in (0, 1)]
        for (loss, mu), panel in zip(cases, panels, strict=True):
            A, b, delta, _ = recovery_instance(rows, columns, loss)
            x0, start_time = once(lambda: A.T @ scipy.linalg.solve(A @ A.T, b, assume_a="pos"))
            norm_squared = scipy.sparse.linalg.svds(A, 1, tol=1e-3, return_singular_vectors=False)[0] ** 2
            lipschitz = 1.01 * norm_squared * (1 if loss == "squares" else 2 / GAMMA**2)
            on_device = jnp.asarray(A)

            def run(**keywords):
                def call(max_steps):
                    return recover(
                        on_device, b, delta, loss=loss, mu=mu, throw=False, max_steps=max_steps, **keywords
                    )

                jax.block_until_ready(call(1))
                return once(lambda: call(limit if isinstance(keywords.get("method"), scp.SCP) else 20_000))

            default, default_time = run()
            recorded = {"x0": x0, "history": 3000, "keep_iterates": True}
            searched, searched_time = run(method=scp.SCPls(), **recorded)
            fixed, fixed_time = run(method=scp.SCP(0, lipschitz), **recorded)
            require(default.success and searched.success, "a solve failed")
            excess = [float(each.objective / searched.objective - 1) for each in (fixed, default)]
            require(excess[1] <= 1e-3, "the default is worse than SCPls")
            steps = f"{fixed.stats.steps}{'' if fixed.success else ' (cut)'}"
            table.row(
                f"{rows}×{columns}",
                loss,
                mu,
                default_time,
                start_time,
                searched_time,
                searched.stats.steps,
                fixed_time,
                steps,
                *excess,
            )
            for name, each in (("SCPls", searched), ("SCP", fixed)):
                panel.semilogy(
                    np.linalg.norm(each.history.x - searched.x, axis=1)[: int(each.stats.accepted_steps)],
                    label=name,
                )
            panel.set(title=f"{rows}×{columns}, {loss}, mu = {mu}", xlabel="iteration", ylabel="‖x − x*‖")
    axes[0, 0].legend()
    figure.savefig(RESULTS / "recovery_convergence.png", dpi=70)


def main():
    quick = parser(__doc__).parse_args().quick
    sizes = [(288, 1024)] if quick else [(720, 2560), (3600, 12800)]
    against_spgl1(sizes, 1 if quick else 3)
    if not quick:
        papers_methods(sizes, [3000, 150])


if __name__ == "__main__":
    main()
