"""Pictures of a solve's history, and of a path of solves."""

from typing import Any

import equinox as eqx
import jax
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


def plot_path(values: Any, path: Solution, axes: Any = None) -> Any:
    """Draw each entry of `x`, and the objective, against the values of a path, and return the figure.

    `path` is from `solve_path` or `recovery_path`. Entries that are always zero are left out, and a member
    that failed leaves a gap. `axes` is a pair of Matplotlib axes to draw on. Needs the `plot` extra.
    """
    values = np.asarray(values)
    if values.ndim != 1 or values.shape != np.shape(path.status):
        raise ValueError(
            f"values must be a vector with an entry for each member of the path, but has shape "
            f"{values.shape}, and the path's status has shape {np.shape(path.status)}."
        )
    import matplotlib.pyplot as plt

    if axes is None:
        _, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    arrays = jax.tree.leaves(eqx.filter(path.x, eqx.is_inexact_array))
    entries = np.hstack([np.reshape(a, (values.size, -1)) for a in arrays])
    solved = np.asarray(path.success)
    entries = np.abs(entries) if np.iscomplexobj(entries) else entries
    axes[0].plot(values, np.where(solved[:, None], entries[:, entries[solved].any(axis=0)], np.nan), lw=1)
    axes[1].plot(values, np.where(solved, path.objective, np.nan), ".-")
    for panel, label in zip(axes, ("entries of x", "objective"), strict=True):
        panel.set(xlabel="value", ylabel=label, xscale="log" if np.all(values > 0) else "linear")
    return axes[0].figure
