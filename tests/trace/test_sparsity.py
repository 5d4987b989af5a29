"""Patterns against dense Jacobians at random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

from jaxscp.trace.sparsity import NoPattern, Product

SIZE = 24
RNG = np.random.default_rng(0)
INDICES = RNG.integers(0, SIZE, (7, 2))
MATRIX = scipy.sparse.random_array((9, SIZE), density=0.15, rng=0).toarray()
BCOO, BCSR = sparse.BCOO.fromdense(MATRIX, nse=40), sparse.BCSR.fromdense(MATRIX)


def rolled_out(x, reverse=False):
    def step(state, control):
        return jnp.stack([jnp.sin(state[1]) * control[0], control[1]]), state[0] * control[1]

    final, outputs = jax.lax.scan(step, x[:2], x[2:].reshape(-1, 2), reverse=reverse)
    return jnp.concatenate([final, outputs])


def indexed_loop(x):
    return jax.lax.fori_loop(0, SIZE - 1, lambda i, out: out.at[i].set(x[i] * x[i + 1]), jnp.zeros(SIZE - 1))


EXACT = {
    "slices": lambda x: x[2::3] * x[::-3] + jnp.diff(x, 2)[:8],
    "shapes": lambda x: jnp.tile(x.reshape(2, 3, 4).transpose(2, 0, 1)[1:].squeeze(), (1, 2, 1)).ravel() ** 2,
    "joins": lambda x: jnp.concatenate(
        [jnp.stack(jnp.split(x, 3), 1).ravel(), jnp.roll(x, 5), *jnp.unstack(x.reshape(2, -1))]
    ),
    "pad": lambda x: jax.lax.pad(x.reshape(4, 6), x[0], [(1, -1, 1), (-2, 2, 0)]).ravel(),
    "sums": lambda x: jnp.append(jnp.sum(x.reshape(4, 6) ** 2, 0), x.sum()),
    "cumsum": lambda x: jnp.append(jnp.cumsum(x.reshape(6, 4), 1), jax.lax.cumsum(x[:5], reverse=True)),
    "gather": lambda x: jnp.prod(x[INDICES], 1) + x.at[INDICES[:, 0] + 10].get(mode="fill", fill_value=0),
    "scatter": lambda x: x.at[INDICES[:, 0]].add(x[:7] ** 2).at[np.array([3, 9])].set(x[-2:]),
    "window": lambda x: jax.lax.dynamic_update_slice(x**2, x[:3] * x[9:12], (4,)),
    "segments": lambda x: jax.ops.segment_sum(x**2, np.arange(SIZE) % 7, 5),
    "mask": lambda x: jnp.triu(x.reshape(4, 6)).ravel() + (np.arange(SIZE) % 2) * x[::-1],
    "constant matrix": lambda x: jnp.append(MATRIX @ x, x @ MATRIX.T),
    "batched products": lambda x: jax.vmap(lambda v: jnp.outer(v, v) @ jnp.sin(v))(x.reshape(8, 3)).ravel(),
    "matrix products": lambda x: (x.reshape(4, 6) @ x[:12].reshape(6, 2)).ravel(),
    "BCOO": lambda x: jnp.append(BCOO @ x, BCOO.T @ x[:9]),
    "BCSR": lambda x: BCSR @ jnp.exp(x),
    "convolution": lambda x: jax.scipy.signal.convolve2d(x.reshape(4, 6), np.ones((2, 3)), "same").ravel(),
    "small solves": lambda x: jax.vmap(lambda v: jnp.linalg.solve(jnp.outer(v, v) + jnp.eye(3), v))(
        x.reshape(8, 3)
    ).ravel(),
    "scan": rolled_out,
    "reversed scan": lambda x: rolled_out(x, True),
    "summed scan": lambda x: jax.lax.scan(
        lambda total, pair: (total + jnp.sin(pair.prod()), None), 0.0, x.reshape(-1, 2)
    )[0][None],
    "indexed loop": indexed_loop,
    "custom rules": lambda x: jax.checkpoint(jax.nn.softplus)(x) * jax.lax.stop_gradient(x.sum()),
    "complex": lambda x: jnp.abs(x[:12] + 1j * x[12:]),
}
SUPERSETS = {
    "where": lambda x: (
        jnp.where(x > 0, x[::-1], x) + jax.lax.cond(x[0] > 0, jnp.sin, lambda x: jnp.roll(x, 1), x)
    ),
    "sort": lambda x: jnp.sort(x.reshape(6, 4), 1).ravel() ** 2,
    "moving index": lambda x: jax.lax.dynamic_slice(x.reshape(6, 4), (jnp.argmax(x[:4]), 1), (2, 2)).ravel(),
    "moving window": lambda x: jax.lax.dynamic_update_slice(x**2, x[:3], (jnp.argmax(x[:4]),)),
    "varying kernel": lambda x: jnp.convolve(x[3:], x[:3]),
    "fft": lambda x: jnp.fft.rfft(x.reshape(4, 6)).real.ravel() ** 2,
    "unknown": lambda x: jax.lax.reduce_window(x, 0.0, jax.lax.add, (3,), (1,), "VALID") ** 2,
}


def found_and_true(function):
    found = Product(function, jax.ShapeDtypeStruct((SIZE,), float)).pattern(10**6).toarray()
    jacobians = jax.jit(jax.vmap(jax.jacfwd(function)))(np.random.default_rng(1).standard_normal((6, SIZE)))
    return found, np.any(jacobians != 0, axis=0)


@pytest.mark.parametrize("name", [*EXACT, *SUPERSETS])
def test_jacobians_and_hessians(name):
    function = (EXACT | SUPERSETS)[name]
    found, true = found_and_true(function)
    assert (found >= true).all()
    assert name in SUPERSETS or (found == true).all()
    assert name not in ("where", "fft") or not found.all()
    found, true = found_and_true(jax.grad(lambda x: jnp.sum(jnp.cos(function(x)))))
    assert (found >= true).all()
    assert name in SUPERSETS or (np.triu(found & found.T, 1) == np.triu(true, 1)).all()


@pytest.mark.parametrize(
    ("name", "is_constant"), [("BCOO", True), ("cumsum", True), ("BCSR", False), ("where", False)]
)
def test_a_constant_jacobian_is_told(name, is_constant):
    like = jax.ShapeDtypeStruct((SIZE,), float)
    assert Product((EXACT | SUPERSETS)[name], like).is_constant == is_constant


def test_a_long_scan_is_followed_without_visiting_its_steps():
    found = Product(rolled_out, jax.ShapeDtypeStruct((200_000,), float)).pattern(10**7)
    assert found.nnz < 3 * 100_001


def test_what_destroys_a_pattern_is_named_with_its_line():
    with pytest.raises(NoPattern, match=r"`sub` at test_sparsity\.py:\d+"):
        Product(lambda x: x - x.mean(), jax.ShapeDtypeStruct((50_000,), float)).pattern(10**6)
