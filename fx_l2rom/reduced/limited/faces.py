"""The reduced problem on a face of the box, at many μ at once.

With S = [M Kᵀ; K 0] and y = (u, λ) in the reduced basis, it is

    R F − P y = load  where F is free,     F = held  elsewhere,     S y − PᵀF = right.

Eliminating F leaves a system of y's size. That needs a definite R, and loses digits if β is tiny
and the entries are too few to give PᵀR⁻¹P full rank. Few entries are therefore kept in the system.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import Array
from fx_l2rom.reduced.limited.entries import Numbers

Marks = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Faces:
    """The arrays have a row for each point, or one for all."""

    saddle: Array  # S, (k, 2n, 2n)
    pull: Array  # P, (k, entries, the last columns of y)
    penalty: Array  # R, (k, entries, width)
    neighbours: Numbers
    keeps_entries: bool

    def __getitem__(self, rows: NDArray[np.intp]) -> Faces:
        saddle, pull, penalty = (
            part if len(part) == 1 else part[rows]
            for part in (self.saddle, self.pull, self.penalty)
        )
        return Faces(saddle, pull, penalty, self.neighbours, self.keeps_entries)

    def product(self, control: Array, response: Array) -> tuple[Array, Array]:
        """Return R F − P y and S y − PᵀF."""
        right = _times(self.saddle, response)
        right[:, self._pulled] -= _times(self.pull.mT, control)
        return self.penalised(control) - _times(self.pull, response[:, self._pulled]), right

    def penalised(self, control: Array) -> Array:
        """Return R F."""
        if self.penalty.shape[2] == 1:
            return self.penalty[..., 0] * control
        return np.vecdot(self.penalty, control[:, self.neighbours])

    def matrices(self, is_free: Marks) -> Array:
        """Return the matrices that `solve` factors."""
        return self._bordered(is_free) if self.keeps_entries else self._eliminated(is_free)[0]

    def solve(
        self, is_free: Marks, held: Array, load: Array, right: Array, scales: Array
    ) -> tuple[Array, Array]:
        """Return F and y, or NaN where the system is singular. `scales` equilibrate its rows."""
        load, right = (load - self.penalised(held)) * is_free, right.copy()
        if self.keeps_entries:
            right[:, self._pulled] += _times(self.pull.mT, held)
            both = _solved(self._bordered(is_free), np.hstack([load, right]), scales)
            free, response = np.split(both, [is_free.shape[1]], axis=1)
            return np.where(is_free, free, held), response
        matrices, answer = self._eliminated(is_free)
        control = held + answer(load)
        right[:, self._pulled] += _times(self.pull.mT, control)
        response = _solved(matrices, right, scales)
        return control + answer(_times(self.pull, response[:, self._pulled])), response

    @property
    def _pulled(self) -> slice:
        return slice(self.saddle.shape[2] - self.pull.shape[2], None)

    def _eliminated(self, is_free: Marks) -> tuple[Array, Callable[[Array], Array]]:
        """Return S − PᵀR⁻¹P and the action of R⁻¹, with the inverse of R's free part."""
        matrices = np.array(np.broadcast_to(self.saddle, (len(is_free), *self.saddle.shape[1:])))
        schur = matrices[:, self._pulled, self._pulled]
        if self.penalty.shape[2] > 1:
            inverse = self._inverse(is_free)
            schur -= self.pull.mT @ inverse(self.pull)
            return matrices, lambda load: inverse(load[..., None])[..., 0]
        reciprocals, is_used = is_free / self.penalty[..., 0], is_free.any(axis=0)
        root = np.sqrt(reciprocals[:, is_used, None]) * self.pull[:, is_used]
        schur -= root.mT @ root
        return matrices, lambda load: reciprocals * load

    def _free_penalty(self, is_free: Marks) -> Array:
        """Return R with the rows and columns of the held entries cut down to their diagonal."""
        values = self.penalty * (is_free[..., None] & is_free[:, self.neighbours])
        own = self.penalty[..., 0]
        values[..., 0] = np.where(is_free | (own > 0), own, 1.0)
        return values

    def _inverse(self, is_free: Marks) -> Callable[[Array], Array]:
        """Factor the matrices of all points as one that is block diagonal."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        (count, entries), width = is_free.shape, self.neighbours.shape[1]
        places = self.neighbours + entries * np.arange(count)[:, None, None]
        starts = width * np.arange(count * entries + 1)
        matrix = sparse.csc_array((self._free_penalty(is_free).ravel(), places.ravel(), starts))
        matrix.eliminate_zeros()
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})

        def inverse(columns: Array) -> Array:
            own = is_free[..., None] * columns
            return factor.solve(own.reshape(count * entries, own.shape[2])).reshape(own.shape)

        return inverse

    def _bordered(self, is_free: Marks) -> Array:
        (count, entries), size = is_free.shape, is_free.shape[1] + self.saddle.shape[2]
        matrices, own = np.zeros((count, size, size)), slice(size - self.pull.shape[2], None)
        # Rows are padded with zeros at their own entry, so the diagonal is written last.
        places = np.arange(entries)[:, None], self.neighbours
        values = self._free_penalty(is_free)
        matrices[:, places[0], places[1]] = values
        matrices[:, places[0], places[0]] = values[..., :1]
        matrices[:, :entries, own] = -(is_free[..., None] * self.pull)
        matrices[:, own, :entries] = matrices[:, :entries, own].mT
        matrices[:, entries:, entries:] = self.saddle
        return matrices


def _times(matrices: Array, vectors: Array) -> Array:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def _solved(matrices: Array, right: Array, scales: Array) -> Array:
    matrices *= scales[:, None]
    try:
        return np.linalg.solve(matrices, (right * scales)[..., None])[..., 0]
    except np.linalg.LinAlgError:
        is_singular = np.linalg.slogdet(matrices)[0] == 0
        matrices[is_singular] = np.eye(len(scales))
        solutions = np.linalg.solve(matrices, (right * scales)[..., None])[..., 0]
        return np.where(is_singular[:, None], np.nan, solutions)
