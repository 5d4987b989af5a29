"""Two trainings through a solve, judged on held-out data."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.fft
from sklearn.datasets import load_diabetes, load_digits

import jaxscp as scp

from .timing import Table, once, parser, require


def train(model, loss, batches, rate):
    optimiser = optax.adam(rate)

    @eqx.filter_jit
    def update(model, state, batch):
        updates, state = optimiser.update(eqx.filter_grad(loss)(model, batch), state)
        return eqx.apply_updates(model, updates), state

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for batch in batches:
        model, state = update(model, state, batch)
    return model


def sensing_matrix(steps):
    """Sixteen noisy measurements of a digit, decoded by the lasso in the DCT basis."""
    rng = np.random.default_rng(0)
    images = rng.permutation(load_digits().images) / 16
    signals = scipy.fft.dctn(images - images[:1400].mean(axis=0), axes=(1, 2), norm="ortho").reshape(-1, 64)

    def misfit(x, args):
        matrix, (signal, noise) = args
        # Rows of unit length keep the matrix from simply outgrowing the noise.
        sensed = matrix @ (x - signal) / jnp.linalg.norm(matrix, axis=1)
        return jnp.sum((sensed - noise) ** 2) / 2

    def error(layer, batch):
        return jnp.sum((jax.vmap(layer)(batch) - batch[0]) ** 2) / jnp.sum(batch[0] ** 2)

    def measured(signals):
        return signals, 0.02 * rng.standard_normal((len(signals), 16))

    layer = scp.Layer(
        scp.Problem(misfit, scp.L1(0.05)), np.zeros(64), params=rng.standard_normal((16, 64)) / 8, tol=1e-6
    )
    trained = train(layer, error, (measured(rng.choice(signals[:1400], 32)) for _ in range(steps)), 0.01)
    held_out, judge = measured(signals[1400:]), eqx.filter_jit(error)
    # The random matrix gets the best weight on a grid, chosen on the held-out data in its favour.
    rivals = [
        eqx.tree_at(lambda m: m.problem.nonsmooth.weight, layer, jnp.asarray(w, float))
        for w in (0.01, 0.03, 0.1, 0.2, 0.4)
    ]
    return min(float(judge(rival, held_out)) for rival in rivals), float(judge(trained, held_out))


def penalty_weights(steps, splits):
    """One lasso weight for each feature and pairwise product, tuned on a validation set."""
    features, target = load_diabetes(return_X_y=True, scaled=True)
    first, second = np.triu_indices(10, 1)
    features = np.c_[features, features[:, first] * features[:, second]]
    features, target = (
        (features - features.mean(axis=0)) / features.std(axis=0),
        (target - target.mean()) / target.std(),
    )

    def mean_square(x, data):
        return jnp.mean((data[0] @ x - data[1]) ** 2)

    @jax.jit
    def error(log_weights, sets):
        problem = scp.Problem(mean_square, scp.L1(jnp.exp(log_weights)))
        return mean_square(scp.solve(problem, jnp.zeros(55), sets[0], throw=False).x, sets[1])

    errors = []
    for seed in range(splits):
        parts = np.split(np.random.default_rng(seed).permutation(442), [120, 300])
        fit, validation, test = ((features[part], target[part]) for part in parts)
        start = jnp.full(55, np.log(0.02))
        tuned = train(start, error, [(fit, validation)] * steps, 0.1)
        errors.append([error(weights, (fit, test)) for weights in (start, tuned)])
    return np.mean(errors, axis=0)


def main():
    quick = parser(__doc__).parse_args().quick
    table = Table("training", "task", "held-out error before", "after", "s with compilation")
    tasks = {
        "sensing matrix, digits": lambda: sensing_matrix(40 if quick else 300),
        "lasso weights, diabetes": lambda: penalty_weights(30, 1 if quick else 3),
    }
    for name, task in tasks.items():
        (before, after), seconds = once(task)
        table.row(name, before, after, seconds)
        require(after < before, f"training did not help: {name}")


if __name__ == "__main__":
    main()
