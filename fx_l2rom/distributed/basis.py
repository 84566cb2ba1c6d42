"""A growing orthonormal basis whose rows are spread over the ranks."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from scipy.linalg.blas import dgemm

from fx_l2rom.distributed.algebra import Action, Array
from fx_l2rom.distributed.parallel import total

_RESOLVED = 1e-14  # the eigenvalues of a Gram matrix that rounding leaves, against its largest
_RESOLVING = 2  # passes of seven digits each, which resolve all that a column has
_PASSES = 10
_ORTHOGONAL = 1e-13  # an overlap that is not worth a pass over the basis
_LEAST_ROOM = 64  # columns, so that a basis of the usual size is never copied


class Basis:
    """Columns `vectors` that are orthonormal in the inner product of `product`.

    That is a symmetric positive definite matrix, or its action on columns.
    """

    def __init__(self, product: PETSc.Mat | Action) -> None:
        self._product = product if isinstance(product, Action) else Action.of(product)
        self._comm = self._product.comm
        self._store, self._count = np.empty((self._product.rows, 0), order="F"), 0

    def __len__(self) -> int:
        return self._count

    @property
    def vectors(self) -> Array:
        return self._store[:, : self._count]

    def inner(self, left: Array, right: Array) -> Array:
        """Return the inner products of two sets of columns."""
        return total(self._comm, left.T @ self._product(right))

    def extend(self, columns: Array, floor: float, images: Array | None = None) -> Array:
        """Add what is new in `columns`, and return their coordinates, shape (len(self), columns).

        A column adds nothing if less than `floor` of its norm is new. The result is that of
        Gram–Schmidt, but the work is in blocks: each pass projects out the basis and whitens the
        rest by its Gram matrix. `images` is the product applied to `columns`, if that is at hand.
        """
        count, vectors = columns.shape[1], self.vectors
        images = self._product(columns) if images is None else images
        lengths = np.sqrt(np.abs(total(self._comm, np.einsum("ij,ij->j", columns, images))))
        # Throughout, columns = vectors @ old + rest @ new.
        old, new = np.zeros((len(self), count)), np.eye(count)[lengths > 0]
        rest, images = (
            each[:, lengths > 0] if not lengths.all() else each for each in (columns, images)
        )
        is_unit = False  # the columns of `rest` have length 1
        for done in range(_PASSES):
            overlap = total(self._comm, vectors.T @ images)
            if overlap.size and not (is_unit and np.abs(overlap).max() <= _ORTHOGONAL):
                old += overlap @ new
                if len(rest):
                    rest = dgemm(-1.0, vectors, overlap, 1.0, rest, overwrite_c=done > 0)
            if not done and len(self):
                images = self._product(rest)
            # After the first pass the overlap is small, so that the images still serve.
            gram = total(self._comm, rest.T @ images)
            sizes = np.sqrt(np.abs(gram.diagonal()))
            is_needed = (sizes[:, None] * np.abs(new) > floor * lengths / 10).any(axis=1)
            if not is_needed.any():
                return old
            whitening, inverse, roots = _whitened(gram[is_needed][:, is_needed])
            if done >= _RESOLVING:
                # What is still dependent now is so exactly, as when the space has no room left.
                is_real = roots > 10 * np.sqrt(_RESOLVED) * roots[-1]
                whitening, inverse = whitening[:, is_real], inverse[is_real]
            whitening, new = np.eye(len(new))[:, is_needed] @ whitening, inverse @ new[is_needed]
            if done and roots[0] > 0.5 and (np.abs(overlap) <= sizes / 10)[:, is_needed].all():
                rotation = _in_order(new, floor * lengths)
                np.matmul((whitening @ rotation).T, rest.T, out=self._room(rotation.shape[1]).T)
                return np.vstack([old, rotation.T @ new])
            rest, is_unit = times(rest, whitening), roots[0] > 10 * np.sqrt(_RESOLVED) * roots[-1]
            images = self._product(rest)
        raise RuntimeError("a basis cannot be made orthonormal, as its norm is nearly singular")

    def rotate(self, rotation: Array) -> None:
        """Keep the combinations that the orthonormal columns of `rotation` give."""
        self._store, self._count = times(self.vectors, rotation), rotation.shape[1]

    def _room(self, count: int) -> Array:
        """Append `count` columns, and return them to be filled."""
        known, self._count = self._count, self._count + count
        if self._count > self._store.shape[1]:
            # Columns that are not yet written take no memory.
            store = np.empty((len(self._store), max(3 * self._count, _LEAST_ROOM)), order="F")
            store[:, :known] = self._store[:, :known]
            self._store = store
        return self._store[:, known : self._count]


def times(columns: Array, matrix: Array) -> Array:
    """Return columns @ matrix, stored by columns as PETSc wants it."""
    return (matrix.T @ columns.T).T


def _whitened(gram: Array) -> tuple[Array, Array, Array]:
    """Return W with Wᵀ gram W = I as far as rounding resolves it, W⁻¹, and the rising scales."""
    sizes = np.sqrt(np.abs(gram.diagonal()))
    values, axes = np.linalg.eigh((gram + gram.T) / 2 / sizes / sizes[:, None])
    roots = np.sqrt(np.maximum(values, _RESOLVED * max(values[-1], 1.0)))
    return axes / roots / sizes[:, None], (axes * roots * sizes[:, None]).T, roots


def _in_order(coordinates: Array, floors: Array) -> Array:
    """Return the Gram–Schmidt basis of the columns of a small matrix that exceed their floors."""
    basis = np.empty((len(coordinates), 0))
    for column, floor in zip(coordinates.T, floors, strict=True):
        for _ in range(2):
            column = column - basis @ (basis.T @ column)
        if (length := np.linalg.norm(column)) > floor:
            basis = np.column_stack([basis, column / length])
    return basis


class Snapshots:
    """Vectors kept as coordinates in their own span, so that memory follows their rank."""

    def __init__(self, product: PETSc.Mat | Action) -> None:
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
