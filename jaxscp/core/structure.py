"""What is known of the KKT matrix before a solve: its pattern, the products that give it, and its algebra."""

import contextlib
import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..form import StandardForm
from ..kkt.lifting import EQUAL, Lifting
from ..kkt.structure.base import hessian_product, jacobian_product
from ..kkt.structure.dense import may_be_dense
from ..kkt.structure.sparse import cheap_schedule, sparse_patterns
from ..linear.sparse import flat
from ..linear.sparse.colouring import Colouring
from ..linear.sparse.ordering import Fronts, TooLarge, eliminate
from ..linear.sparse.schedule import Schedule
from ..numerics import limits
from ..numerics.trees import Keyed
from ..runtime.devices import is_accelerator
from ..runtime.indices import pinning_on_success
from ..trace.sparsity import NoPattern
from .algebra import Algebra, Dense, Multifrontal

# Outside `jit`, every small problem is padded to these lengths, so that all share one compiled pass.
_SMALL = flat.Room(size=256, entries=2**13, fill=2**13, updates=2**18, slabs=320)


class Seeds(NamedTuple):
    """The products with the KKT matrix that give all its entries (Curtis, Powell and Reid, 1974)."""

    products: int
    colours: (
        np.ndarray
    )  # the product that each variable is part of, or −1; and that of each dense row, if any
    diagonal: np.ndarray  # the place of each entry among the products, or one past the last
    entries: np.ndarray


