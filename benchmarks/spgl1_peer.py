"""SPGL1, set to the loosest tolerance that gives a stated accuracy, and the measure of that accuracy."""

import logging

import numpy as np
from scipy.sparse.linalg import aslinearoperator
from spgl1 import spgl1

from .instances import loss_value

logging.getLogger("spgl1").setLevel(logging.ERROR)

# The relative accuracy at which solvers are compared.
ACCURACY = {np.float64: 1e-6, np.float32: 1e-4}


def solve(A, b, delta, opt_tol):
    """The solution, and the number of products with A or its transpose."""
    operator = aslinearoperator(A)
    operator.imag = np.float64(0)  # SPGL1 calls np.isreal on the operator, which needs this in NumPy 2.5
    x, *_, info = spgl1(operator, b, sigma=(2 * delta) ** 0.5, opt_tol=opt_tol)
    return x, info["nprodA"] + info["nprodAt"]


def lower_bound(A, b, delta, x):
    """A dual value: below the optimum for any x, and equal to it if x has the solution's signs."""
    support = np.flatnonzero(x)
    columns, signs = A[:, support], np.sign(np.asarray(x)[support])
    fit, shrinkage = np.linalg.lstsq(columns.T @ columns, np.c_[columns.T @ b, signs])[0].T
    unfitted, bend = b - columns @ fit, columns @ shrinkage
    dual = unfitted + bend * np.sqrt(max(2 * delta - unfitted @ unfitted, 0) / (bend @ bend))
    return (b @ dual - (2 * delta) ** 0.5 * np.linalg.norm(dual)) / np.abs(dual @ A).max()


def error(A, b, delta, lowest, x):
    """The larger of the relative error in the objective and the relative violation."""
    x = np.asarray(x, float)
    return max(abs(np.abs(x).sum() / lowest - 1), loss_value("squares", A @ x - b) / delta - 1)


def loosest_tolerance(instances, dtype, solve=solve):
    """The largest tolerance at which nine in ten of the (A, b, delta, lowest) reach the accuracy."""
    for tol in 10.0 ** -np.arange(1, 9):
        errors = [
            error(A, b, delta, lowest, solve(np.asarray(A, dtype), b.astype(dtype), delta, float(tol))[0])
            for A, b, delta, lowest in instances
        ]
        if np.quantile(errors, 0.9) <= ACCURACY[dtype]:
            break
    return float(tol)
