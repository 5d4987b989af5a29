"""What the interior method knows of a problem before it runs, and so how its KKT matrix is held."""

from ...form.standard import StandardForm
from ...runtime.indices import pinning_on_success
from ...trace.sparsity import NoPattern
from ..lifting import NoBarrier
from .base import Structure
from .dense import DenseStructure
from .sparse import SparseStructure

__all__ = ["SparseStructure", "Structure", "find_structure"]


def find_structure(form: StandardForm, is_last_resort: bool) -> Structure:
    """A sparse structure, or else a dense one. It raises `NoPattern` if no factorisation is worth making.

    Unless it `is_last_resort`, a factorisation must be cheap enough to beat gradient steps.
    """
    if form.hinges is not None or form.rows_have_kinks:
        raise NoBarrier(
            "LqHinge has no barrier" if form.hinges else "a constraint subtracts a term with kinks"
        )
    try:
        if form.lacks_curvature:
            raise NoPattern(form.lacks_curvature)
        if form.is_small:
            raise NoPattern("the problem is small")
        with pinning_on_success():
            return SparseStructure(form, is_last_resort)
    except NoPattern as error:
        if not is_last_resort:
            raise
        with pinning_on_success():
            return DenseStructure(form, error)
