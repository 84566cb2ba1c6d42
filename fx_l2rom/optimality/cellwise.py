"""Ends of a spectrum, proved cell by cell with no factor.

Let A and X be sums of element matrices, those of X semidefinite. If low Xᵉ ≤ Aᵉ ≤ high Xᵉ in every
cell, the same holds for the sums and on every subspace. One congruence in each cell turns Xᵉ into a
diagonal of ones and zeros. Aᵉ must vanish where the zeros are, and its other eigenvalues are the
cell's range. Arrays here are (n, n, cells), so that each step runs over all cells at once.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array, weights
from fx_l2rom.distributed.pencil import SLACK
from fx_l2rom.distributed.subspaces import is_lagrange
from fx_l2rom.optimality.elements import element_matrices
from fx_l2rom.optimality.terms import Forms

_NULL = 1e-11  # against a cell's largest entry: above elimination's rounding, below a thin cell
_CHUNK_ENTRIES = 2**17  # of one term, so that the elimination stays in the cache


@dataclass(frozen=True, eq=False)
class Cellwise:
    """The terms of Σ θ_q A_q in the coordinates where its value at the centre is the identity."""

    comm: MPI.Comm
    chunks: list[tuple[Array, NDArray[np.bool_]]]  # terms (Q, n, n, cells); which rows count
    is_principal: bool  # every cell has a null vector, as in pure diffusion or elasticity

    @classmethod
    def of(cls, space: fem.FunctionSpace, forms: Forms, centre: Array) -> Cellwise | None:
        """Give None unless the element matrices allow the proof. Collective."""
        kinds = {i.integral_type() for form in forms.values() for i in form.integrals()}
        if not forms or not is_lagrange(space) or not kinds <= {"cell", "exterior_facet"}:
            return None
        comm, thetas = space.mesh.comm, weights(forms, centre[None])[0]
        terms = list(element_matrices(space, forms.values()))
        step, chunks = max(1, _CHUNK_ENTRIES // terms[0].shape[1] ** 2), []
        for start in range(0, len(terms[0]), step):
            stacked = np.array([term[start : start + step].transpose(1, 2, 0) for term in terms])
            chunks.append(_whitened(stacked, thetas))
            if chunks[-1] is None:
                break
        kept = [chunk for chunk in chunks if chunk is not None]
        if not comm.allreduce(len(kept) == len(chunks), op=MPI.LAND):
            return None
        is_principal = all(counts.sum(axis=0).max() < terms[0].shape[1] for _, counts in kept)
        return cls(comm, kept, comm.allreduce(is_principal, op=MPI.LAND))

    def lowest(self, coefficients: Array) -> float:
        """Return a number that no eigenvalue of Σ coefficients[q] A_q is below."""
        lowest = np.inf
        for terms, counts in self.chunks:
            lowest = _lowest(np.tensordot(coefficients, terms, 1), counts, lowest)
        lowest = self.comm.allreduce(lowest, op=MPI.MIN)
        return float(lowest) if np.isfinite(lowest) else 0.0

    def ends(self) -> Array:
        """Enclose the eigenvalues of each term; shape (Q, 2)."""
        count = self.comm.allreduce(max((len(t) for t, _ in self.chunks), default=0), op=MPI.MAX)
        return np.array([(self.lowest(unit), -self.lowest(-unit)) for unit in np.eye(count)])


def _whitened(terms: Array, thetas: Array) -> tuple[Array, NDArray[np.bool_]] | None:
    """Eliminate symmetrically in Σ thetas[q] terms[q], and do the same to each term."""
    both = np.concatenate([np.tensordot(thetas, terms, 1)[None], terms])
    noise = _NULL * np.abs(both).max(axis=(1, 2))
    counts = np.zeros(terms.shape[2:], dtype=bool)
    for j in range(len(counts)):
        counts[j] = both[0, j, j] > noise[0]
        factors = np.where(counts[j], both[0, j + 1 :, j], 0) / np.where(
            counts[j], both[0, j, j], 1
        )
        both[:, j + 1 :] -= factors[:, None] * both[:, None, j]
        both[:, :, j + 1 :] -= factors * both[:, :, None, j]
    if ((np.abs(both).max(axis=2) > 10 * noise[:, None]) & ~counts).any():
        return None
    pivots = np.einsum("iic->ic", both[0])
    scales = np.where(counts, 1 / np.sqrt(np.where(counts, pivots, 1)), 0)
    rows = np.flatnonzero(counts.any(axis=1))
    return (both[1:] * scales[:, None] * scales)[:, rows][:, :, rows], counts[rows]


def _lowest(matrices: Array, counts: NDArray[np.bool_], known: float) -> float:
    """Return the least eigenvalue, or `known`. Gershgorin's discs spare most cells the work."""
    if not counts.any():
        return known
    centres, sums = np.einsum("iic->ic", matrices), np.abs(matrices).sum(axis=1)
    margins = SLACK * sums.max(axis=0)
    discs = np.where(counts, centres + np.abs(centres) - sums, np.inf).min(axis=0) - margins
    attained = min(known, centres[counts].min())
    is_open = discs < attained - 1e-3 * abs(attained) - 2 * margins
    lowest = min(known, discs[~is_open].min(initial=np.inf))
    if not is_open.any():
        return lowest
    cells = matrices[:, :, is_open].transpose(2, 0, 1)
    # Rows that do not count get an eigenvalue above all others.
    unused = (~counts * sums.max(axis=0))[:, is_open].T
    values = np.linalg.eigvalsh(cells + unused[:, :, None] * np.eye(len(counts)))[:, 0]
    return min(lowest, (values - margins[is_open]).min())
