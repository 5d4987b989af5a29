"""Finding out which derivatives a function has, and giving it both modes where it has only one."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..numerics import limits
from ..numerics.flat import from_real, join, real_size, split, to_real
from ..runtime.sources import described, equations_in
from .hoisting import Hoisted

# JAX differentiates every other primitive twice, in both modes. Trying takes time, so it is spared them.
_DOUBTFUL = {"while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"}

# From x and the constants, to one real vector.
Flat = Callable[..., Array]


class _Mode(NamedTuple):
    """How a function's Jacobian is formed."""

    is_forward: bool
    is_batched: bool


class _Probe:
    def __init__(self, types: list[Any]):
        self._types = types
        self.error = Exception()

    def runs(self, function: Flat) -> bool:
        """Some of JAX's refusals come only when a program is lowered."""
        try:
            jax.jit(lambda *inputs: function(*inputs)).lower(*self._types)
        except Exception as error:
            self.error = error
            return False
        return True

    def mode(self, function: Flat, rows: int) -> _Mode | None:
        prefers_forward = self._types[0].size <= rows
        modes = [
            _Mode(prefers_forward ^ flips, batches) for batches in (True, False) for flips in (False, True)
        ]
        return next((mode for mode in modes if self.runs(_jacobian(function, mode, [0]))), None)

    def has_both_modes(self, function: Flat) -> bool:
        return all(
            self.runs(_jacobian(function, _Mode(is_forward, True), [0])) for is_forward in (False, True)
        )


def in_both_modes(name: str, function: Hoisted) -> tuple[Callable[[Array], Any], str]:
    """`function` with `jvp` and `vjp`, and the reason if it has no second derivative to go with them."""
    doubtful = next((each for each in equations_in(function.jaxpr) if each.primitive.name in _DOUBTFUL), None)
    likes, structure = jax.tree.flatten(function.returns)
    size = function.jaxpr.invars[0].aval.size
    rows = sum(map(real_size, likes))
    if doubtful is None or not rows:
        return function, ""

    # The derivative rule outlives this trace, so it must not hold the function's constants.
    jaxpr = function.jaxpr

    def flat(x: Array, *constants: Any) -> Array:
        return join([*map(to_real, jax.core.eval_jaxpr(jaxpr, constants, x))], x.dtype)

    variables = [*function.jaxpr.invars, *function.jaxpr.constvars]
    probe = _Probe([jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in variables])

    def slope(x: Array, *constants: Any) -> Array:
        return jax.grad(lambda x: jnp.sum(flat(x, *constants) ** 2))(x)

    if probe.has_both_modes(flat) and probe.has_both_modes(slope):
        return function, ""
    if (first := probe.mode(flat, rows)) is None:
        raise TypeError(
            f"{name} cannot be differentiated, in either mode, through {described(doubtful)}. Give that "
            "part a `jax.custom_jvp`, or use `minimize`, which can take differences."
        ) from probe.error
    jacobian = _jacobian(flat, first, [0])
    reason = ""
    modes: list[_Mode | None] = [first, None]
    if rows > 1 or not probe.has_both_modes(jacobian):
        is_affordable = rows * size**2 <= limits.BATCH_ENTRIES
        second = probe.mode(jacobian, rows * size) if is_affordable else None
        modes = [first] if second is None else [first, second, second]
        if second is None:
            cause = (
                "JAX has no second derivative"
                if is_affordable
                else "a second derivative is too large to form"
            )
            reason = f"{name} has {described(doubtful)}, through which {cause}"
    supplied = _with_jacobian(flat, modes)

    def call(x: Array) -> Any:
        parts = split(supplied(x, *function.constants), [*map(real_size, likes)])
        return jax.tree.unflatten(
            structure, [from_real(*pair).astype(pair[1].dtype) for pair in zip(parts, likes, strict=True)]
        )

    return call, reason


def _jacobian(function: Flat, mode: _Mode, moving: list[int]) -> Flat:
    """In the inputs at `moving`, with a row for each output, flattened."""

    def jacobian(*inputs: Any) -> Array:
        def of_vector(vector: Array) -> Array:
            given = list(inputs)
            for i, part in zip(moving, split(vector, [real_size(inputs[i]) for i in moving]), strict=True):
                given[i] = from_real(part, inputs[i]).astype(inputs[i].dtype)
            return function(*given)

        def on_basis(linear: Callable[[Array], Array], like: Array) -> Array:
            basis = jnp.eye(like.size, dtype=like.dtype)
            if like.size == 1:
                return linear(basis[0])[None]
            return jax.vmap(linear)(basis) if mode.is_batched else jax.lax.map(linear, basis)

        vector = join([to_real(inputs[i]) for i in moving], inputs[0].dtype)
        if mode.is_forward:
            return on_basis(lambda v: jax.jvp(of_vector, (vector,), (v,))[1], vector).T.ravel()
        value, pullback = jax.vjp(of_vector, vector)
        return on_basis(lambda w: pullback(w)[0], value).ravel()

    return jacobian


def _with_jacobian(function: Flat, modes: list[_Mode | None]) -> Flat:
    """Its derivative is a product with its Jacobian, which JAX can transpose and batch.

    `modes` has one for each order. None leaves the rest to JAX, and past the last they count as zero.
    """
    if not modes:
        return lambda *inputs: function(
            *(jax.lax.stop_gradient(a) if eqx.is_inexact_array(a) else a for a in inputs)
        )
    if (mode := modes[0]) is None:
        return function
    wrapped = jax.custom_jvp(function)

    @partial(wrapped.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = [
            i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and eqx.is_inexact_array(t)
        ]
        value = wrapped(*primals)
        if not moving:
            return value, jnp.zeros_like(value)
        matrix = _with_jacobian(_jacobian(function, mode, moving), modes[1:])(*primals)
        return value, matrix.reshape(value.size, -1) @ join(
            [to_real(tangents[i]) for i in moving], value.dtype
        )

    return wrapped
