"""A growing orthonormal basis whose rows are spread over the ranks."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.parallel import total


class Basis:
    """Columns `vectors` that are orthonormal in the inner product of the matrix `product`."""

    def __init__(self, product: PETSc.Mat) -> None:
        self._product, self._comm = product, product.comm.tompi4py()
        self.vectors = np.empty((product.getLocalSize()[0], 0), order="F")

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def inner(self, left: Array, right: Array) -> Array:
        """Return the inner products of two sets of columns."""
        return total(self._comm, left.T @ apply(self._product, right))

    def norms(self, columns: Array) -> Array:
        squares = total(self._comm, (columns * apply(self._product, columns)).sum(axis=0))
        return np.sqrt(np.maximum(squares, 0.0))

    def extend(self, columns: Array, floor: float) -> Array:
        """Add what is new in `columns`, and return their coordinates, shape (len(self), columns).

        A column adds nothing if less than `floor` of its norm is new. This is block Gram–Schmidt,
        done twice so that nearly dependent columns cost no orthogonality.
        """
        old, first, new = self._orthogonalise(columns, floor)
        again, second, new = self._orthogonalise(new, 0.1)
        self.vectors = np.asfortranarray(np.hstack([self.vectors, new]))
        return np.vstack([old + again @ first, second @ first])

    def _orthogonalise(self, columns: Array, floor: float) -> tuple[Array, Array, Array]:
        """Write `columns` as vectors @ old + new @ triangle; return old, triangle and new."""
        floors, old = floor * self.norms(columns), self.inner(self.vectors, columns)
        rest = np.asfortranarray(columns - self.vectors @ old)
        triangle, count = np.zeros((len(floors), len(floors))), 0
        for j, least in enumerate(floors):
            vector = rest[:, j].copy()
            for _ in range(2):
                overlap = self.inner(rest[:, :count], vector)
                vector -= rest[:, :count] @ overlap
                triangle[:count, j] += overlap
            if (length := self.norms(vector[:, None])[0]) > least:
                rest[:, count], triangle[count, j] = vector / length, length
                count += 1
        return old, triangle[:count], rest[:, :count]


class Snapshots:
    """Vectors kept as coordinates in their own span, so that memory follows their rank."""

    def __init__(self, product: PETSc.Mat) -> None:
        self.basis = Basis(product)
        self._coordinates: list[Array] = []

    def add(self, vector: Array) -> None:
        self._coordinates.append(self.basis.extend(vector[:, None], floor=1e-12)[:, 0])

    @property
    def coordinates(self) -> Array:
        """Shape (len(basis), snapshots)."""
        size = len(self.basis)
        return np.column_stack([np.pad(c, (0, size - len(c))) for c in self._coordinates])

    def modes(self, weights: Array, floor: float) -> tuple[Array, Array]:
        """Return the POD modes' coordinates and singular values, down to `floor` of the largest."""
        left, values, _ = np.linalg.svd(self.coordinates * np.sqrt(weights), full_matrices=False)
        kept = values > floor * values.max(initial=0.0)
        # Each mode takes the sign of its largest coordinate, so that rounding cannot flip it.
        left = left[:, kept]
        signs = (
            np.sign(left[np.abs(left).argmax(axis=0), np.arange(left.shape[1])])
            if left.size
            else 1.0
        )
        return left * signs, values[kept]
