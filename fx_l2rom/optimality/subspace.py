"""A small space for state and adjoint, onto which the system without its control is projected.

It holds what earlier solves have found, so that the Galerkin solution at a new μ is a good start.
A few further test vectors, the probes, see that solution's residuals at no cost on the mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from fx_l2rom.distributed.algebra import Action, AffineMatrix, Array, apply, weights
from fx_l2rom.distributed.basis import Basis, times
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.schur import Terms
from fx_l2rom.optimality.system import STATE, OptimalitySystem
from fx_l2rom.reduced.affine import Affine

_MOST_VECTORS = 128  # with more, a step of the iteration costs several times its solves
_FLOOR = 1e-9  # of a column's norm; what is less new than this comes back in the next residual
_COLUMNS_AT_ONCE = 32  # images that share one pass over the basis, which bounds their memory


@dataclass(eq=False)
class _Sum:
    """Σ θ_q(μ) A_q, as actions on the mesh and tested by the probes and then the basis."""

    terms: Terms
    projected: Array  # (Q, probes + vectors, vectors)

    @classmethod
    def of(cls, terms: Terms) -> _Sum:
        return cls(terms, np.empty((len(terms), 0, 0)))

    def at(self, points: Array) -> Array:
        """Return the projected matrices, one for each point."""
        return np.tensordot(weights((theta for theta, _ in self.terms), points), self.projected, 1)

    def subtract(self, points: Array, columns: Array, result: Array) -> None:
        """Take from each column of `result` that of `columns`, times the sum at its point."""
        for theta, action in self.terms:
            images = action(columns)
            images *= theta(points)
            result -= images


def _actions(matrix: AffineMatrix, *, transpose: bool = False) -> Terms:
    return [(theta, partial(apply, term, transpose=transpose)) for theta, term in matrix.items()]


class Subspace:
    """Every method is collective. `schur` holds the symmetric terms of G, and `load` d + B R⁻¹ r.

    Coordinates have the shape (2, vectors, points): those of U, and those of Λ.
    """

    def __init__(self, system: OptimalitySystem, schur: Terms, load: Affine) -> None:
        self._comm, rows = system.comm, system.stiffness.layout.getLocalSize()[0]
        self._basis = Basis(Action(system.comm, rows, lambda values: values))
        self._probes = np.empty((rows, 0))
        self._mass, self._schur = _Sum.of(_actions(system.observation)), _Sum.of(schur)
        self._forward = self._backward = _Sum.of(_actions(system.stiffness))
        if not system.structure.is_symmetric:
            self._backward = _Sum.of(_actions(system.stiffness, transpose=True))
        # Each sum, with its transpose
        self._mirrors = {self._mass: self._mass, self._schur: self._schur}
        self._mirrors |= {self._forward: self._backward, self._backward: self._forward}
        self._right = system.right[STATE], load
        self._tested = [np.empty((len(part.thetas), 0)) for part in self._right]
        self._solutions = np.empty((0, 0))  # unit coordinates of those that are worth keeping

    def __len__(self) -> int:
        return len(self._basis)

    def solve(self, points: Array, balances: Array) -> tuple[Array, Array]:
        """Return the Galerkin solutions' coordinates, and their residuals as the probes see them.

        These have the shape (2, probes, points), for the adjoint and the state equation, the latter
        times PRESB's c, which `balances` holds.
        """
        c, count = balances[:, None, None], self._probes.shape[1]
        first = np.concatenate([self._mass.at(points), c * self._backward.at(points)], axis=2)
        second = np.concatenate(
            [c * self._forward.at(points), -(c**2) * self._schur.at(points)], axis=2
        )
        target, load = (
            (part.coefficients(points) @ tested)[:, :, None]
            for part, tested in zip(self._right, self._tested, strict=True)
        )
        matrices, loads = np.stack([first, second], axis=1), np.stack([target, c * load], axis=1)
        size = 2 * len(self._basis)
        try:
            reduced = np.linalg.solve(
                matrices[:, :, count:].reshape(len(points), size, size),
                loads[:, :, count:].reshape(len(points), size, 1),
            )
        except np.linalg.LinAlgError:
            reduced = np.zeros((len(points), size, 1))
        seen = loads[:, :, :count] - matrices[:, :, :count] @ reduced[:, None]
        state, scaled = np.split(reduced[:, :, 0].T, 2)
        return np.array([state, balances * scaled]), seen[..., 0].transpose(1, 2, 0)

    def columns(self, coordinates: Array) -> tuple[Array, Array]:
        """Return U and Λ on the mesh."""
        both = times(self._basis.vectors, np.hstack(list(coordinates)))
        return both[:, : coordinates.shape[2]], both[:, coordinates.shape[2] :]

    def residuals(self, points: Array, state: Array, adjoint: Array) -> tuple[Array, Array]:
        """Return b − M U − KᵀΛ and d − K U + G Λ, a column for each point."""
        of_adjoint, of_state = (part(points).T for part in self._right)
        self._mass.subtract(points, state, of_adjoint)
        self._backward.subtract(points, adjoint, of_adjoint)
        self._forward.subtract(points, state, of_state)
        self._schur.subtract(points, -adjoint, of_state)
        return of_adjoint, of_state

    def probe(self, probes: Array) -> None:
        """Replace the probes."""
        old, self._probes = self._probes.shape[1], probes
        images = self._tested_images(probes)
        for each, mirror in self._mirrors.items():
            rows = images[mirror][:, probes.shape[1] :].mT
            each.projected = np.concatenate([rows, each.projected[:, old:]], axis=1)
        self._tested = [
            np.hstack([total(self._comm, part.terms @ probes), tested[:, old:]])
            for part, tested in zip(self._right, self._tested, strict=True)
        ]

    def keep(self, coordinates: Array) -> None:
        """Note solutions, as columns of coordinates, that a restart is to preserve."""
        lengths = np.linalg.norm(coordinates, axis=0)
        known = np.pad(self._solutions, ((0, len(coordinates) - len(self._solutions)), (0, 0)))
        self._solutions = np.hstack([known, coordinates[:, lengths > 0] / lengths[lengths > 0]])
        if self._solutions.shape[1] > len(coordinates):
            self._solutions = np.linalg.qr(self._solutions.T, mode="r").T

    def extend(self, columns: Array, current: Array | None = None) -> Array:
        """Add `columns`, and return their coordinates.

        If there is no room, restart from the coordinates of the `current` solutions and the kept.
        """
        if len(self._basis) + columns.shape[1] > _MOST_VECTORS:
            self._restart(np.empty((len(self._basis), 0)) if current is None else current)
        known, count = len(self._basis), self._probes.shape[1]
        coordinates = self._basis.extend(columns, _FLOOR)
        new, added = self._basis.vectors[:, known:], len(self._basis) - known
        images = self._tested_images(new)
        for each, mirror in self._mirrors.items():
            each.projected = np.pad(each.projected, ((0, 0), (0, added), (0, added)))
            each.projected[:, count + known :] = images[mirror][:, count:].mT
            each.projected[:, :, known:] = images[each]
        self._tested = [
            np.hstack([tested, total(self._comm, part.terms @ new)])
            for part, tested in zip(self._right, self._tested, strict=True)
        ]
        return coordinates

    def _tested_images(self, columns: Array) -> dict[_Sum, Array]:
        """Return, for each sum, its terms' images of `columns` against the probes and the basis."""
        actions: list[Callable[[Array], Array]] = [
            a for each in self._mirrors for _, a in each.terms
        ]
        step, tested = max(_COLUMNS_AT_ONCE // max(columns.shape[1], 1), 1), []
        for start in range(0, len(actions), step):
            group = actions[start : start + step]
            images = np.concatenate([action(columns).T for action in group]).T
            local = np.vstack([self._probes.T @ images, self._basis.vectors.T @ images])
            tested += np.split(total(self._comm, local), len(group), axis=1)
        ends = np.cumsum([len(each.terms) for each in self._mirrors])
        return dict(zip(self._mirrors, np.split(np.array(tested), ends[:-1]), strict=True))

    def _restart(self, current: Array) -> None:
        first, _ = np.linalg.qr(current)
        kept = np.pad(self._solutions, ((0, len(first) - len(self._solutions)), (0, 0)))
        modes, sizes, _ = np.linalg.svd(kept - first @ (first.T @ kept), full_matrices=False)
        room, count = max(_MOST_VECTORS // 2 - first.shape[1], 0), self._probes.shape[1]
        rotation, _ = np.linalg.qr(np.hstack([first, modes[:, sizes > 1e-13][:, :room]]))
        self._basis.rotate(rotation)
        self._solutions, tests = rotation.T @ kept, block_diag(np.eye(count), rotation)
        for each in self._mirrors:
            each.projected = tests.T @ each.projected @ rotation
        self._tested = [tested @ tests for tested in self._tested]
