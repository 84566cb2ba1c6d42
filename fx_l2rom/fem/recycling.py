"""Starting values from the earlier solutions of a sweep over parameters."""

from __future__ import annotations

import numpy as np

from fx_l2rom.fem.algebra import AffineMatrix, Array, apply, weights
from fx_l2rom.fem.basis import Basis
from fx_l2rom.fem.dofs import Index
from fx_l2rom.fem.elimination import Eliminated
from fx_l2rom.fem.parallel import total

_MAX_VECTORS = 32


class Recycler:
    """The Galerkin solution in the span of the earlier states and adjoints."""

    def __init__(self, system: Eliminated) -> None:
        self._system, self._basis = system, Basis(system.mass)
        # The projected terms of K, then M and G
        self._terms = np.empty((len(system.stiffness.terms) + 2, 0, 0))
        self._gain_thetas = (
            system.gain if isinstance(system.gain, AffineMatrix) else system.gain.coupling
        ).thetas
        self._gain_weights = np.empty(0)

    def guess(self, point: Array, coefficients: Array, right: Array) -> Array:
        """Solve the balanced system, whose L has these `coefficients`, for `right` (2, n)."""
        vectors = self._basis.vectors
        if not len(self._basis):
            return np.zeros_like(right)
        self._project_gain(point)
        operator, (mass, gain) = np.tensordot(coefficients, self._terms[:-2], 1), self._terms[-2:]
        matrix = np.block([[mass, operator.T], [operator, -gain / self._system.gain_scale**2]])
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
        self._project_gain(point)
        self._basis.extend(solution.T, floor=1e-13)
        vectors, added = self._basis.vectors, len(self._basis) - known
        new, self._terms = vectors[:, known:], np.pad(self._terms, ((0, 0), (0, added), (0, added)))
        for term, matrix in zip(
            self._terms[:-1], (*system.stiffness.terms, system.observed_mass), strict=True
        ):
            term[:, known:] = total(system.comm, vectors.T @ apply(matrix, new))
            term[known:] = total(system.comm, apply(matrix, new, transpose=True).T @ vectors)
        gained = total(system.comm, vectors.T @ system.gain.at(point)(new))
        self._terms[-1, :, known:], self._terms[-1, known:] = gained, gained.T

    def _project_gain(self, point: Array) -> None:
        """Project G afresh if it depends on the parameters, which it seldom does."""
        current = weights(self._gain_thetas, point[None])
        if not np.array_equal(current, self._gain_weights):
            vectors, self._gain_weights = self._basis.vectors, current
            self._terms[-1] = total(
                self._system.comm, vectors.T @ self._system.gain.at(point)(vectors)
            )


def sweep_order(points: Array, spread: int) -> Index:
    """Order `points` so that the first few span them all and each later one is near the last.

    The first give the recycler its vectors; the others can then share factors.
    """
    order = np.lexsort(points.T[::-1])
    first = np.unique(np.linspace(0, len(order) - 1, min(spread, len(order))).astype(int))
    return np.concatenate([order[first], np.delete(order, first)])
