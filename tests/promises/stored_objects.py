"""What the files in `format_1/` hold. Run under release c7a9cd0, this module wrote them."""

import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxscp as scp

FOLDER = Path(__file__).with_name("format_1")
TARGET = np.array([3.5, 4.5, 0.2])
MATRIX = np.outer(np.linspace(1, 2, 14), np.linspace(-1, 3, 12))
FEATURES, LABELS = np.array([[2.0, 0], [3, 1], [-2, 0], [-3, 1]]), np.array([1, 1, 0, 0])
GAINS = np.array([[1, 0.1, 2], [0.1, 1, 2], [2, 2, 1]])


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def scaled_distance(x, args):
    return distance(x, args[0] * args[1])


def outside_ball(x, _):
    return x @ x - 1


def weight_distance(module, target):
    return distance(module[0].weight, target)


def ball_problem(smooth=distance, weight=0.5):
    return scp.Problem(smooth, scp.L1(weight), [scp.Inequality(outside_ball)], scp.Box(0, np.inf))


def solution(target=TARGET):
    return scp.solve(ball_problem(), np.zeros(3), target, history=4, check_derivative=True)


def layer(weight=1.0, params=2.0):
    problem = ball_problem(scaled_distance, weight)
    return scp.Layer(problem, np.zeros(3), params, method=scp.SCPls(memory=2), tol=1e-9)


def completion():
    seen = np.add.outer(np.arange(14), 2 * np.arange(12)) % 5 > 0
    return scp.models.complete_matrix(np.where(seen, MATRIX, np.nan), max_rank=2)


def module_solution():
    layers = [eqx.nn.Linear(3, 1, use_bias=False, key=jax.random.key(0)), eqx.nn.Dropout(0.25)]
    return scp.solve(scp.Problem(weight_distance), eqx.nn.Sequential(layers), TARGET)


def building_blocks():
    """One of every public class that a stored problem or layer can hold."""
    terms = [scp.L1(), scp.L2(), scp.LInf(), scp.GroupL2(1, 2), scp.Nuclear(), scp.Max(), scp.Hinge()]
    terms += [scp.TopK(k=2), scp.SCAD(), scp.MCP(), scp.CappedL1(), scp.LogPenalty(), scp.Lq(), scp.LqHinge()]
    cones = [scp.NonnegativeCone(), scp.SecondOrderCone(), scp.NormCone(3), scp.PSDCone()]
    return {
        "terms": terms,
        "sum": sum(terms).on("x"),
        "constraints": [scp.Equality(distance), *(scp.Conic(distance, cone) for cone in cones)],
        "domains": [scp.Box(0, 1), scp.Ball(2), scp.Simplex(3), scp.Polyhedron(np.eye(2), 1)],
        "methods": [scp.SCP(1), scp.SCPls(), scp.SMBA(0.75), scp.ILPA(), scp.SSQP("trust")],
    }


def write():
    objects = {
        "solution": solution(),
        "layer": layer(),
        "completion": completion(),
        "classifier": scp.models.lq_svm(FEATURES, LABELS, 1.0),
        "admission": scp.models.admission_control(GAINS, 0.1, 1.0, 1.0),
        "module_solution": module_solution(),
        "building_blocks": building_blocks(),
    }
    for name, each in objects.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(each))
    for name in ("solution", "layer", "completion"):
        eqx.tree_serialise_leaves(FOLDER / f"{name}.eqx", objects[name])
