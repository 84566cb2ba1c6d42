"""Solves with a stack of positive definite matrices.

NumPy factors a stack, but has no triangular solve for one, and SciPy 1.15 takes no stacks. By
blocks, a substitution is a few matrix products, which are also quicker than LAPACK's own.
"""

from __future__ import annotations

import numpy as np

from fx_l2rom.reduced.affine import Array

_BLOCK = 20  # rows; inverting larger diagonal blocks costs more than the products gain


class Cholesky:
    """Factors `matrices` (k, n, n), or raises NumPy's `LinAlgError`."""

    def __init__(self, matrices: Array) -> None:
        self._lower = np.linalg.cholesky(matrices)
        blocks = (slice(start, start + _BLOCK) for start in range(0, matrices.shape[-1], _BLOCK))
        self._steps = [(rows, np.linalg.inv(self._lower[:, rows, rows])) for rows in blocks]

    def __call__(self, right: Array) -> Array:
        """Return the solutions for right-hand sides (k, n, r)."""
        lower, x = self._lower, np.empty(right.shape)
        for rows, inverse in self._steps:
            before = slice(rows.start)
            np.matmul(
                inverse, right[:, rows] - lower[:, rows, before] @ x[:, before], out=x[:, rows]
            )
        for rows, inverse in reversed(self._steps):
            after = slice(rows.stop, None)
            np.matmul(
                inverse.mT, x[:, rows] - lower[:, after, rows].mT @ x[:, after], out=x[:, rows]
            )
        return x
