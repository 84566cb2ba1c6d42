"""Splitting a real matrix into diagonal blocks of size 1 and 2, after Bavely and Stewart."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Real eigenvalues this near, relative to the largest, share a block.
_CLUSTER = 1e-2


def block_diagonalize(matrix: Array) -> tuple[list[tuple[slice, Array]], Array, Array]:
    """Return the blocks with their places, X⁻¹ and X, where X⁻¹ matrix X is block diagonal.

    A conjugate or nearly double pair stays in one block. X is ill-conditioned where three or more
    eigenvalues are nearly defective together, so the caller must check what it computes.
    """
    from scipy.linalg import lapack, schur

    size = len(matrix)
    if size == 0:
        return [], matrix, matrix
    triangle, vectors = schur(matrix)
    near = _CLUSTER * np.abs(np.diag(triangle)).max()
    spans = []
    start = 0
    while start < size:
        coupled = np.append(np.diag(triangle, -1) != 0, False)
        width = 1 + int(coupled[start])
        real = [j for j in range(start + 1, size) if not (coupled[j] or coupled[j - 1])]
        if width == 1 and real:
            gaps = np.abs(np.diag(triangle)[real] - triangle[start, start])
            if gaps.min() <= near:
                partner = real[np.argmin(gaps)]
                triangle, vectors, failed = lapack.dtrexc(triangle, vectors, partner + 1, start + 2)
                width = 1 if failed else 2
        spans.append(slice(start, start + width))
        start += width

    inverse = vectors.T.copy()
    for span in spans[:-1]:
        rest = slice(span.stop, size)
        shear, scale, _ = lapack.dtrsyl(
            triangle[span, span], triangle[rest, rest], -triangle[span, rest], isgn=-1
        )
        vectors[:, rest] += vectors[:, span] @ shear / scale
        inverse[span] -= shear @ inverse[rest] / scale
    return [(span, triangle[span, span]) for span in spans], inverse, vectors
