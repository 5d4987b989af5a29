"""A demonstration: recover a sparse signal from noisy measurements."""

import time

import jax
import numpy as np

from . import Status, models


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = 720
    columns = 2560
    nonzeros = 80
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, columns)) / rows**0.5
    signal = np.zeros(columns)
    signal[rng.choice(columns, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    noise = 0.01 * rng.standard_normal(rows)
    b = A @ signal + noise
    delta = 0.6 * noise @ noise

    print(f"Recovering {nonzeros} nonzeros among {columns} entries from {rows} noisy measurements.")
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        solution = models.sparse_recovery(A, b, delta)
        seconds.append(time.perf_counter() - start)
    print(f"status          {Status(int(solution.status)).name} in {solution.stats.steps} steps")
    print(f"relative error  {np.linalg.norm(solution.x - signal) / np.linalg.norm(signal):.3f}")
    print(f"time            {1e3 * seconds[1]:.0f} ms, and {seconds[0] - seconds[1]:.1f} s once to compile")


if __name__ == "__main__":
    main()
