"""The sparsity of a problem's derivatives, and the plan for factoring its KKT matrix."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...form.standard import StandardForm
from ...linear.sparse.algebra import Sparse
from ...linear.sparse.colouring import Colouring
from ...linear.sparse.dissection import diameter
from ...linear.sparse.ordering import TooLarge
from ...linear.sparse.schedule import Schedule
from ...numerics import limits
from ...trace.sparsity import NoPattern, Product
from ..lifting import BLOCK, EQUAL, HEAD, TAIL, Lifting
from .base import Structure, hessian_product, jacobian_product, named_pattern
from .dense import may_be_dense
from .fibres import Fibres

_DEARER = "gradient steps are cheaper than its factors"


def sparse_patterns(
    form: StandardForm, lifting: Lifting, of_rows: Product, of_cost: Product, is_last_resort: bool
) -> tuple[Any, Any, Product, int]:
    """The Jacobian's and the Hessian's patterns, the latter's product, and how many entries count as few.

    It raises `NoPattern` unless they are worth a sparse factorisation.
    """
    size, count = form.layout.size, form.row_count
    budget = limits.pattern_budget(size + count, limits.PATTERN_ENTRIES_EACH)
    jacobian = named_pattern("Jacobian", of_rows, budget)
    try:
        hessian = named_pattern("Hessian", of_cost, budget)
        if form.has_kinks and hessian.nnz > limits.SPARSE_SHARE * size**2 + limits.FEW_ENTRIES:
            raise NoPattern("the Hessian is dense")
    except NoPattern:
        if not form.has_kinks:
            raise
        # A subtracted norm couples all its entries. Its linearisation lies above it, and is sparse.
        of_cost = hessian_product(form.without_kinks())
        hessian = named_pattern("Hessian", of_cost, budget)
    hessian = hessian.multiply(hessian.T)
    few = limits.FEW_ENTRIES * (is_last_resort and not may_be_dense(form, lifting))
    if jacobian.nnz > limits.SPARSE_SHARE * size * count + limits.FEW_LINES * (size + count) + few:
        raise NoPattern("the Jacobian is dense")
    if jacobian.nnz + hessian.nnz > limits.SPARSE_SHARE * size * (size + count) + few:
        raise NoPattern("the Jacobian and the Hessian are dense")
    if not is_last_resort and not sp.triu(hessian, 1).nnz:
        raise NoPattern("the Hessian is diagonal, which suits gradient steps")
    return jacobian, hessian, of_cost, few


class SparseStructure(Structure):
    """The KKT matrix's entries are H's above the diagonal, R's Jacobian, and those that tie each
    second-order cone's rows to its two unknowns."""

    def __init__(self, form: StandardForm, is_last_resort: bool):
        groups: dict[int, np.ndarray] = {}
        lifting = Lifting(form, groups)
        count = form.row_count
        super().__init__(lifting, groups)
        of_rows, of_cost = jacobian_product(form), hessian_product(form)
        jacobian, hessian, modelled, few = sparse_patterns(form, lifting, of_rows, of_cost, is_last_resort)
        self.omits_kinks = modelled is not of_cost
        self.is_affine = of_rows.is_constant
        self.is_quadratic = modelled.is_constant and self.is_affine
        self.jacobian = Colouring(jacobian)
        self.hessian = Colouring(hessian, is_symmetric=True)
        self._link(lifting, count)
        self._fill(lifting, few)
        unknowns = self.signs.size
        pairs = self._pairs(lifting)
        late = slice(lifting.size, lifting.size + lifting.counts[EQUAL])
        try:
            self.algebra = Sparse(
                Schedule.of(unknowns, *pairs, limits.LARGEST_FACTORS, late)
                if is_last_resort
                else cheap_schedule(unknowns, pairs, hessian, self.hessian.count * form.user.width, late)
            )
        except TooLarge as error:
            raise NoPattern(str(error)) from None
        self._identify(*pairs, self.links, self.rows, self.factors, self.jacobian.rows, self.jacobian.columns)

    def _link(self, lifting: Lifting, count: int) -> None:
        """Each entry of R's Jacobian is a coefficient times an entry of F's, or times one."""
        size = lifting.size
        known = self.jacobian.rows.size
        rows = np.r_[self.jacobian.rows, count + np.arange(size)]
        columns = np.r_[self.jacobian.columns, :size]
        numbered = sp.csr_array((np.arange(rows.size) + 1, (rows, columns)), (count + size, size))
        chosen = numbered[lifting.sources].tocoo()
        self.links = chosen.row.astype(np.int32)
        self.factors = np.minimum(chosen.data - 1, known).astype(np.int32)
        self.rows = lifting.rows[self.links]
        self.columns = chosen.col.astype(np.int32)
        alone = (np.bincount(self.rows, minlength=lifting.row_count) == 1)[self.rows]
        alone &= self.rows < lifting.counts[EQUAL]
        self.is_pinned = np.isin(np.arange(lifting.x_size), self.columns[alone])

    def _pairs(self, lifting: Lifting) -> tuple[np.ndarray, np.ndarray]:
        size, lorentz = lifting.size, lifting.lorentz
        pairs = [self.hessian.pairs, (size + self.rows[self.unturned], self.columns[self.unturned])]
        for (_, family, span), fibres in zip(lifting.cones.blocks, self.fibres, strict=True):
            rows, columns = fibres.pairs(family)
            pairs.append((size + lifting.first_cone + span.start + rows, columns))
        in_cones = size + np.arange(lifting.row_count)[lifting.span(HEAD, TAIL)]
        extra = size + lifting.row_count + lorentz.owners
        rows, columns = np.concatenate([*pairs, (in_cones, extra), (in_cones, extra + lorentz.count)], axis=1)
        return rows, columns

    def _fill(self, lifting: Lifting, few: int) -> None:
        self.unturned = np.flatnonzero(self.rows < lifting.span(BLOCK).start).astype(np.int32)
        self.fibres = []
        filled = 0
        for _, family, span in lifting.cones.blocks:
            self.fibres.append(Fibres.of(family, self.rows - lifting.first_cone - span.start, self.columns))
            filled += self.fibres[-1].cones.size * family.width
        if filled > min(limits.SPARSE_SHARE * lifting.size * lifting.row_count + few, limits.DENSE_ENTRIES):
            raise NoPattern("a cone's scaling mixes its rows, which makes the Jacobian dense")

    def __str__(self) -> str:
        schedule = self.algebra.schedule
        jacobian = self.jacobian
        hessian = self.hessian
        constant = [", constant" * flag for flag in (self.is_affine, self.is_quadratic)]
        omitted = ", without the subtracted terms" * self.omits_kinks
        return (
            f"Jacobian {jacobian.shape[0]}×{jacobian.shape[1]}: {jacobian.rows.size} entries "
            f"from {jacobian.count} products{constant[0]}\n"
            f"Hessian: {hessian.rows.size} entries from {hessian.count} products{constant[1]}{omitted}\n"
            f"KKT matrix of order {schedule.size}: {schedule}"
        )


def cheap_schedule(
    size: int, pairs: tuple[np.ndarray, np.ndarray], graph: Any, products: int, late: slice = slice(0)
) -> Schedule:
    """The schedule of a factorisation. It raises `NoPattern` if gradient steps along `graph` cost less.

    `products` counts the entries of the products that give the matrix, at about a nanosecond each.
    """
    entries = graph.nnz + size
    try:
        schedule = Schedule.of(
            size, *pairs, min(limits.CHEAP_FACTORS * entries, limits.LARGEST_FACTORS), late
        )
    except TooLarge:
        raise NoPattern(_DEARER) from None
    worth = max(limits.CHEAP_WORK, limits.CHEAP_WORK_PER_EDGE * diameter(graph))
    if schedule.cost + products > worth * entries:
        raise NoPattern(_DEARER)
    return schedule