class _Pattern(Keyed):
    """The entries above the diagonal alone, so that an edit which fills the diagonal orders nothing."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, primal_size: int, equalities: int):
        self.rows, self.columns = rows, columns
        self.size, self.primal_size = size, primal_size
        # An equality's pivot is tiny until one of its variables has been eliminated.
        self.late = slice(primal_size, primal_size + equalities)
        self._key = rows.tobytes(), columns.tobytes(), size, primal_size, equalities


@functools.lru_cache(maxsize=8)
def _ordered(pattern: _Pattern, may_be_flat: bool) -> Fronts | Schedule:
    """The fronts for flat loops or, if their tables would be too long, the schedule of dense blocks."""
    size, rows, columns = pattern.size, pattern.rows, pattern.columns
    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    is_late = np.isin(np.arange(size), np.arange(size)[pattern.late])
    found = []
    # Pairs make smaller pivots, so they must halve the work, and are tried only where that is much.
    for pairs, weight in ((False, 1), (True, 2))[: may_be_flat * (1 + is_late.any())]:
        with contextlib.suppress(TooLarge):
            fronts = eliminate(graph, limits.FLAT_TABLE, is_late, dissects=False, pairs=pairs)
            fill, updates = flat.work(fronts)
            if updates <= min(max(limits.FLAT_UPDATES, limits.FLAT_UPDATES_EACH * fill), limits.FLAT_TABLE):
                found.append((weight * updates, pairs, fronts))
            if updates <= _SMALL.updates // 2:
                break
    if found:
        return min(found)[-1]
    return Schedule.of(size, rows, columns, limits.LARGEST_FACTORS, pattern.late)


class Structure:
    """It raises `NoPattern` if the matrix cannot be factored.

    Unless it `is_last_resort`, the factors must also be cheap enough to beat gradient steps.
    """

    def __init__(
        self, form: StandardForm, lifting: Lifting, groups: dict[int, np.ndarray], is_last_resort: bool
    ):
        self.groups = groups
        self.primal_size = lifting.size
        self.size = lifting.size + lifting.row_count
        self.equalities = lifting.counts[EQUAL]
        # The variables that an equality of their own fixes, as far as that is known.
        self.is_pinned = np.zeros(lifting.size, bool)
        self.omits_kinks = False
        self.seeds: Seeds | None = None
        self._cause = "the problem is small" if form.is_small else ""
        jacobian, hessian = jacobian_product(form), hessian_product(form)
        self.is_affine = jacobian.is_constant
        self.is_quadratic = self.is_affine and hessian.is_constant and not form.has_kinks
        self.is_linear = self.is_quadratic and hessian.is_zero
        self.has_walls = bool(form.domain_row_count and form.blocks[-2].size and not self.is_quadratic)
        size = form.layout.size
        if form.is_small and is_accelerator():
            # There one wide Cholesky factorisation beats the flat loops' many narrow steps.
            return
        if form.is_small:
            whole = np.ones((form.row_count, size), bool), np.full((size, size), not hessian.is_zero)
            self._analyse(lifting, *map(sp.csr_array, whole))
            return
        try:
            with pinning_on_success():
                self._find_pattern(form, lifting, jacobian, hessian, is_last_resort)
        except NoPattern as error:
            # Any Hessian but a constant one is formed again in each pass.
            is_affordable = may_be_dense(form, lifting) and (self.is_quadratic or form.algebra.is_direct)
            if not (is_last_resort and is_affordable):
                raise
            self.seeds = None
            self.omits_kinks = False
            self._cause = str(error)

    def _find_pattern(
        self, form: StandardForm, lifting: Lifting, of_rows: Any, of_cost: Any, is_last_resort: bool
    ) -> None:
        jacobian, hessian, modelled, _ = sparse_patterns(form, lifting, of_rows, of_cost, is_last_resort)
        self.omits_kinks = modelled is not of_cost
        try:
            self._analyse(lifting, jacobian, hessian, None if is_last_resort else form.user.width)
        except TooLarge as error:
            raise NoPattern(str(error)) from None

    def _analyse(self, lifting: Lifting, jacobian: Any, hessian: Any, width: int | None = None) -> None:
        """From the patterns of F's Jacobian and of the Hessian. With a `width`, factors must be cheap."""
        size, count = lifting.size, jacobian.shape[0]
        jacobian, hessian = (sp.csr_array(each, dtype=bool, copy=True) for each in (jacobian, hessian))
        jacobian.resize(count, size)
        hessian.resize(size, size)
        links = sp.csr_array(
            (np.ones(len(lifting.rows), bool), (lifting.rows, lifting.sources)),
            (lifting.row_count, count + size),
        )
        lifted = links @ sp.vstack([jacobian, sp.eye_array(size, dtype=bool)], format="csr")
        alone = lifted[np.flatnonzero(np.diff(lifted.indptr)[: self.equalities] == 1)]
        self.is_pinned[alone.indices] = size > 1

        # One product with the whole symmetric matrix gives a sum of its columns, or of its dense rows.
        colouring = Colouring(sp.vstack([hessian, lifted], format="csr"))
        rows, columns = colouring.rows, colouring.columns
        forward = colouring.by_columns.max(initial=-1) + 1
        is_dense = colouring.by_rows >= 0
        colours = np.stack(
            [
                np.pad(colouring.by_columns, (0, self.size - size), constant_values=-1),
                np.where(is_dense, colouring.by_rows + forward, -1),
            ]
        )
        places = np.where(
            is_dense[rows], colours[1, rows] * self.size + columns, colours[0, columns] * self.size + rows
        )
        diagonal = np.full(self.size, colouring.count * self.size)
        diagonal[rows[rows == columns]] = places[rows == columns]
        is_below = rows > columns
        colours = colours if is_dense.any() else colours[:1, :size]
        self.seeds = Seeds(
            colouring.count, *(each.astype(np.int32) for each in (colours, diagonal, places[is_below]))
        )
        self.hessian_count = int(np.sum(rows[is_below] < size))
        pairs = columns[is_below].astype(np.int32), rows[is_below].astype(np.int32)
        self._pattern = _Pattern(*pairs, self.size, size, self.equalities)
        if width is not None:
            cheap_schedule(self.size, pairs, hessian, colouring.count * width, self._pattern.late)
        self._order = _ordered(self._pattern, not is_accelerator())

    @property
    def is_flat(self) -> bool:
        return self.seeds is not None and isinstance(self._order, Fronts)

    def room(self, is_padded: bool) -> flat.Room:
        """The lengths of the arrays. If they are padded, other problems can share the compiled pass."""
        entries = 0 if self.seeds is None else len(self.seeds.entries)
        if self.seeds is None or isinstance(self._order, Schedule):
            return flat.Room(self.size, entries, 0, 0)
        lengths = self.size, *(max(each, 1) for each in (entries, *flat.work(self._order)))
        if not is_padded:
            return flat.Room(*lengths)
        if all(map(np.less_equal, lengths, _SMALL)):
            return _SMALL
        # Four lengths in each octave waste at most a fifth.
        steps = [1 << max(each.bit_length() - 3, 0) for each in lengths]
        return flat.Room(*(-(-each // step) * step for each, step in zip(lengths, steps, strict=True)))

    def algebra(self, room: flat.Room) -> Algebra:
        if self.seeds is None:
            return Dense(self.equalities)
        if isinstance(self._order, Schedule):
            return Multifrontal(self._order, self.primal_size)
        return flat.tables(self._order, self._pattern.rows, self._pattern.columns, self.primal_size, room)

    @property
    def name(self) -> str:
        return "dense" if self._cause else "sparse"

    def __str__(self) -> str:
        head = f"KKT matrix of order {self.size}"
        if self.seeds is None or self._cause:
            condensed = f", and condensed to order {self.primal_size}" * (self.seeds is None)
            return f"{head}: dense{condensed}.\nNo sparse structure is used: {self._cause}."
        constant = [", constant" * flag for flag in (self.is_affine, self.is_quadratic)]
        omitted = ", without the subtracted terms" * self.omits_kinks
        factors: Any = self._order
        if isinstance(factors, Fronts):
            factors = "factored into {:,} entries by {:,} updates".format(*flat.work(factors))
        return (
            f"Jacobian: {len(self.seeds.entries) - self.hessian_count} entries{constant[0]}\n"
            f"Hessian: {self.hessian_count} entries above its diagonal{constant[1]}{omitted}\n"
            f"{head}: from {self.seeds.products} products, and {factors}"
        )
