"""The algebra of each family of cones, against its definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxscp as scp
from jaxscp.kkt.barriers import Exponential, Power, Semidefinite

from ..helpers import assert_close

COUNT = 200


def exponential_margins(near, away):
    (x, y, z), (u, v, w) = near.T, away.T
    with np.errstate(all="ignore"):
        return (
            np.where(y > 0, np.maximum(y * np.log(z / y) - x, z - y * np.exp(x / y)), np.minimum(-x, z) + y),
            np.where(
                u < 0, np.fmax(v - u - u * np.log(-w / u), w + u * np.exp(v / u - 1)), np.minimum(v, w) - u
            ),
        )


def power_margins(near, away, alpha=0.3):
    def margin(x, y, z):
        return x**alpha * y ** (1 - alpha) - np.abs(z)

    return margin(*near.T), margin(away[:, 0] / alpha, away[:, 1] / (1 - alpha), away[:, 2])


@pytest.mark.parametrize(
    "cone, margins, interior",
    [
        (scp.ExponentialCone(), exponential_margins, [-1, 1, 1]),
        (scp.PowerCone(0.3), power_margins, [1, 1, 0]),
    ],
)
def test_a_projection_meets_moreaus_conditions_and_has_its_derivative(cone, margins, interior):
    rng = np.random.default_rng(0)
    points = (
        rng.standard_normal((3000, 3)) * 10 ** rng.uniform(-4, 4, (3000, 3)) * (rng.random((3000, 3)) < 0.9)
    )
    points = points[np.any(points != 0, axis=1)]
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    project = jax.jit(jax.vmap(cone.project))
    near = np.asarray(project(points))
    for margin in margins(near + 1e-12 * np.array(interior), near - points + 1e-12 * np.array(interior)):
        assert np.all(margin >= 0)
    assert_close(np.sum(near * (near - points), axis=1), 0, 1e-13)
    assert_close(project(points.astype(np.float32)), near, 1e-5)

    slopes = jax.jit(jax.vmap(jax.jacrev(cone.project)))
    assert np.isfinite(slopes(points)).all()
    ordinary, move = rng.standard_normal((2, 100, 3))
    differences = (project(ordinary + 1e-6 * move) - project(ordinary - 1e-6 * move)) / 2e-6
    assert_close(np.einsum("kij,kj->ki", slopes(ordinary), move), differences)


@pytest.mark.parametrize(
    "family", [Exponential(COUNT), Power(COUNT, 0.3), Power(COUNT, 0.98), Semidefinite(COUNT, 5)]
)
def test_a_scaling_maps_the_multiplier_to_the_slack_and_finds_the_boundary(family):
    rng, centre = np.random.default_rng(0), family.centre
    points, moves = rng.standard_normal((2, 2, centre.size))
    depths = 10 ** rng.uniform(-3, 1, (2, COUNT))

    @jax.jit
    def measured():
        central = jax.grad(lambda s: -family.barrier(s))
        s, other = (
            point + (family.shortfall(point, False) + depth)[family.owners] * centre
            for point, depth in zip(points, depths, strict=True)
        )
        scaling, on_path = family.scaling(s, central(other)), family.scaling(s, central(s))
        step = 1 / scaling.inverse_step(*moves)[0]
        bent = -jax.jvp(central, (s,), (moves[0],))[1]
        return {
            "centre": (central(jnp.asarray(centre)), centre),
            "slack": (family.apply(scaling.frame, central(other)), s),
            "the other secant": (scaling.target(jnp.ones(()), None), other),
            "Hessian": (family.apply(on_path.frame, bent), moves[0]),
            "boundary": (
                jnp.isfinite(jnp.array([family.barrier(s + a * step * moves[0]) for a in (0.99, 1.01)])),
                np.array([1, 0]),
            ),
        }

    for found, expected in measured().values():
        assert_close(found, expected, 1e-6)


def test_bad_cones_are_refused():
    with pytest.raises(ValueError, match="between 0 and 1"):
        scp.PowerCone(1.0)
    with pytest.raises(ValueError, match=r"\(x, y, z\) along the last axis"):
        scp.solve(scp.Problem(constraints=scp.Conic(lambda x, _: x, scp.ExponentialCone())), np.ones((3, 2)))
