"""A picture of a solve's history."""

from typing import Any

import numpy as np

from .solution import Solution


def plot_convergence(solution: Solution, axes: Any = None) -> Any:
    """Draw the objective and the optimality residual against the iteration, and return the figure.

    The solve must have been given a `history`. A batch draws one line for each member. `axes` is a
    pair of Matplotlib axes to draw on. Needs the `plot` extra.
    """
    if solution.history is None:
        raise ValueError("This solution has no history to plot. Solve with, say, history=500.")
    import matplotlib.pyplot as plt

    if axes is None:
        _, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    history = solution.history
    objective, residual = (np.reshape(a, (-1, a.shape[-1])).T for a in (history.objective, history.residual))
    style = {"color": "C0", "alpha": max(0.1, objective.shape[1] ** -0.5)}
    axes[0].plot(objective, **style)
    axes[1].semilogy(residual, **style)
    axes[1].axhline(float(np.max(solution.stats.tol)), color="0.4", linestyle=":", label="tolerance")
    axes[1].legend()
    for panel, label in zip(axes, ("objective", "optimality residual"), strict=True):
        panel.set(xlabel="iteration", ylabel=label)
        panel.locator_params(axis="x", integer=True)
    return axes[0].figure
