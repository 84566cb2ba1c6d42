"""A problem with factors that do not separate, assembled anew at each μ.

Such a factor stays in its form, with constants for the parameters, and counts as a term whose θ
is 1. The operators that come of it are exact at the one μ that the constants hold.
"""

from __future__ import annotations

import gc
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import AffineMatrix, Array, apply, is_symmetric
from fx_l2rom.distributed.garbage import free_garbage
from fx_l2rom.optimality import terms
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.terms import Vectors
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine

_DROPPED_UNKNOWNS = 400_000  # whose matrices and factors may wait to be freed: some 500 MB
_MOST_DROPPED = 64  # sets of them on several ranks, where each holds a few communicators


class Reassembly:
    """Gives the operators at a μ, by `assemble`, and keeps the last. A call is collective."""

    def __init__(self, central: Operators, assemble: Callable[[], Operators]) -> None:
        self._central, self._assemble = central, assemble
        self._point, self._last, self._dropped = central.centre, central, 0

    def __call__(self, point: Array) -> Operators:
        central = self._central
        central.splitter.move_to(point)
        if np.array_equal(point, self._point):
            return self._last
        self._dropped += 1
        is_serial = central.comm.size == 1
        if self._dropped * central.system.size >= _DROPPED_UNKNOWNS or (
            not is_serial and self._dropped >= _MOST_DROPPED
        ):
            self._dropped = 0
            gc.collect() if is_serial else free_garbage(central.comm)
        try:
            found = self._assemble()
        except ValueError as error:
            raise ValueError(f"at μ = {point.tolist()}, {error}") from None
        if central.comm.allreduce(int((found.controls.free != central.controls.free).any())):
            raise ValueError(
                f"the control acts on other entries at μ = {point.tolist()} than at the "
                "medians; penalise it wherever it may act"
            )
        self._point, self._last = point.copy(), found
        return found


@dataclass(frozen=True, eq=False)
class NewStiffness:
    """Assembles what changes if only the state form has such factors: one term of K, and d."""

    central: Operators
    form: fem.Form
    lift: Vectors  # g
    load: Vectors  # d, without this term's part

    def __call__(self) -> Operators:
        system, states = self.central.system, self.central.states
        (whole, packed), old = self._workspace, system.stiffness
        whole.zeroEntries()
        terms.finished("state", assemble_matrix(whole, self.form, coeffs=packed))
        pairs = [*self.load, *((theta, -apply(whole, g)) for theta, g in self.lift)]
        load = Affine.of([(t, term[states.free]) for t, term in pairs], system.right[2].shape)
        own, term = (
            whole.createSubMatrix(states.index_set, states.index_set),
            old.layout.duplicate(),
        )
        term.axpy(1.0, own, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        own.destroy()
        matrices = tuple(term if theta == ONE else kept for theta, kept in old.items())
        is_same = system.structure.is_symmetric and is_symmetric(term)
        system = replace(
            system,
            stiffness=AffineMatrix(old.thetas, matrices, old.layout),
            right=(*system.right[:2], load),
            structure=replace(system.structure, is_symmetric=is_same),
        )
        return replace(self.central, system=system)

    @cached_property
    def _workspace(self) -> tuple[PETSc.Mat, Any]:
        """The matrix, and the Functions' values by cells, which no μ changes."""
        return create_matrix(self.form), fem.pack_coefficients(self.form)
