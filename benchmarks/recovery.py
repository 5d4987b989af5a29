"""One sparse recovery: the default beside SPGL1, and the paper's methods beside each other."""

from unittest import mock

import celer
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
import skglm
from jax.custom_derivatives import linear_call

import jaxscp as scp
from jaxscp.inputs.operators import Operator

from . import spgl1_peer
from .instances import GAMMA, recovery_instance
from .problems.recoveries import FAMILIES
from .timing import RESULTS, Table, in_turns, once, parser, require, timed

recover = scp.models.sparse_recovery


def passes(A, b, delta, tol):
    """How many products with the whole of A or its transpose a solve makes."""
    plain, calls = Operator.__call__, []

    def on_host(matrix):
        def product(v):
            calls.append(None)
            return matrix @ np.asarray(v)

        return lambda _, v: jax.pure_callback(product, jax.ShapeDtypeStruct(matrix.shape[:1], A.dtype), v)

    def counted(operator, x):
        is_whole = x.size == A.shape[1]
        return linear_call(on_host(A), on_host(A.T), (), x) if is_whole else plain(operator, x)

    jax.clear_caches()
    with mock.patch.object(Operator, "__call__", counted):
        recover(A, b, delta, tol=tol)
    jax.clear_caches()
    return len(calls)


def ours(A, b, delta, tol=None):
    solution = recover(A, b, delta, tol=tol)
    return solution.x, solution.stats.steps


def compare(instance, data, dtype, quick):
    """One row's figures, with each solver at the loosest tolerance that reaches the accuracy."""
    tol, opt_tol = (spgl1_peer.loosest_tolerance([instance], dtype, f) for f in (ours, spgl1_peer.solve))
    (x, steps), (peer_x, peer_passes) = ours(*data, tol), spgl1_peer.solve(*data, opt_tol)
    errors = [spgl1_peer.error(*instance, each) for each in (x, peer_x)]
    require(errors[0] <= spgl1_peer.ACCURACY[dtype], "the solution is not accurate")
    times = in_turns(
        lambda: ours(*data, tol),
        lambda: spgl1_peer.solve(*data, opt_tol),
        lambda: ours(*data),
        lambda: data[1] @ data[0],
        seconds=0 if quick else 1,
    )
    return *(1e3 * times), tol, steps, peer_passes, *errors


def against_spgl1(sizes, quick):
    table = Table(
        "recovery",
        "size",
        "dtype",
        "ms",
        "SPGL1 ms",
        "ratio",
        "ms at the default tol",
        "tol",
        "steps",
        "passes",
        "SPGL1 passes",
        "ms a pass",
        "error",
        "SPGL1 error",
        "compile s",
    )
    for rows, columns in sizes:
        measured = {dtype: [] for dtype in spgl1_peer.ACCURACY}
        for seed in range(1 if quick else 3):
            A, b, delta, _ = recovery_instance(rows, columns, seed=seed)
            for dtype, results in measured.items():
                data = np.asarray(A, dtype), b.astype(dtype), delta
                (x, _), _, compile_time = timed(lambda: ours(*data), 1)
                if dtype == np.float64:
                    instance = A, b, delta, spgl1_peer.lower_bound(A, b, delta, x)
                results.append((*compare(instance, data, dtype, quick), compile_time))
        for dtype, results in measured.items():
            own, peer, default, one_pass, tol, steps, peer_passes = np.median(results, axis=0)[:7]
            table.row(
                f"{rows}×{columns}",
                dtype.__name__,
                *(own, peer, peer / own, default, tol, steps),
                "" if quick else passes(np.asarray(A, dtype), b.astype(dtype), delta, tol),
                *(peer_passes, one_pass, *np.max(results, axis=0)[7:]),
            )


def families(quick):
    table = Table(
        "recovery_families", "family", "ms", "SPGL1 ms", "ratio", "default over 1e-4", "error", "SPGL1's"
    )
    ratios = []
    for name, make in list(FAMILIES.items())[: 1 if quick else None]:
        A, b, delta = data = make()
        instance = *data, spgl1_peer.lower_bound(A, b, delta, ours(*data)[0])
        tol, opt_tol = (
            spgl1_peer.loosest_tolerance([instance], np.float64, f) for f in (ours, spgl1_peer.solve)
        )
        errors = [
            spgl1_peer.error(*instance, x) for x, _ in (ours(*data, tol), spgl1_peer.solve(*data, opt_tol))
        ]
        require(errors[0] <= spgl1_peer.ACCURACY[np.float64], f"the solution of {name} is not accurate")
        own, peer, default, rough = in_turns(
            lambda: ours(*data, tol),
            lambda: spgl1_peer.solve(*data, opt_tol),
            lambda: ours(*data),
            lambda: ours(*data, 1e-4),
            seconds=0 if quick else 0.3,
        )
        ratios.append(peer / own)
        table.row(name, 1e3 * own, 1e3 * peer, peer / own, default / rough, *errors)
    print(f"geometric mean {np.exp(np.mean(np.log(ratios))):.2f}")


