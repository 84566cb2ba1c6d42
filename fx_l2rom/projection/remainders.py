"""What a reduced space lacks of a few snapshots, and the leading modes of that."""

from __future__ import annotations

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.basis import Basis, times
from fx_l2rom.optimality.system import Triple
from fx_l2rom.projection.galerkin import Galerkin

_RESOLVED = 1e-7  # the least singular value that a Gram matrix gives, against the largest


class Remainders:
    """Sizes are relative to each snapshot's own norm: L² for the control, energy for the others.

    A state counts `emphasis` times as much as an adjoint.
    """

    def __init__(self, galerkin: Galerkin, snapshots: list[Triple], emphasis: float = 1.0) -> None:
        controls = np.array([snapshot.control for snapshot in snapshots]).T
        states = np.array([part for snapshot in snapshots for part in snapshot[1:]]).T
        self._parts = [
            _decomposed(galerkin.controls, controls, np.ones(len(snapshots))),
            _decomposed(galerkin.states, states, np.tile([emphasis, 1.0], len(snapshots))),
        ]

    @property
    def largest(self) -> float:
        return float(max(sizes[0] for _, _, sizes in self._parts))

    def modes(self, level: float, most: int) -> tuple[Array, Array]:
        """Return the controls and the states that exceed `level`, and at `most` so many of each."""
        controls, states = (
            times(rest, axes[:, sizes > max(level, _RESOLVED * sizes[0])][:, :most])
            for rest, axes, sizes in self._parts
        )
        return controls, states


def _decomposed(basis: Basis, columns: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Return the remainders, their right singular vectors and their singular values, falling."""
    overlap = basis.inner(basis.vectors, columns) if len(basis) else np.empty((0, columns.shape[1]))
    rest = columns - times(basis.vectors, overlap) if len(basis) else columns
    gram = basis.inner(rest, rest)
    lengths = np.sqrt(np.abs(gram.diagonal()) + (overlap**2).sum(axis=0))
    scales = np.divide(weights, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    values, axes = np.linalg.eigh(scales * (gram + gram.T) / 2 * scales[:, None])
    # Each mode takes the sign of a fixed combination of its entries, which rounding cannot flip.
    axes = axes * np.where(np.sqrt(np.arange(2, len(axes) + 2)) @ axes < 0, -1, 1)
    return rest, scales[:, None] * axes[:, ::-1], np.sqrt(np.abs(values[::-1]))
