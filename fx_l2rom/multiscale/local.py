"""Serial algebra on one neighbourhood: Dirichlet solves and orthonormal bases."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import noise
from fx_l2rom.distributed.inverse import ConvergenceError, SingularError


def factor(matrix: sparse.csr_array) -> Callable[[Array], Array]:
    """Factor a positive semidefinite matrix; a shift at rounding level pins any floating part."""
    if matrix.shape[0] == 0:
        return np.copy
    shifted = sparse.csc_array(matrix, copy=True)
    shifted.setdiag((1 + 1e-15) * finite(shifted.diagonal()))
    options = {"SymmetricMode": True}
    try:
        factors = splu(shifted, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)
    except RuntimeError as error:
        raise SingularError(
            f"a local matrix of the multiscale model is singular: {error}"
        ) from None
    return lambda loads: finite(factors.solve(loads))


def extend(matrix: sparse.csr_array, values: Array, is_given: NDArray[np.bool_]) -> Array:
    """Make the columns `values` harmonic away from the entries that are given."""
    rows, result = matrix[~is_given], values.copy()
    result[~is_given] -= factor(rows[:, ~is_given])(rows @ values)
    return result


def orthonormal(columns: Array, floor: float) -> Array:
    """Return an orthonormal basis of the directions in which `columns` exceed `floor`."""
    if columns.size == 0:
        return columns[:, :0]
    left, values, _ = linalg.svd(columns, full_matrices=False, lapack_driver="gesvd")
    return left[:, values > floor]


def canonical(columns: Array) -> Array:
    """Rotate orthonormal `columns` into a basis that their span and the order of the rows fix.

    An SVD or an eigensolver leaves signs, and rotations among equal values, to rounding. They would
    decide which functions are dropped as dependent, and so change the space.
    """
    probes = noise(np.arange(columns.size)).reshape(columns.shape[::-1]).T
    rotation, triangle = np.linalg.qr(columns.T @ probes)
    return columns @ (rotation * np.copysign(1.0, triangle.diagonal()))


def finite(values: Array) -> Array:
    """Refuse NaN, which fails every comparison and so would pass for a negligible function."""
    if not np.isfinite(values).all():
        raise ConvergenceError("a local problem of the multiscale model has no finite solution")
    return values
