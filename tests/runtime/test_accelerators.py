"""What matters on a GPU, and can be counted without one."""

import jax
import numpy as np
import threadpoolctl

import jaxscp as scp
from benchmarks import batches
from benchmarks.problems import control
from benchmarks.trips import as_on_a_gpu, count_trips

from ..helpers import assert_close, distance


def test_the_accelerators_route_gives_the_same_answers_and_statuses_in_few_trips():
    problem = scp.Problem(
        lambda x, d: distance(x, d[0]), scp.L1(0.5), [scp.Inequality(lambda x, d: x @ x - d[1])]
    )
    targets, levels = np.array([[3.5, 4.5, 0.2]] * 3), np.array([1.0, -1, 1])
    targets[2] = np.nan
    batch, varying, fixed = count_trips(
        lambda: scp.solve_batch(problem, np.zeros(3), (targets, levels), (None, 0))
    )
    assert batch.stats.steps.max() < varying <= varying + fixed < 500
    assert batch.stats.method.startswith("interior")
    assert batch.status.tolist() == [scp.Status.CONVERGED, scp.Status.INFEASIBLE, scp.Status.NONFINITE]
    assert_close(batch.x[0], [0.6, 0.8, 0])


def test_members_that_each_form_a_large_matrix_do_not_all_form_it_at_once():
    # Three members run together there. One copy of the matrix for each of the 64 would take 1465.
    with as_on_a_gpu():
        assert batches.shared_matrix_megabytes() < 3 * 200


def test_members_that_each_factor_a_dense_matrix_take_turns():
    # One matrix of 1100² entries for each of the 640 would take 5908.
    assert batches.shared_matrix_megabytes(640, (300, 1100)) < 300


def test_blas_has_one_thread_while_ours_run_and_its_own_after():
    seen = set()

    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    def watched(x, target):
        jax.debug.callback(lambda: seen.update(threads()) if len(seen) == 0 else None)
        return distance(x, target)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        assert scp.solve_batch(scp.Problem(watched), 0.0, np.arange(70.0), (None, 0)).success.all()
        assert (seen, threads()) == ({1}, before)


def test_warm_starts_pay_inside_scan_from_an_eager_solution():
    goal = control.goals(3)[2]
    first = scp.solve(control.PROBLEM, control.guess(), (goal, control.START))

    def period(last, _):
        plan = scp.solve(control.PROBLEM, last, (goal, last.x["s"][1]), throw=False)
        return plan, (plan.success, plan.stats.accepted_steps)

    converged, steps = jax.lax.scan(period, first, length=50)[1]
    assert converged.all()
    assert steps.mean() < first.stats.accepted_steps / 3


def test_control_and_its_gradient_in_float32():
    goals = control.goals(8)

    def effort(goals):
        batch = batches.plans(goals, np.float32)
        return (batch.x["u"] ** 2).sum((1, 2)), batch.success

    direction = np.array([0.6, 0.8])
    ahead, behind = (
        np.array(
            [
                (scp.solve(control.PROBLEM, control.guess(), (goal, control.START)).x["u"] ** 2).sum()
                for goal in moved
            ]
        )
        for moved in (goals + 1e-5 * direction, goals - 1e-5 * direction)
    )
    with jax.enable_x64(False):
        _, pullback, converged = jax.vjp(effort, goals.astype(np.float32), has_aux=True)
        (slopes,) = pullback(np.ones(8, np.float32))
    assert converged.all()
    assert_close(np.asarray(slopes) @ direction, (ahead - behind) / 2e-5, 1e-2)
