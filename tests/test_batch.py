import os
import re
import socket
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxscp as scp
from benchmarks.instances import recovery_instance
from jaxscp.numerics import limits

from .helpers import assert_close, distance

PROJECTION = scp.Problem(
    lambda x, d: distance(x, d["scale"] * d["target"]),
    constraints=[scp.Inequality(lambda x, d: x @ x - d["level"])],
)
AXES = None, {"target": 0, "level": 0, "scale": None}


def members(count):
    targets, levels = 3 + np.random.default_rng(0).standard_normal((count, 3)), np.ones(count)
    targets[7], levels[3] = np.nan, -1
    return {"target": targets, "level": levels, "scale": 1.0}, np.setdiff1d(np.arange(count), [3, 7])


def mesh():
    return Mesh(np.array(jax.devices()), ("devices",))


def check(solutions, data, good):
    assert (solutions.status[3], solutions.status[7]) == (scp.Status.INFEASIBLE, scp.Status.NONFINITE)
    assert solutions.success[good].all()
    assert_close(
        solutions.x[good], data["target"][good] / np.linalg.norm(data["target"][good], axis=1, keepdims=True)
    )


def test_bad_members_spoil_nothing(capsys):
    data, good = members(150)
    solutions = scp.solve_batch(PROJECTION, np.zeros(3), data, AXES, progress=True)
    check(solutions, data, good)
    assert "3/3" in capsys.readouterr().err
    assert "148 CONVERGED, 1 INFEASIBLE, 1 NONFINITE" in repr(solutions)


@pytest.mark.parametrize(("count", "on_mesh"), [(100, False), (11, True)])
def test_gradients_flow_through_chunks_and_meshes(count, on_mesh):
    data, good = members(count)

    def total(scale):
        solutions = scp.solve_batch(
            PROJECTION, np.zeros(3), data | {"scale": scale}, AXES, mesh=mesh() if on_mesh else None
        )
        return jnp.sum(solutions.objective[good]) + jnp.sum(solutions.x), solutions

    gradient, solutions = jax.grad(total, has_aux=True)(1.0)
    check(solutions, data, good)
    lengths = np.linalg.norm(data["target"][good], axis=1)
    assert_close(gradient, np.sum((lengths - 1) * lengths))


def test_axes_that_disagree():
    data, _ = members(10)
    with pytest.raises(ValueError, match="batch size"):
        scp.solve_batch(PROJECTION, np.zeros((4, 3)), data, (0, AXES[1]))


def explicit_mesh():
    return jax.make_mesh((jax.device_count(),), ("devices",), (jax.sharding.AxisType.Explicit,))


def test_one_problem_with_a_sharded_matrix():
    A, b, delta, _ = recovery_instance(36, 128)
    sharded = jax.device_put(A, NamedSharding(explicit_mesh(), PartitionSpec(None, "devices")))
    assert_close(scp.models.sparse_recovery(sharded, b, delta).x, scp.models.sparse_recovery(A, b, delta).x)


def test_sharding_given_to_jit_or_by_the_context():
    targets, shrinkage = np.arange(12.0).reshape(4, 3), scp.Problem(distance, scp.L1())
    solve_each = jax.vmap(lambda target: scp.solve(shrinkage, np.zeros(3), target, throw=False).x)
    divided = NamedSharding(mesh(), PartitionSpec("devices"))
    assert_close(jax.jit(solve_each, in_shardings=divided)(targets), np.maximum(targets - 1, 0))
    with jax.set_mesh(explicit_mesh()):
        batch = scp.solve_batch(shrinkage, np.zeros(3), targets, (None, 0), mesh=explicit_mesh())
    assert_close(batch.x, np.maximum(targets - 1, 0))


WORKER = """
import sys
import jax, numpy as np
from jax.experimental import multihost_utils
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jaxscp as scp
targets = np.arange(10.0).reshape(5, 2)
problem = scp.Problem(lambda x, t: ((x - t) ** 2).sum() / 2, scp.L1())
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("devices",))
x = scp.solve_batch(problem, np.zeros(2), targets, (None, 0), mesh=mesh).x
gathered = multihost_utils.process_allgather(x, tiled=True)
np.testing.assert_allclose(gathered, np.maximum(targets - 1, 0), atol=1e-3)
"""


