"""A projected K of many terms, kept apart from A, whose zero blocks would take ten times the room.

An interpolated coefficient has hundreds of terms. It is positive wherever it was checked, but an
interpolant can dip below zero anywhere else. So each K(μ) is tested, and one that is not positive
definite has its negative eigenvalues reflected.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.family import Family
from fx_l2rom.reduced.affine import Affine, Array

_POINTS_AT_ONCE = 16  # which share one pass over the terms
_LEAST = 1e-6  # of the largest eigenvalue, for one that had to be reflected


@dataclass(frozen=True, eq=False)
class Stiffness:
    """K = Σ θ_q terms[q]. A symmetric one has only the upper triangle of each term, row by row."""

    terms: Affine

    def __post_init__(self) -> None:
        size, shape = self.size, self.terms.shape
        if shape not in ((size, size), (size * (size + 1) // 2,)):
            raise ValueError(f"the terms of K, of shape {shape}, are no square and no triangle")
        if not np.isfinite(self.terms.terms).all():
            raise ValueError("the terms of K are not all finite")

    @classmethod
    def of(cls, terms: Affine, *, is_symmetric: bool) -> Stiffness:
        rows, columns = np.triu_indices(terms.shape[0])
        return cls(Affine(terms.thetas, terms.terms[:, rows, columns]) if is_symmetric else terms)

    @property
    def size(self) -> int:
        shape = self.terms.shape
        return math.isqrt(2 * shape[0]) if len(shape) == 1 else math.prod(shape[:1])

    def __call__(self, points: Array) -> Array:
        """Return K at `points` (k, d), shape (k, n, n)."""
        return self._squares(self.terms(points))

    def positive(self, points: Array) -> Array:
        """Do the same, and make each positive definite."""
        matrices = self(points)
        symmetric = matrices if len(self.terms.shape) == 1 else (matrices + matrices.mT) / 2
        try:
            np.linalg.cholesky(symmetric)
        except np.linalg.LinAlgError:
            values, axes = np.linalg.eigh(symmetric)
            least = _LEAST * np.abs(values).max(axis=1, keepdims=True)
            lifts = np.where(values > 0, 0.0, np.maximum(-2 * values, least - values))
            matrices += (axes * lifts[:, None]) @ axes.mT
        return matrices

    def rates(self, points: Array, vectors: Array) -> Iterator[Array]:
        """Give K's part of A′x for each parameter, for the rows x = (F, U, Λ) of `vectors`."""
        state, adjoint = np.hsplit(vectors[:, vectors.shape[1] - 2 * self.size :, None], 2)
        for index in range(points.shape[1]):
            if index not in self._derivatives:
                self._derivatives[index] = Family([t.derivative(index) for t in self.terms.thetas])
            matrices = self._squares(self.terms.combine(self._derivatives[index](points).T))
            images = np.hstack([matrices.mT @ adjoint, matrices @ state])[..., 0]
            yield np.pad(images, ((0, 0), (vectors.shape[1] - images.shape[1], 0)))

    def within(self, a: Affine) -> Affine:
        """Return A with these terms in their two places."""
        order, size = a.shape[0], self.size
        padding = (order - size, 0), (order - 2 * size, size)
        lower = (np.pad(term, padding) for term in self._squares(self.terms.terms))
        return a.plus((t, k + k.T) for t, k in zip(self.terms.thetas, lower, strict=True))

    def _squares(self, values: Array) -> Array:
        return values if values.ndim == 3 else values.take(self._places, axis=1)

    @cached_property
    def _derivatives(self) -> dict[int, Family]:
        return {}

    @cached_property
    def _places(self) -> NDArray[np.intp]:
        places, (rows, columns) = np.empty((self.size,) * 2, np.intp), np.triu_indices(self.size)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return places


class ReducedHessianSolver:
    """Solves with A = `a` + K. With S = K⁻¹B, the control's Hessian is R + CᵀS + SᵀC + SᵀM S."""

    def __init__(self, a: Affine, stiffness: Stiffness) -> None:
        first = a.shape[0] - 2 * stiffness.size
        self._stiffness, self._cuts = stiffness, [first, first + stiffness.size]
        f, u, adjoint = slice(first), slice(*self._cuts), slice(self._cuts[1], None)
        self._blocks = [
            Affine.of([(t, term[i, j]) for t, term in a.items() if term[i, j].any()], shape)
            for i, j in ((f, f), (u, f), (u, u), (adjoint, f))
            for shape in [np.empty(a.shape)[i, j].shape]
        ]

    def __call__(self, points: Array, right: Array) -> Array:
        """Return X (k, n, r) for `points` (k, d) and right-hand sides (k, n, r)."""
        solution = np.empty(right.shape)
        for start in range(0, len(points) if right.size else 0, _POINTS_AT_ONCE):
            chunk = slice(start, start + _POINTS_AT_ONCE)
            try:
                solution[chunk] = self._solve(points[chunk], right[chunk])
            except np.linalg.LinAlgError:
                raise RuntimeError(
                    f"the reduced matrix A(μ) is singular at or after μ = {points[start].tolist()}"
                ) from None
        return solution

    def _solve(self, points: Array, right: Array) -> Array:
        penalty, cross, observation, negated = (b.unless_constant(points) for b in self._blocks)
        (preference, target, load), k = (
            np.split(right, self._cuts, axis=1),
            self._stiffness.positive(points),
        )
        coupling = np.broadcast_to(-negated, (len(points), *negated.shape[1:]))
        both = np.linalg.solve(k, np.concatenate([coupling, load], axis=2))
        responses, free = np.split(both, self._cuts[:1], axis=2)
        seen = observation @ responses + cross
        hessian = penalty + responses.mT @ seen
        if self._blocks[1].thetas:
            hessian += cross.mT @ responses
        slope = preference + responses.mT @ target - seen.mT @ free
        control = np.linalg.solve(hessian, slope)
        state = free + responses @ control
        adjoint = np.linalg.solve(k.mT, target - observation @ state - cross @ control)
        return np.concatenate([control, state, adjoint], axis=1)
