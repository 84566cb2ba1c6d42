"""Coordinates of the state in which the fit is well scaled.

Replacing A, B and C by L A R, L B and C R leaves the output alone, but decides what a short step
is. Here A becomes nearly orthogonal at the centre of the domain, so that a change of norm ε moves
it by a fraction ε, whatever units the start came in.

That mixes the states, and so rounds away an output that is far smaller than they are, as under a
large β. Scaling alone loses nothing, and is then the better choice.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from fx_l2rom.l2opt.invertibility import SingularStart
from fx_l2rom.l2opt.objective import Array, Terms, combine, solve
from fx_l2rom.reduced.solver import equilibrate

_SWEEPS = 10
_PROBES = 32
_LEAST_SIZE = 1e-3


def balance(
    matrices: Terms, thetas: Terms, parts: list[slice] | None, *, mixes: bool = True
) -> Terms:
    """Change coordinates; with `parts`, by a congruence that keeps the saddle blocks apart.

    `thetas` are taken at points all over the domain, the first being its centre.
    """
    centre = thetas.a[:1]
    rows, columns = equilibrate(np.abs(combine(centre, matrices.a)[0]))
    scaled = rows[:, None] * combine(centre, matrices.a)[0] * columns
    if np.linalg.matrix_rank(scaled) < len(scaled):
        raise SingularStart("at the median of μ")
    if parts is None:
        matrices = _transform(matrices, np.diag(rows), np.diag(columns))
        if mixes:
            left, values, right = np.linalg.svd(scaled)
            matrices = _transform(matrices, (left / np.sqrt(values)).T, right.T / np.sqrt(values))
    else:
        change = np.diag(np.sqrt(rows) * np.sqrt(columns))
        for _ in range(_SWEEPS if mixes else 1):
            matrices = _transform(matrices, change.T, change)
            matrix = combine(centre, matrices.a)[0]
            change = block_diag(*(_inverse_root(matrix[part]) for part in parts))
        matrices = matrices._replace(a=(matrices.a + matrices.a.mT) / 2)

    # States and dual states of one size give B and C an equal share of each step.
    thetas = thetas.rows(slice(_PROBES))
    states = solve(thetas.a, matrices.a, combine(thetas.b, matrices.b))
    duals = solve(thetas.a, matrices.a.mT, combine(thetas.c, matrices.c).mT)
    state, dual = (np.hypot.reduce(each, axis=None) for each in (states, duals))
    ratio = np.sqrt(dual) / np.sqrt(state) if state > 0 and dual > 0 else 1.0
    return Terms(matrices.a, matrices.b * ratio, matrices.c / ratio)


def relative(thetas: Terms, start: Terms) -> Terms:
    """Divide the θ of A at each point by the size of a definite start's A, and centre them anew.

    Steps then change A by like fractions where it is small and where it is large.
    """
    centre = combine(thetas.a[:1], start.a)[0]
    traces = np.einsum("ij,qji->q", np.linalg.pinv(centre), start.a)
    sizes = np.maximum(thetas.a @ traces / len(centre), _LEAST_SIZE)
    scaled = thetas.a / sizes[:, None]
    return thetas._replace(a=np.vstack([scaled[1:].mean(axis=0), scaled[1:]]))


def _transform(matrices: Terms, left: Array, right: Array) -> Terms:
    return Terms(left @ matrices.a @ right, left @ matrices.b, matrices.c @ right)


def _inverse_root(rows: Array) -> Array:
    """Return (rows rowsᵀ)^(−1/4)."""
    vectors, values, _ = np.linalg.svd(rows, full_matrices=False)
    return vectors / np.sqrt(values) @ vectors.T
