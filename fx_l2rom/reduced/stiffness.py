"""A projected K of many terms, kept apart from A, whose zero blocks would take ten times the room.

An interpolated coefficient has hundreds of terms. It is positive wherever it was checked, but an
interpolant can dip below zero anywhere else. So each K(μ) is tested, and one that is not positive
definite has its negative eigenvalues reflected.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.parameters.family import Family
from fx_l2rom.reduced.affine import Affine, Array
from fx_l2rom.reduced.cholesky import Cholesky

_POINTS_AT_ONCE = 16  # which share one pass over the terms
_LEAST = 1e-6  # of the largest eigenvalue, for one that had to be reflected


Solve = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Stiffness:
    """K = Σ θ_q terms[q]. A symmetric one has only the upper triangle of each term, row by row.

    With `modes`, which are laid out in that way, the terms are coordinates in those.
    """

    terms: Affine
    modes: Array | None = None

    def __post_init__(self) -> None:
        size, shape, modes = self.size, self._shape, self.modes
        if shape not in ((size, size), (size * (size + 1) // 2,)):
            raise ValueError(f"the terms of K, of shape {shape}, are no square and no triangle")
        if modes is not None and modes.shape[:1] != self.terms.shape:
            raise ValueError(f"the terms of K have no coordinate for each of {len(modes)} modes")
        if not (
            np.isfinite(self.terms.terms).all() and (modes is None or np.isfinite(modes).all())
        ):
            raise ValueError("the terms of K are not all finite")

    @classmethod
    def of(cls, terms: Affine, *, is_symmetric: bool) -> Stiffness:
        rows, columns = np.triu_indices(terms.shape[0])
        return cls(Affine(terms.thetas, terms.terms[:, rows, columns]) if is_symmetric else terms)

    @property
    def size(self) -> int:
        shape = self._shape
        return math.isqrt(2 * shape[0]) if len(shape) == 1 else math.prod(shape[:1])

    def __call__(self, points: Array) -> Array:
        """Return K at `points` (k, d), shape (k, n, n)."""
        return self.squares(self.terms(points))

    def positive(self, points: Array) -> Array:
        """Do the same, and make each positive definite."""
        matrices = self(points)
        symmetric = matrices if len(self._shape) == 1 else (matrices + matrices.mT) / 2
        try:
            np.linalg.cholesky(symmetric)
        except np.linalg.LinAlgError:
            values, axes = np.linalg.eigh(symmetric)
            least = _LEAST * np.abs(values).max(axis=1, keepdims=True)
            lifts = np.where(values > 0, 0.0, np.maximum(-2 * values, least - values))
            matrices += (axes * lifts[:, None]) @ axes.mT
        return matrices

    def inverses(self, points: Array) -> tuple[Solve, Solve]:
        """Return the solvers for those `positive` matrices and for their transposes."""
        if len(self._shape) > 1:
            matrices = self.positive(points)
            return partial(np.linalg.solve, matrices), partial(np.linalg.solve, matrices.mT)
        try:
            solve = Cholesky(self(points))
        except np.linalg.LinAlgError:
            solve = Cholesky(self.positive(points))
        return solve, solve

    def rates(self, points: Array, vectors: Array) -> Iterator[Array]:
        """Give K's part of A′x for each parameter, for the rows x = (F, U, Λ) of `vectors`."""
        state, adjoint = np.hsplit(vectors[:, vectors.shape[1] - 2 * self.size :, None], 2)
        for index in range(points.shape[1]):
            if index not in self._derivatives:
                self._derivatives[index] = Family([t.derivative(index) for t in self.terms.thetas])
            matrices = self.squares(self.terms.combine(self._derivatives[index](points).T))
            images = np.hstack([matrices.mT @ adjoint, matrices @ state])[..., 0]
            yield np.pad(images, ((0, 0), (vectors.shape[1] - images.shape[1], 0)))

    def within(self, a: Affine) -> Affine:
        """Return A with these terms in their two places."""
        order, size = a.shape[0], self.size
        padding = (order - size, 0), (order - 2 * size, size)
        lower = (np.pad(term, padding) for term in self.squares(self.terms.terms))
        return a.plus((t, k + k.T) for t, k in zip(self.terms.thetas, lower, strict=True))

    def squares(self, values: Array) -> Array:
        """Return the matrices (k, n, n) that k terms, or sums of terms, stand for."""
        if self.modes is not None:
            flat = self.modes.reshape(len(self.modes), math.prod(self._shape))
            values = np.dot(values, flat).reshape(len(values), *self._shape)
        return values if values.ndim == 3 else values.take(self._places, axis=1)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.terms.shape if self.modes is None else self.modes.shape[1:]

    @cached_property
    def _derivatives(self) -> dict[int, Family]:
        return {}

    @cached_property
    def _places(self) -> NDArray[np.intp]:
        places, (rows, columns) = np.empty((self.size,) * 2, np.intp), np.triu_indices(self.size)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return places


class ReducedHessianSolver:
    """Solves with A = `a` + K. With S = K⁻¹B, the control's Hessian is R + CᵀS + SᵀC + SᵀM S.

    Unless it `has_adjoint`, a solution has zeros in its place.
    """

    def __init__(self, a: Affine, stiffness: Stiffness, *, has_adjoint: bool = True) -> None:
        first = a.shape[0] - 2 * stiffness.size
        self._stiffness, self._cuts = stiffness, [first, first + stiffness.size]
        self._has_adjoint = has_adjoint
        f, u, adjoint = slice(first), slice(*self._cuts), slice(self._cuts[1], None)
        self._blocks = [
            Affine.of([(t, sign * term[i, j]) for t, term in a.items() if term[i, j].any()], shape)
            for i, j, sign in ((f, f, 1), (u, f, 1), (u, u, 1), (adjoint, f, -1))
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
        (penalty, cross, observation, coupling), (first, second) = self._blocks, self._cuts
        preference, target, load = right[:, :first], right[:, first:second], right[:, second:]
        inverse, transposed = self._stiffness.inverses(points)
        both = np.empty((*load.shape[:2], first + load.shape[2]))
        both[..., :first], both[..., first:] = coupling.unless_constant(points), load
        both = inverse(both)  # S, and the state without a control
        responses, seen = both[..., :first], observation.unless_constant(points) @ both
        seen[..., first:] -= target
        if cross.thetas:
            seen[..., :first] += (crossed := cross.unless_constant(points))
        pulled = responses.mT @ seen
        if cross.thetas:
            pulled += crossed.mT @ both
        hessian = penalty.unless_constant(points) + pulled[..., :first]
        control = np.linalg.solve(hessian, preference - pulled[..., first:])
        state, misfit = (x[..., first:] + x[..., :first] @ control for x in (both, seen))
        adjoint = -transposed(misfit) if self._has_adjoint else np.zeros(state.shape)
        return np.concatenate([control, state, adjoint], axis=1)
