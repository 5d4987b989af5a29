import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxscp.numerics.roots import decreasing_root


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_root_finder_returns_the_feasible_end(dtype):
    rng = np.random.default_rng(0)
    roots, guesses = (10 ** rng.uniform(-8, 8, (2, 300))).astype(dtype)
    for shape in (lambda t, root: root / (t + root) - 0.5, lambda t, root: jnp.sign(root - t)):
        found = jax.vmap(
            lambda root, guess, shape=shape: decreasing_root(lambda t: shape(t, root), guess, jnp.inf, 0.0)
        )(roots, guesses)
        assert (shape(found, roots) <= 0).all()
        np.testing.assert_allclose(found, roots, rtol=30 * np.finfo(dtype).eps)
