"""A fit as text and as a picture."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...status import Status

# As in lmfit, the report leaves out weaker correlations than this. It lists at most this many.
_LEAST_CORRELATION = 0.1
_MOST_CORRELATIONS = 30


def _flat(tree: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def _names(tree: Any) -> list[str]:
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        stem = jax.tree_util.keystr(path, simple=True, separator=".")
        stem = f"p{stem}" if stem[:1].isdigit() or not stem else stem
        names += [f"{stem}{list(index) if index else ''}" for index in np.ndindex(leaf.shape)]
    return names


def report(fit: Any) -> str:
    count = int(fit.data_count)
    freedom = int(fit.degrees_of_freedom)
    chi_square = np.float64(fit.chi_square)
    residuals = _flat(fit.residuals)
    status = Status(int(fit.status))
    data = (_flat(fit.predictions) + residuals)[~np.isnan(residuals)]
    with np.errstate(all="ignore"):
        deviance = count * np.log(chi_square / count)
        spread = np.sum(np.abs(data - np.sum(data) / data.size) ** 2)
        statistics = {
            "status": status.name,
            "fitting method": fit.solution.stats.method + (f", {fit.loss} loss" * (fit.loss != "squares")),
            "steps": int(fit.solution.stats.steps),
            "data points": count,
            "variables": count - freedom,
            "chi-square": f"{chi_square:.9g}",
            "reduced chi-square": f"{chi_square / freedom:.9g}",
            "Akaike info crit": f"{deviance + 2 * (count - freedom):.9g}",
            "Bayesian info crit": f"{deviance + np.log(count) * (count - freedom):.9g}",
            "R-squared": f"{1 - np.nansum(np.abs(residuals) ** 2) / spread:.9g}",
        }
        lines = ["[[Fit Statistics]]", *(f"    {name:<18} = {text}" for name, text in statistics.items())]
        lines += [f"    {status.advice}"] * (status != Status.CONVERGED)
        return "\n".join([*lines, *_variables(fit), *_correlations(fit)])


def _variables(fit: Any) -> list[str]:
    names = _names(fit.standard_errors)
    lines = ["[[Variables]]"]
    trees = eqx.filter(fit.parameters, eqx.is_inexact_array), fit.standard_errors, fit.start
    rows = zip(names, *map(_flat, (*trees, fit.is_determined, fit.is_held)), strict=True)
    for name, value, error, start, is_determined, is_held in rows:
        remark = f"+/- {error:.6g} ({100 * abs(error / value):.2f}%)"
        remark = "(held)" if is_held else remark if is_determined else "(not determined by the data)"
        lines.append(
            f"    {name + ':':<{max(map(len, names)) + 1}} {value: .9g} {remark} (init = {start:.7g})"
        )
    return lines


def _correlations(fit: Any) -> list[str]:
    names = _names(fit.standard_errors)
    errors = _flat(fit.standard_errors)
    table = np.nan_to_num(
        np.triu(np.asarray(fit.covariance) / errors / errors[:, None], 1), posinf=0, neginf=0
    )
    pairs = sorted(
        map(tuple, np.argwhere(np.abs(table) >= _LEAST_CORRELATION)), key=lambda at: -abs(table[at])
    )
    lines = [f"    C({names[i]}, {names[j]}) = {table[i, j]:+.4f}" for i, j in pairs[:_MOST_CORRELATIONS]]
    return [f"[[Correlations]] (the largest, from {_LEAST_CORRELATION})", *lines] if lines else []


def plot(fit: Any, axes: Any) -> Any:
    import matplotlib.pyplot as plt

    if axes is None:
        _, axes = plt.subplots(2, sharex=True, height_ratios=(3, 1), figsize=(6, 4.5), layout="constrained")
    pairs = zip(
        *(map(np.ravel, jax.tree.leaves(each)) for each in (fit.predictions, fit.residuals)), strict=True
    )
    series = [
        (part(predictions), part(residuals))
        for predictions, residuals in pairs
        for part in (np.real, np.imag)[: 1 + np.iscomplexobj(residuals)]
    ]
    for number, (predictions, residuals) in enumerate(series):
        x = np.arange(predictions.size) if fit.abscissa is None else np.asarray(fit.abscissa)
        order = np.argsort(x)
        dots = {"color": f"C{number}", "marker": ".", "linestyle": "", "alpha": 0.6}
        axes[0].plot(x, predictions + residuals, **dots, label=None if number else "data")
        axes[0].plot(x[order], predictions[order], color="k", label=None if number else "fit")
        axes[1].plot(x, residuals, **dots)
    axes[0].set(ylabel="y")
    axes[0].legend()
    axes[1].axhline(0, color="0.4", linewidth=0.8)
    axes[1].set(xlabel="entry" if fit.abscissa is None else "x", ylabel="residual")
    return axes[0].figure
