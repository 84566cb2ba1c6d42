"""Solving (Σ θ_q A_q) X = B at many points, by Gaussian elimination with partial pivoting."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.reduced.affine import chunks

Array = NDArray[np.float64]

# On systems this small, LAPACK spends more on each call than on the arithmetic.
_TINY_ORDER = 6
_MANY_POINTS = 1024


def solve_stacked(terms: Array, coefficients: Array, right: Array) -> Array:
    """Return X (k, n, r) for `terms` (Q, n, n), θ (k, Q) and B (k, n, r).

    X is not finite where a pivot is zero.
    """
    count, order, width = right.shape
    solution = np.empty(right.shape)
    if order <= _TINY_ORDER and count >= _MANY_POINTS:
        for chunk in chunks(count, order * (order + width)):
            solution[chunk] = _across_points(terms, coefficients[chunk], right[chunk])
        return solution
    # Assembling by columns saves NumPy a transposition on the way to LAPACK.
    columns = terms.swapaxes(1, 2).reshape(-1, order * order)
    for chunk in chunks(count, order * order):
        matrices = (coefficients[chunk] @ columns).reshape(-1, order, order).swapaxes(1, 2)
        try:
            solution[chunk] = np.linalg.solve(matrices, right[chunk])
        except np.linalg.LinAlgError:
            regular = np.linalg.slogdet(matrices)[0] != 0
            solution[chunk] = np.nan
            solution[chunk][regular] = np.linalg.solve(matrices[regular], right[chunk][regular])
    return solution


def _across_points(terms: Array, coefficients: Array, right: Array) -> Array:
    """Take each step of the elimination at all points at once."""
    count, order, width = right.shape
    rows = np.empty((order, order + width, count))  # [A | B], with the points last
    np.matmul(terms.transpose(1, 2, 0), coefficients.T, out=rows[:, :order])
    rows[:, order:] = right.transpose(1, 2, 0)
    for j in range(order):
        pivot = rows[j, j:]
        for row in rows[j + 1 :, j:]:
            larger = np.abs(row[0]) > np.abs(pivot[0])
            if larger.any():
                pivot[:], row[:] = np.where(larger, row, pivot), np.where(larger, pivot, row)
        pivot[1:] /= pivot[0]
        for row in rows[j + 1 :, j:]:
            row[1:] -= row[0] * pivot[1:]
    solution = rows[:, order:]
    for j in range(order - 1, 0, -1):
        solution[:j] -= rows[:j, j, None] * solution[j]
    return solution.transpose(2, 0, 1)
