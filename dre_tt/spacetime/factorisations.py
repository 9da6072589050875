"""The sparse factorisations that all Newton steps on one mesh share."""

from functools import cached_property

import numpy as np

from ..base.arrays import Array
from ..sparse.shifted import MASS, ShiftedSystems
from ..standard_form.form import StandardForm


class Factorisations:
    """A context that may be entered several times over. The outermost exit frees the factorisations."""

    def __init__(self, form: StandardForm) -> None:
        self.form, self._depth = form, 0
        self.shifted: ShiftedSystems  # solves with (σE − A)ᵀ, within the context

    def __enter__(self) -> "Factorisations":
        if not self._depth:
            self.shifted = self.form.pencil.shifted(self.form.solver, transposed=True)
        self._depth += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self.shifted.__exit__()

    @property
    def observed(self) -> Array:
        """E⁻ᵀ times all that the cost observes. The space factor of P always spans these columns."""
        return self._mass_solves[0]

    @property
    def terminal_factor(self) -> Array:
        """Z = E⁻ᵀCfᵀ, with P(t_final) = ZZᵀ."""
        return self._mass_solves[1]

    @cached_property
    def _mass_solves(self) -> list[Array]:
        """`observed` and `terminal_factor`, from one factorisation of E that is freed at once."""
        with self:
            solved = self.shifted.solve(MASS, np.hstack([self.form.observed, self.form.Cf.T]))
            self.shifted.release(MASS)
        return np.hsplit(solved, [self.form.observed.shape[1]])
