"""Starting values from the earlier solutions of a sweep over parameters."""

from __future__ import annotations

import numpy as np

from fx_l2rom.distributed.algebra import Action, Array, apply
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.schur import SchurComplement
from fx_l2rom.optimality.system import OptimalitySystem

_MAX_VECTORS = 32
_FLOOR = 1e-13  # of a solution's norm: below the solver's accuracy


class Recycler:
    """The Galerkin solution in the span of the earlier states and adjoints."""

    def __init__(self, system: OptimalitySystem) -> None:
        rows = system.stiffness.layout.getLocalSize()[0]
        self._system, self._basis = system, Basis(Action(system.comm, rows, lambda values: values))
        self._matrices = (*system.stiffness.terms, *system.observation.terms)
        self._terms = np.empty((len(self._matrices), 0, 0))
        self._schur, self._signature = np.empty((0, 0)), np.empty(0)

    def guess(self, schur: SchurComplement, point: Array, balance: float, right: Array) -> Array:
        """Solve PRESB's balanced system for `right`."""
        system, vectors, count = self._system, self._basis.vectors, len(self._system.stiffness)
        if not len(self._basis):
            return np.zeros_like(right)
        operator = balance * np.tensordot(system.stiffness.weights(point), self._terms[:count], 1)
        mass = np.tensordot(system.observation.weights(point), self._terms[count:], 1)
        last = -(balance**2) * self._projected_schur(schur, point)
        try:
            reduced = np.linalg.solve(
                np.block([[mass, operator.T], [operator, last]]),
                total(system.comm, right.reshape(2, -1) @ vectors).ravel(),
            )
        except np.linalg.LinAlgError:
            return np.zeros_like(right)
        return (reduced.reshape(2, -1) @ vectors.T).ravel()

    def learn(self, schur: SchurComplement, point: Array, columns: Array) -> None:
        """Take in new `columns`, while there is room."""
        comm, known = self._system.comm, len(self._basis)
        if known >= _MAX_VECTORS:
            return
        self._basis.extend(columns, _FLOOR)
        vectors, added = self._basis.vectors, len(self._basis) - known
        new, self._terms = vectors[:, known:], np.pad(self._terms, ((0, 0), (0, added), (0, added)))
        for term, matrix in zip(self._terms, self._matrices, strict=True):
            term[:, known:] = total(comm, vectors.T @ apply(matrix, new))
            term[known:] = total(comm, apply(matrix, new, transpose=True).T @ vectors)

    def _projected_schur(self, schur: SchurComplement, point: Array) -> Array:
        """Project G on the new vectors, or on all if its shape has changed, which is seldom."""
        (size, signature), vectors = schur.shape_at(point), self._basis.vectors
        known = len(self._schur) if np.array_equal(signature, self._signature) else 0
        if known < len(self._basis):
            images = schur.at(point)(vectors[:, known:]) / size
            new = total(self._system.comm, vectors.T @ images)
            self._schur = np.pad(self._schur[:known, :known], (0, len(self._basis) - known))
            self._schur[:, known:], self._schur[known:], self._signature = new, new.T, signature
        return size * self._schur


def sweep_order(points: Array, spanning: int) -> Index:
    """Order `points` so that the first few span them all and each later one is near the last.

    The first give the recycler its vectors; the others can then share factors.
    """
    order = np.lexsort([np.arange(len(points)), *points.T[::-1]])
    first = np.unique(np.linspace(0, len(order) - 1, min(spanning, len(order))).astype(int))
    return np.concatenate([order[first], np.delete(order, first)])
