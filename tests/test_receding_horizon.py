"""Shifting a plan, and closed loops. `notebooks/learned_controller.ipynb` differentiates one under `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp

from .helpers import assert_close

N, FIRST = 24, np.array([2.0, 0])


def step(state, push):
    return state + 0.2 * jnp.stack([state[1], push - jnp.sin(state[0])])


def defects(x, state):
    return x["states"][1:] - jax.vmap(step)(x["states"][:-1], x["push"]), x["states"][0] - state


PENDULUM = scp.Problem(
    lambda x, _: jnp.sum(x["states"] ** 2) + 0.1 * jnp.sum(x["push"] ** 2),
    constraints=[scp.Equality(defects), scp.Inequality(lambda x, _: -1 - x["states"][1:, 1])],
    domain=scp.Box(-1, 1).on("push"),
)
GUESS = {"states": np.zeros((N + 1, 2)), "push": np.zeros(N)}


@pytest.fixture(scope="module")
def plan():
    return scp.solve(PENDULUM, GUESS, FIRST)


def test_each_array_moves_along_its_horizon(plan):
    later, (moves, first) = plan.shifted(2), plan.multipliers[0]
    for old, new in [(plan.x[key], later.x[key]) for key in GUESS] + [(moves, later.multipliers[0][0])]:
        assert np.array_equal(new, np.r_[old[2:], old[-1:], old[-1:]])
    assert np.array_equal(later.multipliers[0][1], first)
    batch = jax.tree.map(lambda a: np.stack([a, a]), plan).shifted(2)
    assert np.array_equal(batch.x["push"][1], later.x["push"])
    with pytest.raises(ValueError, match="horizon of 7"):
        plan.shifted(horizon=7)


def test_at_rest_the_plan_is_zero():
    rest = scp.solve(PENDULUM, GUESS, np.zeros(2))
    assert not rest.x["push"].any() and rest.stats.steps < 12


def closed_loop(plan, restart, **options):
    state, steps = FIRST, []
    for _ in range(20):
        state = step(state, plan.x["push"][0])
        plan = scp.solve(PENDULUM, restart(plan), state, throw=False, **options)
        steps.append(int(plan.stats.steps))
    return plan, sum(steps)


def test_a_shifted_solution_saves_steps_and_a_budget_carries_on(plan):
    cold, cold_steps = closed_loop(plan, lambda last: last.shifted().x)
    warm, warm_steps = closed_loop(plan, scp.Solution.shifted)
    assert cold.success and warm.success and warm.stats.method == "interior"
    assert_close(warm.x["push"], cold.x["push"])
    assert warm_steps < cold_steps / 2
    rough = scp.solve(PENDULUM, GUESS, FIRST, max_steps=4, throw=False)
    assert rough.status == scp.Status.MAX_STEPS
    hurried, _ = closed_loop(rough, scp.Solution.shifted, max_steps=4)
    assert hurried.success
    assert_close(hurried.x["states"], cold.x["states"], 0.1)
