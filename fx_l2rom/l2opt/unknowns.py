"""The entries that a fit may change, as one vector.

The free structure changes every entry. The saddle structure changes, in each term of A and B, only
the blocks that are not zero in the start, and mirrors those of A; this projects the gradient onto
saddle systems. Either way a block's terms are recombined so that their coefficients are orthonormal
over the domain, which centres and scales θ and drops its linear dependencies.

The definite structure writes A = Σ φ_v(μ) L_v L_vᵀ with φ_v ≥ 0, and changes the factors L_v. Such
an A has no pole, whatever the steps are. Nor has it with a border that stays as it is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np

from fx_l2rom.l2opt.objective import Array, Terms

_DEPENDENT = 1e-10
_ALL = slice(None)


@dataclass(frozen=True)
class Block:
    """The entries [rows, columns] of the terms of one matrix."""

    matrix: int  # 0, 1 or 2 for A, B or C
    rows: slice
    columns: slice
    mirrored: bool
    mixing: Array  # (Q, k): the change of term q is Σ_j mixing[q, j] unknowns[j]
    shape: tuple[int, int, int]  # of the unknowns
    factor: Array | None = None  # L, if the unknowns are its change

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]

    def seen(self, rows: Array) -> Array:
        """Return rows of the block's width as the unknowns' columns meet them."""
        return rows if self.factor is None else rows @ self.factor


@dataclass(frozen=True)
class Unknowns:
    """A map from a vector to a change of the matrices: `expand` is linear, and `bend` the rest."""

    blocks: tuple[Block, ...]
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def split(self, vector: Array) -> list[Array]:
        ends = accumulate((block.size for block in self.blocks), initial=0)
        spans = zip(self.blocks, pairwise(ends), strict=True)
        return [vector[start:end].reshape(block.shape) for block, (start, end) in spans]

    def at(self, matrices: Terms) -> Unknowns:
        """Return the map around these matrices."""
        factored = [block for block in self.blocks if block.factor is not None]
        if not factored:
            return self
        own = factored[0].rows
        unmixing = np.linalg.pinv(np.hstack([block.mixing for block in factored]), rcond=0.0)
        values, axes = np.linalg.eigh(np.tensordot(unmixing, matrices.a[:, own, own], 1))
        factors = axes * np.sqrt(np.abs(values))[:, None]
        blocks = (replace(b, factor=f) for b, f in zip(factored, factors, strict=True))
        return replace(self, blocks=(*blocks, *self.blocks[len(factored) :]))

    def bend(self, vector: Array) -> Terms | None:
        """Return the part of the change that is quadratic in `vector`, if there is one."""
        if self.blocks[0].factor is None:
            return None
        change = Terms(*(np.zeros(shape) for shape in self.shapes))
        for block, part in zip(self.blocks, self.split(vector), strict=True):
            if block.factor is not None:
                change.a[:, block.rows, block.rows] += block.mixing[:, :, None] * (part @ part.mT)
        return change

    def moved(self, matrices: Terms, vector: Array) -> Terms:
        linear, bend = matrices.plus(self.expand(vector)), self.bend(vector)
        return linear if bend is None else linear.plus(bend)

    def expand(self, vector: Array) -> Terms:
        change = Terms(*(np.zeros(shape) for shape in self.shapes))
        for block, part in zip(self.blocks, self.split(vector), strict=True):
            part = part if block.factor is None else part @ block.factor.T
            terms = (block.mixing @ part.reshape(len(part), -1)).reshape(-1, *block.shape[1:])
            change[block.matrix][:, block.rows, block.columns] += terms
            if block.mirrored:
                change.a[:, block.columns, block.rows] += terms.mT
        return change

    def restrict(self, change: Terms) -> Array:
        """Apply the transpose of `expand`."""
        parts = []
        for block in self.blocks:
            terms = change[block.matrix][:, block.rows, block.columns]
            if block.mirrored:
                terms = terms + change.a[:, block.columns, block.rows].mT
            parts.append((block.mixing.T @ block.seen(terms).reshape(len(terms), -1)).ravel())
        return np.concatenate(parts)


def saddle_parts(sizes: tuple[int, int]) -> list[slice]:
    """Return where the control, the state and the adjoint lie in x, leaving out empty ones."""
    control, state = sizes
    ends = (0, control, control + state, control + 2 * state)
    return [slice(start, end) for start, end in pairwise(ends) if end > start]


def select_unknowns(matrices: Terms, thetas: Terms, parts: list[slice] | None) -> Unknowns:
    """Lay out the free structure, or the saddle one with `parts`; `thetas` cover the domain."""
    places = [(0, _ALL, _ALL), (1, _ALL, _ALL)]
    if parts is not None:
        places = [(0, *pair) for pair in combinations_with_replacement(parts, 2)]
        places += [(1, part, _ALL) for part in parts]

    blocks = []
    for matrix, rows, columns in [*places, (2, _ALL, _ALL)]:
        terms = matrices[matrix][:, rows, columns]
        patterned = parts is not None and matrix < 2
        active = terms.any(axis=(1, 2)) if patterned else np.ones(len(terms), dtype=bool)
        whitening = _whitening(thetas[matrix][:, active])
        if whitening.size:
            mixing = np.zeros((len(terms), whitening.shape[1]))
            mixing[active] = whitening
            shape = (mixing.shape[1], terms.shape[1], terms.shape[2])
            mirrored = patterned and matrix == 0
            blocks.append(Block(matrix, rows, columns, mirrored, mixing, shape))
    return Unknowns(tuple(blocks), tuple(terms.shape for terms in matrices))


def definite_unknowns(matrices: Terms, thetas: Terms, cone: Array, order: int) -> Unknowns:
    """Lay out the definite structure in the leading block of this `order`, for φ = θ `cone`."""
    free, own = select_unknowns(matrices, thetas, None), slice(order)
    factored = (
        Block(0, own, own, True, phi[:, None], (1, order, order), np.eye(order)) for phi in cone.T
    )
    return replace(free, blocks=(*factored, *(block for block in free.blocks if block.matrix)))


def _whitening(thetas: Array) -> Array:
    """Return T such that the columns of θ T are orthogonal, with a mean square of 1."""
    sizes = np.abs(thetas).max(axis=0)
    sizes[sizes == 0] = 1.0
    _, spread, axes = np.linalg.svd(thetas / sizes / np.sqrt(len(thetas)), full_matrices=False)
    kept = spread > _DEPENDENT * spread.max(initial=0.0)
    return axes[kept].T / spread[kept] / sizes[:, None]
