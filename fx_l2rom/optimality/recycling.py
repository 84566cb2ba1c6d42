"""Starting values from the earlier solutions of a sweep over parameters."""

from __future__ import annotations

import numpy as np

from fx_l2rom.distributed.algebra import AffineMatrix, Array, apply, weights
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.elimination import Eliminated

_MAX_VECTORS = 32


class Recycler:
    """The Galerkin solution in the span of the earlier states and adjoints."""

    def __init__(self, system: Eliminated) -> None:
        self._system, self._basis = system, Basis(system.mass)
        # The projected terms of K, then M and G
        self._terms = np.empty((len(system.stiffness.terms) + 2, 0, 0))
        self._schur_thetas = (
            system.schur if isinstance(system.schur, AffineMatrix) else system.schur.coupling
        ).thetas
        self._schur_weights = np.empty(0)

    def guess(self, point: Array, coefficients: Array, right: Array) -> Array:
        """Solve the balanced system, whose L has these `coefficients`, for `right` (2, n)."""
        vectors = self._basis.vectors
        if not len(self._basis):
            return np.zeros_like(right)
        self._project_schur(point)
        operator, (mass, schur) = np.tensordot(coefficients, self._terms[:-2], 1), self._terms[-2:]
        matrix = np.block([[mass, operator.T], [operator, -schur / self._system.schur_scale**2]])
        try:
            reduced = np.linalg.solve(matrix, total(self._system.comm, right @ vectors).ravel())
        except np.linalg.LinAlgError:
            return np.zeros_like(right)
        return reduced.reshape(2, -1) @ vectors.T

    def learn(self, point: Array, solution: Array) -> None:
        """Take in a `solution` (2, n), while there is room."""
        system, known = self._system, len(self._basis)
        if known >= _MAX_VECTORS:
            return
        self._project_schur(point)
        self._basis.extend(solution.T, floor=1e-13)
        vectors, added = self._basis.vectors, len(self._basis) - known
        new, self._terms = vectors[:, known:], np.pad(self._terms, ((0, 0), (0, added), (0, added)))
        for term, matrix in zip(
            self._terms[:-1], (*system.stiffness.terms, system.observed_mass), strict=True
        ):
            term[:, known:] = total(system.comm, vectors.T @ apply(matrix, new))
            term[known:] = total(system.comm, apply(matrix, new, transpose=True).T @ vectors)
        product = total(system.comm, vectors.T @ system.schur.at(point)(new))
        self._terms[-1, :, known:], self._terms[-1, known:] = product, product.T

    def _project_schur(self, point: Array) -> None:
        """Project G afresh if it depends on the parameters, which it seldom does."""
        current = weights(self._schur_thetas, point[None])
        if not np.array_equal(current, self._schur_weights):
            vectors, self._schur_weights = self._basis.vectors, current
            self._terms[-1] = total(
                self._system.comm, vectors.T @ self._system.schur.at(point)(vectors)
            )


def sweep_order(points: Array, spanning: int) -> Index:
    """Order `points` so that the first few span them all and each later one is near the last.

    The first give the recycler its vectors; the others can then share factors.
    """
    order = np.lexsort(points.T[::-1])
    first = np.unique(np.linspace(0, len(order) - 1, min(spanning, len(order))).astype(int))
    return np.concatenate([order[first], np.delete(order, first)])
