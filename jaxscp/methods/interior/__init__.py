"""The primal-dual interior method. Equation numbers are those of Wächter and Biegler (2006).

IPOPT's nested loops are one loop here, in which each pass evaluates the functions once. `State.stage` says
what happens next. These are the usual ways from one stage to another:

    COLD, WARM   a start, which `start.py` scales            → ESTIMATE, or POLISH if it is warm
    ESTIMATE     least-squares multipliers are computed      → REFRESH
    REFRESH      the iterate itself, for new derivatives     → DIRECTION
    DIRECTION    `planning.py` factors the KKT matrix        → SEARCH, or POLISH near the end
    SEARCH       a trial, which `line_search.py` judges      → DIRECTION, SEARCH or FAILED
    FAILED       `restoration.py` begins, or begins again    → REFRESH
    POLISH       a Newton step on the face (`polish.py`)     → POLISH, or REFRESH if it is dropped

A convex step is accepted without a line search. FAILED also follows if no regularisation gives a direction,
or if a feasible point must be sought first. COLD follows if a warm start's polish is dropped, or if the steps
jam or run away.
"""

from .method import Interior
from .state import Log

__all__ = ["Interior", "Log"]
