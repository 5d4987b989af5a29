"""The three applications in Appendix A of Liu, Ma, Dai and Zhang."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..domains import Box
from ..engine.options import Options
from ..inputs.operators import precision_of
from ..inputs.parameters import (
    Checked,
    Requirements,
    above,
    as_data,
    as_parameter,
    nonnegative,
    require_broadcast,
    requirements_hold,
)
from ..numerics import tolerances
from ..numerics.trees import cast, flat_unless, replace, stop_gradient
from ..problem import Problem
from ..runtime.arguments import owned
from ..runtime.compilation import compiled
from ..runtime.settings import own_settings
from ..solution import Solution, raise_on_failure
from ..solver import as_start, solve, solve_traced
from ..terms import LqHinge
from .fitted import Fitted


def _matrix_and_vector(names: tuple[str, str], matrix: Any, vector: Any) -> tuple[Any, Any]:
    matrix, vector = as_data(names[0], matrix), as_data(names[1], vector)
    if matrix.ndim != 2 or vector.shape not in (matrix.shape[:1], (len(matrix), 1)):
        raise ValueError(f"{names[0]} has shape {matrix.shape}, but {names[1]} has shape {vector.shape}.")
    return matrix, vector.reshape(-1)


def _decoding_errors(x: Array, data: tuple[Array, Array]) -> Array:
    return data[1] - data[0] @ x


@own_settings()
def lq_decode(C: Any, c: Any, q: Any = 0.5, *, x0: Any = None, **keywords: Any) -> Solution:
    """Minimise ‖c − Cx‖_q^q: recover x from a codeword with some entries corrupted.

    The keywords are those of `solve`.
    """
    C, c = _matrix_and_vector(("C", "c"), C, c)
    problem = Problem(nonsmooth=LqHinge(q=q, two_sided=True).of(_decoding_errors))
    return solve(problem, np.zeros(C.shape[1], precision_of(C, c)) if x0 is None else x0, (C, c), **keywords)


class Classifier(Fitted):
    """A linear classifier."""

    weights: Array
    bias: Array
    negative_label: Array

    @own_settings()
    def decision_function(self, features: Any) -> Array:
        features = as_data("features", features)
        if features.shape[-1:] != self.weights.shape:
            raise ValueError(
                f"features has shape {features.shape}, but the weights have shape {self.weights.shape}."
            )
        return owned(features) @ self.weights + self.bias

    def predict(self, features: Any) -> Array:
        """Labels in the coding that the training labels used."""
        label = self.negative_label
        return jnp.where(self.decision_function(features) > 0, jnp.ones_like(label), label)


class _Examples(Checked):
    features: Any
    labels: Any
    rho: Any

    def requirements(self) -> Requirements:
        yield nonnegative("rho", self.rho)
        signs = abs(1.0 * self.labels) == 1
        bits = (self.labels == 0) | (self.labels == 1)
        yield signs.all() | bits.all(), "labels must be -1 and 1, or 0 and 1"


def _margin_shortfalls(x: Array, data: _Examples) -> Array:
    return 1 - jnp.where(data.labels > 0, 1, -1) * (data.features @ x[:-1] + x[-1])


def _ridge(x: Array, data: _Examples) -> Array:
    return data.rho * jnp.sum(x[:-1] ** 2) / 2


@own_settings()
def lq_svm(
    features: Any, labels: Any, q: Any = 0.5, *, rho: Any = 1.0, x0: Any = None, **keywords: Any
) -> Classifier:
    """Minimise Σ max(1 − yᵢ(wᵀsᵢ + bias), 0)^q + rho‖w‖²/2; q = 1 is the soft-margin SVM.

    `features` has a row sᵢ for each example, and `labels` are ±1, or 0 and 1. The solution's `x`
    is w followed by the bias. The keywords are those of `solve`.
    """
    features, labels = _matrix_and_vector(("features", "labels"), features, labels)
    options = Options.checked(**keywords)
    data = _Examples(features, labels, as_parameter(rho))
    start = np.zeros(features.shape[1] + 1, precision_of(features)) if x0 is None else x0
    solution = _solve_checked.driving(
        Problem(_ridge, LqHinge(q=q).of(_margin_shortfalls)), *as_start(start), data, options
    )
    solution = raise_on_failure(solution) if options.throw else solution
    return Classifier(solution, solution.x[:-1], solution.x[-1], jnp.min(labels * (labels <= 0)))


@compiled
def _solve_checked(problem: Problem, x0: Any, warm: Any, data: Checked, options: Options) -> Solution:
    return solve_traced(problem, x0, warm, data, options, requirements_hold(data))


class Admission(Fitted):
    """The links admitted, and the least powers at which they all meet their targets."""

    admitted: Array
    powers: Array
    """In the units of the budgets; zero for a link that is not admitted."""


class Network(Checked):
    gains: Any
    noise: Any
    targets: Any
    budgets: Any

    def requirements(self) -> Requirements:
        yield nonnegative("gains", self.gains)
        yield above("each link's own gain", self.gains.diagonal(), 0)
        for name in ("noise", "targets", "budgets"):
            yield above(name, getattr(self, name), 0)

    def normalised(self) -> tuple[Array, Array]:
        """A and b such that the targets are met where A x ≥ b, for x the powers over their budgets."""
        count = len(self.gains)
        received = self.gains * jnp.broadcast_to(self.budgets, (count,))
        factors = self.targets / jnp.diagonal(received)
        return jnp.where(jnp.eye(count, dtype=bool), 1, -factors[:, None] * received), factors * self.noise


@own_settings()
def admission_control(
    gains: Any, noise: Any, targets: Any, budgets: Any, q: Any = 0.5, **keywords: Any
) -> Admission:
    """Admit as many links as can meet their targets together, at the least power.

    Model (6.4) ranks the links by how far each falls short. They are then admitted in that order
    whenever the exact powers for the set stay within budget, so every admitted link meets its target.

    Args:
        gains: `gains[k, j]` is the gain from link j's transmitter to link k's receiver.
        noise: The noise power at each receiver.
        targets: The ratio of signal to interference plus noise that each link needs; not in dB.
        budgets: The largest power of each transmitter.
        q: The model's exponent, in (0, 1].
        **keywords: Those of `solve`.
    """
    gains = as_parameter(gains)
    if gains.ndim != 2 or gains.shape[0] != gains.shape[1]:
        raise ValueError(f"gains must be a square matrix, but has shape {gains.shape}.")
    per_link = {
        "noise": as_parameter(noise),
        "targets": as_parameter(targets),
        "budgets": as_parameter(budgets),
    }
    for name, value in per_link.items():
        require_broadcast(name, value, gains.shape[:1])
    options = Options.checked(**keywords)
    admission = _admit.driving(Network(gains, **per_link), LqHinge(q=q), options)
    return replace(admission, solution=raise_on_failure(admission.solution)) if options.throw else admission


@compiled
def _admit(network: Network, term: LqHinge, options: Options) -> Admission:
    network = cast(network, network.gains.dtype)
    A, b = network.normalised()
    # The model is stated in units of a typical need, so generous budgets do not change it. A need
    # or an interference that alone rules a link out is capped: its size would only harm the conditioning.
    unit = stop_gradient(jnp.median(jnp.minimum(b, 1)))
    coupling = jnp.maximum(A, -jnp.minimum(2 / b, 100))
    needs = jnp.minimum(b, 2) / unit
    shortfalls = term.of(lambda z, _: needs - coupling @ z)
    problem = Problem(lambda z, _: 0.1 * jnp.mean(z), shortfalls, domain=Box(0, 1 / unit))
    solution = solve_traced(problem, stop_gradient(needs), None, None, options, requirements_hold(network))

    def least_powers(admitted: Array, A: Array, b: Array) -> Array:
        system = jnp.where(admitted[:, None] & admitted, A, jnp.eye(b.size, dtype=b.dtype))
        return jnp.linalg.solve(system, jnp.where(admitted, b * (1 + tolerances.target_margin(b)), 0))

    def try_link(admitted: Array, link: Array) -> tuple[Array, None]:
        wider = admitted.at[link].set(True)
        x = least_powers(wider, *stop_gradient((A, b)))
        return jnp.where(jnp.all(~wider | ((x > 0) & (x <= 1))), wider, admitted), None

    order = jnp.argsort(stop_gradient(1 - coupling @ solution.x / needs))
    admitted, _ = jax.lax.scan(try_link, jnp.zeros(b.size, bool), order)
    admitted &= requirements_hold(network)
    A, b, budgets = flat_unless(solution.success, (A, b, network.budgets))
    return Admission(solution, admitted, jnp.where(admitted, least_powers(admitted, A, b) * budgets, 0))
