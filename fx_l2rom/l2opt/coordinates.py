"""Coordinates of the state in which the fit is well scaled.

Replacing A, B and C by L A R, L B and C R leaves the output alone, but decides what a short step
is. Here A becomes nearly orthogonal at the centre of the samples, so that a change of norm ε moves
it by a fraction ε, whatever units the start came in.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from fx_l2rom.l2opt.objective import Array, Objective, Terms, combine, solve
from fx_l2rom.reduced.solver import equilibrate

_SWEEPS = 30


def balance(matrices: Terms, objective: Objective, parts: list[slice] | None) -> Terms:
    """Change coordinates; with `parts`, by a congruence that keeps the saddle blocks apart."""
    centre = objective.thetas.a.mean(axis=0, keepdims=True)
    rows, columns = equilibrate(np.abs(combine(centre, matrices.a)[0]))
    if parts is None:
        matrices = _transform(matrices, np.diag(rows), np.diag(columns))
        left, values, right = np.linalg.svd(combine(centre, matrices.a)[0])
        matrices = _transform(matrices, (left / np.sqrt(values)).T, right.T / np.sqrt(values))
    else:
        change = np.diag(np.sqrt(rows) * np.sqrt(columns))
        for _ in range(_SWEEPS):
            matrices = _transform(matrices, change.T, change)
            matrix = combine(centre, matrices.a)[0]
            change = block_diag(*(_inverse_root(matrix[part]) for part in parts))
        matrices = matrices._replace(a=(matrices.a + matrices.a.transpose(0, 2, 1)) / 2)

    states, duals = (np.linalg.norm(sizes) for sizes in _state_sizes(matrices, objective))
    ratio = np.sqrt(duals / states)
    return Terms(matrices.a, matrices.b * ratio, matrices.c / ratio)


def _transform(matrices: Terms, left: Array, right: Array) -> Terms:
    return Terms(left @ matrices.a @ right, left @ matrices.b, matrices.c @ right)


def _inverse_root(rows: Array) -> Array:
    """Return (rows rowsᵀ)^(−1/4)."""
    vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
    return vectors / np.sqrt(values) @ vectors.T


def _state_sizes(matrices: Terms, objective: Objective) -> tuple[Array, Array]:
    """Return the sizes of the entries of x and of x_d, over some of the samples."""
    thetas = objective.thetas.rows(slice(None, None, 1 + len(objective.values) // 100))
    states = solve(thetas.a, matrices.a, combine(thetas.b, matrices.b))
    outputs = combine(thetas.c, matrices.c).transpose(0, 2, 1)
    duals = solve(thetas.a, matrices.a.transpose(0, 2, 1), outputs)
    sizes = [np.sqrt((vectors**2).sum(axis=2).mean(axis=0)) for vectors in (states, duals)]
    first, second = (np.where(size > 0, size, size.max() or 1.0) for size in sizes)
    return first, second