def other_statements(sizes):
    """The Lorentzian loss beside squares, and a lasso and a noise bound through `solve` beside peers."""
    table = Table(
        "recovery_statements",
        "size",
        "squares ms",
        "Lorentzian ms",
        "norm bound ms",
        "lasso ms",
        "skglm ms",
        "celer ms",
        "gap",
    )
    lasso = scp.Problem(
        lambda x, data: jnp.sum((data[0] @ x - data[1]) ** 2) / 2 + data[2] * jnp.abs(x).sum()
    )
    bounded = scp.Problem(
        nonsmooth=scp.L1(),
        constraints=[scp.Inequality(lambda x, data: jnp.linalg.norm(data[0] @ x - data[1]) - data[2])],
    )
    for rows, columns in sizes:
        A, b, delta, _ = recovery_instance(rows, columns)
        noisy = recovery_instance(rows, columns, "lorentzian")
        weight, zeros = 1 / float(recover(A, b, delta).multipliers[0]), jnp.zeros(columns)
        # Each solver gets the matrix as it likes it best.
        on_device, by_columns = jnp.asarray(A), np.asfortranarray(A)
        peer = skglm.Lasso(weight / rows, fit_intercept=False, tol=1e-8 * weight / rows)
        other = celer.Lasso(weight / rows, fit_intercept=False, tol=1e-11)
        calls = (
            lambda: recover(A, b, delta).x,
            lambda: recover(A, noisy.b, noisy.delta, loss="lorentzian").x,
            lambda: scp.solve(bounded, zeros, (on_device, b, (2 * delta) ** 0.5)).x,
            lambda: scp.solve(lasso, zeros, (on_device, b, weight)).x,
            lambda: peer.fit(by_columns, b).coef_,
            lambda: other.fit(by_columns, b).coef_,
        )
        answers = [call() for call in calls]
        gap = max(float(np.abs(x - answers[-2]).max()) for x in (answers[0], *answers[2:]))
        require(gap <= 1e-6, "the statements have different solutions")
        table.row(f"{rows}×{columns}", *(1e3 * in_turns(*calls, seconds=0.5)), gap)


def paths(sizes):
    """Twenty bounds or weights, from one at which x is nearly zero to the instance's own."""
    table = Table("recovery_paths", "size", "path of", "ms", "its last member alone ms", "ratio", "celer ms")
    for rows, columns in sizes:
        A, b, delta, _ = recovery_instance(rows, columns)
        deltas = np.geomspace(0.4 * b @ b, delta, 20)
        weights = 1 / np.asarray(scp.models.recovery_path(A, b, deltas, throw=True).multipliers[0])
        data, by_columns, zeros = (jnp.asarray(A), b), np.asfortranarray(A), jnp.zeros(columns)
        calls = (
            lambda: scp.models.recovery_path(A, b, deltas).x,
            lambda: recover(A, b, delta).x,
            lambda: scp.solve_path(_weighted, zeros, weights, data).x,
            lambda: scp.solve(_weighted(weights[-1]), zeros, data).x,
            lambda: celer.celer_path(by_columns, b, "lasso", alphas=weights / rows, tol=1e-11)[1].T,
        )
        answers = [call() for call in calls]
        require(max(np.abs(x - answers[4]).max() for x in answers[:3:2]) <= 1e-5, "the paths differ")
        times = 1e3 * in_turns(*calls, seconds=0.3)
        table.row(f"{rows}×{columns}", "bounds", *times[:2], times[0] / times[1], "")
        table.row(f"{rows}×{columns}", "weights", *times[2:4], times[2] / times[3], times[4])


def _squares(x, data):
    return jnp.sum((data[0] @ x - data[1]) ** 2) / 2


def _weighted(weight):
    return scp.Problem(_squares, scp.L1(weight))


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

                method = keywords.get("method")
                steps = limit if isinstance(method, scp.SCP) else 20_000
                # One step compiles all of a paper's method. The default's finish must be reached.
                jax.block_until_ready(call(steps if method is None else 1))
                return once(lambda: call(steps))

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
    arguments = parser(__doc__)
    arguments.add_argument("--methods", action="store_true", help="compare the paper's methods instead")
    options = arguments.parse_args()
    sizes = [(288, 1024)] if options.quick else [(720, 2560), (3600, 12800)]
    if options.methods:
        papers_methods(sizes, [3000, 150][: len(sizes)])
    else:
        against_spgl1(sizes, options.quick)
        families(options.quick)
        other_statements(sizes)
        paths(sizes[:1] if options.quick else [(720, 2560), (1800, 6400)])


if __name__ == "__main__":
    main()
