"""Fewer terms for a projected K that has the hundreds of an interpolated random field.

The interpolation follows the coefficient everywhere, but the reduced solutions feel only some
combinations of its terms. These are the leading modes of SᵀK(μ)S over the parameters' distribution,
where S Sᵀ is the second moment of the states and adjoints. A query then reads the modes alone.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fx_l2rom.parameters.space import Parameters
from fx_l2rom.reduced.affine import Affine, Array
from fx_l2rom.reduced.assessment import relative
from fx_l2rom.reduced.projection import Projection
from fx_l2rom.reduced.stiffness import Stiffness
from fx_l2rom.reduced.system import System

_SOLVED, _UNSEEN = 256, 64  # points, for S and for choosing the number of modes
_DRAWS_PER_TERM = 8
_STEP = 4  # between the numbers of modes that are tried
_WORTH = 0.75  # of the terms: more modes save too little
_RESOLVED = 1e-14  # of the largest eigenvalue of a Gram matrix


def thinned(projection: Projection, parameters: Parameters, allowed: Array) -> Iterator[System]:
    """Give the system with the fewest modes, and then with ever more, while that is worth it.

    `allowed` are the mean relative changes of control, state and cost at unseen points.
    """
    system, unseen = projection.system, parameters.sobol(_UNSEEN, seed=8001)
    assert system.stiffness is not None and system.blocks is not None
    terms, cuts = system.stiffness.terms, np.cumsum(system.blocks)
    coordinates, combinations = _modes(system, system.stiffness, parameters)
    modes = np.tensordot(combinations[: int(_WORTH * len(terms.thetas))], terms.terms, 1)
    exact = system.states(unseen)

    def leading(count: int) -> System:
        stiffness = Stiffness(Affine(terms.thetas, coordinates[:, :count]), modes[:count].copy())
        return replace(system, stiffness=stiffness)

    def norms(x: Array) -> list[Array]:
        return [np.linalg.norm(part, axis=1) for part in np.hsplit(x, cuts)[:2]]

    (control, state), costs = norms(exact), projection.costs(unseen, exact)

    def is_enough(count: int) -> bool:
        x = leading(count).states(unseen)
        changes = np.array([*norms(x - exact), np.abs(projection.costs(unseen, x) - costs)])
        return bool((relative(changes, control, state, costs).mean(axis=1) <= allowed).all())

    counts = range(_STEP, len(modes) + 1, _STEP)
    return map(leading, counts[bisect_left(counts, True, key=is_enough) :: 2])


def _modes(system: System, stiffness: Stiffness, parameters: Parameters) -> tuple[Array, Array]:
    """Return each term's coordinates (Q, R) in the modes, and each mode's (R, Q) in the terms."""
    terms, size = stiffness.terms, stiffness.size
    solutions = system.states(parameters.sobol(_SOLVED, seed=8002))[:, -2 * size :]
    root = np.linalg.qr(_unit(solutions.reshape(-1, size)), mode="r")
    seen = (root @ stiffness.squares(terms.terms) @ root.T).reshape(len(terms.thetas), -1)
    # The terms of a high contrast differ in size by more than a Gram matrix resolves.
    sizes = np.linalg.norm(seen, axis=1).clip(np.finfo(float).tiny)
    seen /= sizes[:, None]
    values, axes = np.linalg.eigh(seen @ seen.T)
    kept = values > _RESOLVED * values[-1]
    lengths, axes = np.sqrt(values[kept]), axes[:, kept]
    orthonormal = sizes[:, None] * axes * lengths
    thetas = terms.coefficients(parameters.sobol(_DRAWS_PER_TERM * len(sizes), seed=8003))
    turn = np.linalg.svd(_unit(thetas @ orthonormal), full_matrices=False)[2]
    return orthonormal @ turn.T, turn @ (axes / lengths).T / sizes


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(np.finfo(float).tiny)
