"""The sparsity of a problem's derivatives, and the plan for factoring its KKT matrix."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
from jax import Array

from ..linear.sparse.algebra import Sparse
from ..linear.sparse.colouring import Colouring
from ..linear.sparse.ordering import TooLarge
from ..linear.sparse.schedule import Schedule
from ..numerics import limits
from ..numerics.arrays import inner
from ..numerics.trees import stop_gradient
from .lifting import EQUAL, HEAD, TAIL, Lifting
from .sparsity import NoPattern, jacobian_pattern
from .standard import StandardForm


class Structure:
    """It raises `NoPattern`, with the cause, if the problem has no structure worth using.

    The KKT matrix's unknowns are v, the multipliers of R, and two for each cone, which carry the part of
    the cone's scaling that is not diagonal. Its entries are H's above the diagonal, R's Jacobian, and those
    that tie each cone's rows to its two unknowns.
    """

    def __init__(self, form: StandardForm, is_last_resort: bool):
        """Unless `is_last_resort`, the factorisation must be cheap enough to beat gradient steps."""
        if form.hinges is not None or form.rows_have_kinks:
            raise NoPattern(
                "LqHinge has no barrier" if form.hinges else "a constraint subtracts a term with kinks"
            )
        self.groups: dict[int, np.ndarray] = {}
        lifting, size, count = Lifting(form, self.groups), form.layout.size, form.row_count
        x, y = (jax.ShapeDtypeStruct((length,), form.layout.dtype) for length in (size, count))
        budget = min(
            limits.PATTERN_ENTRIES + limits.PATTERN_ENTRIES_EACH * (size + count), limits.LARGEST_PATTERN
        )

        def found(name: str, function: Callable[..., Array], *like: Any) -> Any:
            try:
                return jacobian_pattern(function, *like, budget=budget)
            except NoPattern as error:
                raise NoPattern(f"{error} makes the {name} dense") from None

        # The rows are taken before `Block.finite`, whose test would make a constant Jacobian seem to vary.
        def gradient(x: Array, y: Array, lean: Array) -> Array:
            f = form.functions(stop_gradient(x), lean)[0]
            return jax.grad(lambda x: f(x) + inner(y, form.rows(x, lean)))(x)

        jacobian, self.is_affine = found("Jacobian", lambda x, lean: form.rows(x, lean), x, x)
        hessian, is_constant = found("Hessian", gradient, x, y, x)
        hessian, self.is_quadratic = hessian.multiply(hessian.T), is_constant and self.is_affine
        entries, is_diagonal = jacobian.nnz + hessian.nnz, not sp.triu(hessian, 1).nnz
        few = limits.FEW_ENTRIES * is_last_resort
        if jacobian.nnz > limits.SPARSE_SHARE * size * count + limits.FEW_LINES * (size + count) + few:
            raise NoPattern("the Jacobian is dense")
        if entries > limits.SPARSE_SHARE * size * (size + count) + few:
            raise NoPattern("the Jacobian and the Hessian are dense")
        if is_diagonal and not is_last_resort:
            raise NoPattern("the Hessian is diagonal, which suits gradient steps")
        if form.domain_row_count and not self.is_quadratic:
            raise NoPattern("the functions, which are not quadratic, must be evaluated inside the Polyhedron")
        self.jacobian, self.hessian = Colouring(jacobian), Colouring(hessian, is_symmetric=True)
        self._link(lifting, count)
        unknowns = self.signs.size
        affordable = limits.LARGEST_FACTORS if is_last_resort else limits.CHEAP_FACTORS * (entries + unknowns)
        try:
            self.algebra = Sparse(
                Schedule(
                    unknowns,
                    *self._pairs(lifting),
                    min(affordable, limits.LARGEST_FACTORS),
                    slice(lifting.size, lifting.size + lifting.counts[EQUAL]),
                )
            )
        except TooLarge as error:
            raise NoPattern(
                str(error) if is_last_resort else "gradient steps are cheaper than its factors"
            ) from None

    def _link(self, lifting: Lifting, count: int) -> None:
        """Each entry of R's Jacobian is a coefficient times an entry of F's, or times one."""
        size, known = lifting.size, self.jacobian.rows.size
        rows, columns = (
            np.r_[self.jacobian.rows, count + np.arange(size)],
            np.r_[self.jacobian.columns, :size],
        )
        chosen = sp.csr_array((np.arange(rows.size) + 1, (rows, columns)), (count + size, size))[
            lifting.sources
        ].tocoo()
        self.links, self.factors = (
            chosen.row.astype(np.int32),
            np.minimum(chosen.data - 1, known).astype(np.int32),
        )
        self.rows, self.columns = lifting.rows[self.links], chosen.col.astype(np.int32)
        alone = (np.bincount(self.rows, minlength=lifting.row_count) == 1)[self.rows] & (
            self.rows < lifting.counts[EQUAL]
        )
        self.is_pinned = np.isin(np.arange(lifting.x_size), self.columns[alone])
        self.above = np.flatnonzero(self.hessian.rows != self.hessian.columns).astype(np.int32)
        on = np.flatnonzero(self.hessian.rows == self.hessian.columns)
        self.diagonal = np.full(size, self.hessian.rows.size, np.int32)
        self.diagonal[self.hessian.rows[on]] = on
        self.signs = np.repeat(
            np.array([1, -1, 1, -1], np.int8), [size, lifting.row_count, *[lifting.cone_count] * 2]
        )

    def _pairs(self, lifting: Lifting) -> tuple[np.ndarray, np.ndarray]:
        size, cones = lifting.size, lifting.cones
        in_cones = size + np.arange(lifting.row_count)[lifting.span(HEAD, TAIL)]
        extra = size + lifting.row_count + np.r_[: cones.count, cones.labels]
        return (
            np.r_[self.hessian.rows[self.above], size + self.rows, in_cones, in_cones],
            np.r_[self.hessian.columns[self.above], self.columns, extra, extra + cones.count],
        )

    def __str__(self) -> str:
        schedule, jacobian, hessian = self.algebra.schedule, self.jacobian, self.hessian
        constant = [", constant" * flag for flag in (self.is_affine, self.is_quadratic)]
        return (
            f"Jacobian {jacobian.shape[0]}×{jacobian.shape[1]}: {jacobian.rows.size} entries "
            f"from {jacobian.count} products{constant[0]}\n"
            f"Hessian: {hessian.rows.size} entries from {hessian.count} products{constant[1]}\n"
            f"KKT matrix of order {schedule.size}: factored in {schedule.step_count} steps, on fronts of "
            f"up to {schedule.widest} rows, with {schedule.entry_count:,} entries of workspace"
        )