@pytest.mark.skipif(
    socket.gethostbyname(socket.gethostname()) != "127.0.0.1", reason="Gloo binds to the host's name"
)
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, address, str(rank)], env=os.environ)
        for rank in range(2)
    ]
    try:
        assert [worker.wait(120) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()


def _bounded(**fields):
    return scp.Problem(distance, scp.L1(), [scp.Inequality(lambda x, _: x @ x - 1)], **fields)


@pytest.mark.parametrize(
    ("problem", "method", "size"),
    [
        (_bounded(), None, 200),
        (_bounded(), None, 3),
        (scp.Problem(distance, scp.L1().of(lambda x, _: jnp.diff(x) ** 3) + scp.GroupL2(1, 2)), None, 200),
        (_bounded(), scp.SCP(), 3),
        (_bounded(), scp.SCPls(), 3),
        (
            scp.Problem(distance, constraints=[scp.Conic(lambda x, _: x[:, None] + x, scp.PSDCone())]),
            scp.SMBA(),
            3,
        ),
        (scp.Problem(distance, scp.Max().of(lambda x, _: x**2)), scp.ILPA(), 3),
        (scp.Problem(distance, scp.LqHinge()), scp.SSQP(), 3),
    ],
)
def test_exports_for_cuda_with_no_host_callback_and_no_coarse_product(problem, method, size):
    weights = np.linspace(1, 2, size)
    mixed = eqx.tree_at(lambda p: p.smooth, problem, lambda x, t: weights @ (x - t) ** 2)

    def total(target):
        return scp.solve(mixed, jnp.zeros(size), target, method=method, throw=False).x.sum()

    with jax.enable_x64(False):
        batched = jax.jit(jax.vmap(jax.value_and_grad(total)))
        module = jax.export.export(batched, platforms=["cuda"])(np.ones((2, size), np.float32)).mlir_module()
        assert jax.default_matmul_precision.value is None
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    assert "stablehlo.while" in module
    assert not re.findall(r"custom_call @\w*callback", module)
    assert "xla_cpu" not in module


@pytest.mark.parametrize("model", ["constraints", "recovery"])
def test_a_shared_matrix_that_is_only_applied_is_never_copied_for_each_member(model):
    size = limits.CONDENSED_VARIABLES + 100

    def solve(A, b):
        if model == "recovery":
            return scp.models.sparse_recovery(A, b, b[0] ** 2, throw=False).x
        problem = scp.Problem(distance, constraints=[scp.Inequality(lambda x, _: A @ x - b)])
        return scp.solve(problem, jnp.zeros(size), 1.0, throw=False).x

    batched = jax.jit(jax.vmap(solve, (None, 0)))
    module = jax.export.export(batched, platforms=["cuda"])(
        np.ones((300, size)), np.ones((7, 300))
    ).mlir_module()
    assert f"tensor<7x{size}x" in module
    assert f"tensor<7x300x{size}x" not in module


def _told_by_settings(x, seed):
    """Its minimiser shows the random-number settings and the width of floats."""
    drawn = jax.random.normal(jax.random.key(seed), (3,))
    return distance(x, drawn + drawn.dtype.itemsize)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.threefry_partitionable(False),
        lambda: jax.default_device(jax.devices()[-1]),
        lambda: jax.enable_x64(False),
    ],
    ids=["random numbers", "device", "x64"],
)
def test_the_callers_settings_reach_every_member(setting):
    seeds = np.arange(200)
    with setting():
        batch = scp.solve_batch(scp.Problem(_told_by_settings), np.zeros(3), seeds, (None, 0))
        expected = -jax.vmap(jax.grad(_told_by_settings), (None, 0))(jnp.zeros(3), seeds)
    assert (batch.x.dtype, batch.x.devices()) == (expected.dtype, expected.devices())
    assert_close(batch.x, expected, 1e-4)
