"""The patterns of the Newton systems inside a convex model, which every method but the interior one solves.

With B and C the derivatives of the rows' dual map and of P's prox, a model's matrix is H + JᵀB J + C, and
that of its dual is B + J C Jᵀ.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse as sp

from ..form.standard import StandardForm
from ..kkt.structure.base import hessian_product, jacobian_product, named_pattern
from ..kkt.structure.sparse import cheap_schedule
from ..linear.sparse.algebra import Sparse
from ..linear.sparse.colouring import Colouring
from ..linear.sparse.preconditioned import Preconditioned
from ..numerics import limits
from ..runtime.indices import pinning_on_success
from ..trace.sparsity import NoPattern, Product
from ..trace.sparsity.dependence import Patterns


class _Pieces(NamedTuple):
    """The patterns of J, B and C, the last two with their diagonals, and of H if it has one."""

    jacobian: Any
    rows: Any
    prox: Any
    hessian: Any


class Factoring:
    """How a model's system, or its dual's, is factored, and which pieces are left to conjugate gradients.

    It raises `NoPattern`, with the cause, if products alone are cheaper.
    """

    def __init__(self, form: StandardForm, is_dual: bool):
        budget = limits.pattern_budget(form.layout.size + form.row_count)
        self._budget = budget
        with pinning_on_success():
            self._pieces = links, inner, outer, hessian = _pieces(form, budget)
            self.has_hessian = hessian is not None
            if is_dual:
                links, inner, outer = links.T, outer, inner
            elif hessian is not None:
                outer = outer + hessian
            elif form.algebra.is_direct:
                raise NoPattern("the Hessian is dense")
            pattern, self._is_dense = _condensed(sp.csr_array(links), inner, budget)
            pattern = _symmetric(pattern + outer)
            size = pattern.shape[0]
            if pattern.nnz > limits.SPARSE_SHARE * size**2:
                raise NoPattern("their matrix is dense")
            if pattern.nnz == size:
                raise NoPattern("their matrix is diagonal, but for its dense pieces")
            colouring = Colouring(pattern, is_symmetric=True)
            schedule = cheap_schedule(size, colouring.pairs, pattern, colouring.count * form.user.width)
        self.algebra = Preconditioned(colouring, schedule, form.user.width)

    def kept(self, count: int) -> np.ndarray:
        """Which of J's last `count` rows, or for the dual its columns, are factored.

        Any rows before J's are the hinges', whose pattern is part of the Hessian's.
        """
        return np.pad(~self._is_dense, (count, 0), constant_values=self.has_hessian)[self._is_dense.size :]

    @functools.cached_property
    def for_derivative(self) -> tuple[Colouring, Sparse] | None:
        """For the derivative's system, which has the pattern of [[C (I + H) C, C JᵀB], [B J C, B B]]."""
        jacobian, rows, prox, hessian = self._pieces
        if hessian is None:
            return None
        times = Patterns(0, self._budget).product
        late = slice(prox.shape[0], None)
        try:
            primal = times(prox, times(_symmetric(hessian), prox))
            links = times(rows, times(jacobian, prox))
            pattern = _symmetric(sp.block_array([[primal, None], [links, times(rows, rows)]]))
            colouring = Colouring(pattern, is_symmetric=True)
            products = colouring.count * self.algebra.width
            return colouring, Sparse(
                cheap_schedule(pattern.shape[0], colouring.pairs, pattern, products, late)
            )
        except NoPattern:
            return None

    def __str__(self) -> str:
        return f"from {self.algebra.colouring.count} products, {self.algebra.schedule}"


def _pieces(form: StandardForm, budget: int) -> _Pieces:
    shapes = (form.layout.size,), (form.row_count,), ()
    x, rows, step = (jax.ShapeDtypeStruct(shape, form.layout.dtype) for shape in shapes)
    return _Pieces(
        named_pattern("Jacobian", jacobian_product(form), budget),
        _symmetric(named_pattern("rows' prox", Product(form.dual, rows, rows, rows), budget)),
        _symmetric(named_pattern("prox", Product(form.prox, x, step), budget)),
        _sparse_hessian(form, budget),
    )


def _symmetric(pattern: Any) -> Any:
    return sp.csr_array(pattern + pattern.T + sp.eye_array(pattern.shape[0], dtype=bool), dtype=bool)


def _condensed(links: Any, inner: Any, budget: int) -> tuple[Any, np.ndarray]:
    """The pattern of linksᵀ inner links without the few rows that would fill it, and those rows."""
    lengths = np.diff(links.indptr).astype(float)
    is_dense = lengths**2 > links.nnz + links.shape[1]
    if np.sum(is_dense) > limits.FEW_LINES:
        raise NoPattern("the Jacobian is dense")
    lengths[is_dense] = 0
    if lengths @ (inner @ lengths) > budget:
        raise NoPattern("their matrix is dense")
    links = sp.csr_array(links.multiply(~is_dense[:, None]))
    links.eliminate_zeros()
    return links.T @ (inner @ links), is_dense


def _sparse_hessian(form: StandardForm, budget: int) -> Any:
    if form.lacks_curvature:
        return None
    try:
        pattern = hessian_product(form).pattern(budget)
    except NoPattern:
        return None
    return None if pattern.nnz > limits.SPARSE_SHARE * form.layout.size**2 else pattern
