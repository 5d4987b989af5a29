"""The numbers that an evaluation of the standard form gives, which are all that some methods see."""

from typing import Any, NamedTuple

from jax import Array

from ..numerics.arrays import all_finite


class Point(NamedTuple):
    """An iterate, with all that first derivatives say about it."""

    x: Array
    y: Array  # the rows' multipliers
    kink_side: Array  # the direction from which subtracted terms are differentiated at a kink
    objective: Array
    smooth: Array  # f
    gradient: Array  # ∇f
    rows: Array  # F
    jacobian: Array | None  # J = ∇F, where it is held explicitly
    jac_t_y: Array  # Jᵀy
    row_norms: Array  # ‖Jᵢ‖
    row_spreads: Array  # ‖Jᵢ ∘ x‖: rounding x moves row i by about eps times this

    @property
    def grad_lag(self) -> Array:
        """The Lagrangian's gradient in x, under IPOPT's name for it."""
        return self.gradient + self.jac_t_y

    @property
    def is_finite(self) -> Array:
        return all_finite(self.objective, self.gradient, self.rows, self.jac_t_y, self.row_norms)


class RowSizes(NamedTuple):
    """The two fields of a `Point` that take the whole Jacobian to compute."""

    row_norms: Array
    row_spreads: Array


class Derivatives(NamedTuple):
    """The entries of F's Jacobian and of the Lagrangian's Hessian, as the form's structure holds them."""

    jacobian: Any = None
    hessian: Any = None

    def filled_from(self, other: "Derivatives") -> "Derivatives":
        """These, with `other`'s in place of any that is None."""
        return Derivatives(*(theirs if own is None else own for own, theirs in zip(self, other, strict=True)))


class EntryUnits(NamedTuple):
    """What each entry of the optimality residual is measured in. Zero means unknown."""

    gradient: Array
    steps: Array  # of the prox
    rows: Array
    penalties: Array  # which weigh a multiplier's error against its row's

    def in_units(self, units: Array | int) -> "EntryUnits":
        return self._replace(gradient=self.gradient * units, steps=self.steps / units / units)
