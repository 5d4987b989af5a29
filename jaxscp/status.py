"""How a solve ended."""

import enum


class Status(enum.IntEnum):
    """Compare with `solution.status`, an integer array, inside or outside `jit`."""

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    STALLED = 4
    NONFINITE = 5
    INVALID_INPUT = 6
    TIME_LIMIT = 7
    STOPPED = 8

    @property
    def advice(self) -> str:
        """What the status means, and what to try."""
        return _ADVICE[self]


# The status of a solve that has not ended. Users never see it.
RUNNING = -1

_ADVICE = {
    Status.CONVERGED: "The optimality residual is within the tolerance.",
    Status.MAX_STEPS: (
        "The step limit was reached before the tolerance. Raise `max_steps`, loosen `tol`, "
        "or pass this solution as x0 to continue."
    ),
    Status.INFEASIBLE: (
        "The constraints are infeasible near the point reached: no small move lowers their violation. "
        "Check or relax them; if they are nonconvex, try another start. `solution.certificate` shows which "
        "of them conflict."
    ),
    Status.UNBOUNDED: (
        "The problem is unbounded: the objective falls along a whole ray of nearly feasible points. "
        "Check its sign, or add a bound. `solution.certificate` has the ray."
    ),
    Status.STALLED: (
        "Progress stalled above the tolerance. Use float64 or a looser `tol`, check that the "
        "functions are continuous and their derivatives right, give the variables units of like size, "
        "or try another start."
    ),
    Status.NONFINITE: (
        "A function or its gradient is not finite (NaN or infinite) at the start. Check x0 and the "
        "data, or keep x where the functions are defined with a `domain`. A norm has no gradient at "
        "zero: write its square as a sum of squares."
    ),
    Status.INVALID_INPUT: (
        "A parameter is outside its range: a negative weight, radius or tolerance, a shape "
        "parameter out of bounds, a lower bound above an upper one, or a matrix for PSDCone that "
        "is not symmetric for every x (of a matrix variable X, use (X + X.T) / 2 throughout)."
    ),
    Status.TIME_LIMIT: "`time_limit` ran out. Pass this solution as x0 to continue.",
    Status.STOPPED: "`callback` stopped the solve. Pass this solution as x0 to continue.",
}
