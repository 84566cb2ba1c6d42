"""Proofs by diagonal dominance, which need no factor beyond that of X.

They hold for any symmetric matrices. They are sharp where X has no positive entries off its
diagonal, as for diffusion in elements of degree 1, and elsewhere they give None.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply, diagonal, entrywise, local_rows

_ROUNDING = 1e-14  # of a row's sum, against its diagonal: some ten entries of that size
_STEPS = 8  # of the power method; beyond them Lanczos and a factor are quicker
_SHARP = 0.05  # by which a ceiling may exceed a Rayleigh quotient; the bounds take its root
_STRONG = 1e-2  # against the diagonal: a weaker link may be all advection or reaction
_LOOSE = 0.2  # of a spectrum's size, by which a proved end may lie beyond a Rayleigh quotient


def _absolute(matrix: PETSc.Mat) -> Callable[[Array], Array]:
    """Return the action of |A|. A mass matrix and a network's need no copy for it."""
    comm, sizes, values = matrix.comm.tompi4py(), diagonal(matrix), matrix.getValuesCSR()[2]
    if not comm.allreduce(np.count_nonzero(values < 0)):
        return partial(apply, matrix)
    if not comm.allreduce(int(np.count_nonzero(values > 0) > len(sizes) or (sizes <= 0).any())):
        return lambda vector: 2 * sizes * vector - apply(matrix, vector)
    return partial(apply, entrywise(np.abs, matrix))


class Perron:
    """Ceilings of A v = λ X v from a positive vector. Every method is collective.

    Let ⟨X⟩ be X with −|x| off the diagonal. If v > 0 and λ ⟨X⟩ v > |A| v in every row, then λ X − A
    is diagonally dominant once scaled by v, and so definite. The power method finds such a v.
    """

    def __init__(self, energy: PETSc.Mat, inverse: Callable[[Array], Array], start: Array) -> None:
        self._energy, self._inverse, self._start = energy, inverse, start
        self._comm, self._sizes = energy.comm.tompi4py(), diagonal(energy)
        self._absolute = _absolute(energy)

    def ceiling(self, matrix: PETSc.Mat, enough: float = 0.0) -> float | None:
        """Bound the largest eigenvalue, sharply or else by less than `enough`."""
        comm, vector, found = self._comm, self._start, None
        absolute = _absolute(matrix)
        for step in range(_STEPS):
            image = absolute(vector)
            squares = np.array([vector @ apply(each, vector) for each in (matrix, self._energy)])
            quotient = np.divide(*comm.allreduce(squares))
            value = quotient
            spare = (2 - _ROUNDING) * self._sizes * vector - self._absolute(vector)
            if comm.allreduce(bool(((vector > 0) & (spare > 0)).all()), op=MPI.LAND):
                value = float(comm.allreduce((image / spare).max(initial=0.0), op=MPI.MAX))
                if value <= max((1 + _SHARP) * quotient, enough):
                    found = value
                    break
            elif step:
                break
            if not value > 0:
                break
            # The second part gives the rows in which A is zero something to spare.
            vector = self._inverse(image / value + 10 * _ROUNDING * self._sizes * vector)
        # Mass matrices and their like have nearly the same vector.
        if found is not None and not enough:
            self._start = vector
        return found


@dataclass(frozen=True, eq=False)
class Links:
    """The terms of X = Σ θ_q A_q, read as networks in which −a_ij links the nodes i and j.

    Let t be the least ratio a_ij / x_ij. By Gershgorin's theorem A − t X ≥ −D, where the diagonal
    matrix D holds what each row lacks to be dominant. So no eigenvalue of A in X is below t, less
    the largest of D in X. For pure diffusion D is zero.
    """

    comm: MPI.Comm
    terms: Array  # (Q, entries): this rank's rows, in one pattern
    thetas: Array  # (Q,)
    energy: Array  # (entries,)
    starts: NDArray[np.integer]  # of the rows among the entries
    diagonals: NDArray[np.intp]  # the places of the diagonal among the entries

    @classmethod
    def of(cls, terms: Sequence[PETSc.Mat], thetas: Array) -> Links | None:
        """Read symmetric terms. Give None unless they have entries in one pattern. Collective."""
        comm, first = terms[0].comm.tompi4py(), terms[0].getOwnershipRange()[0]
        if terms[0].getSize()[0] == 0:
            return None
        rows = [local_rows(term) for term in terms]
        starts, columns = rows[0].indptr, rows[0].indices
        own = np.repeat(first + np.arange(len(starts) - 1, dtype=columns.dtype), np.diff(starts))
        diagonals = np.flatnonzero(columns == own)
        is_alike = all(np.array_equal(each.indices, columns) for each in rows[1:])
        if not comm.allreduce(is_alike and len(diagonals) == len(starts) - 1, op=MPI.LAND):
            return None
        values = np.array([each.data for each in rows])
        return cls(comm, values, thetas, thetas @ values, starts, diagonals)

    def attained(self, coefficients: Array) -> float:
        """Return a Rayleigh quotient of Σ coefficients[q] A_q: the least of any single node."""
        ratios = coefficients @ self.terms[:, self.diagonals] / self.energy[self.diagonals]
        return self.comm.allreduce(ratios.min(initial=np.inf), op=MPI.MIN)

    def ends(self, ceiling: Callable[[Array, float], float]) -> Array | None:
        """Enclose each term's eigenvalues, shape (Q, 2), or give None if that would be loose.

        `ceiling(D, enough)` bounds the eigenvalues of a diagonal matrix in X.
        """
        limits = np.repeat(_STRONG * self.energy[self.diagonals], np.diff(self.starts))
        is_strong = np.abs(self.energy) > limits
        repelling = np.count_nonzero(self.energy > limits) - len(self.diagonals)
        if self.comm.allreduce(repelling):
            return None
        ends = np.zeros((len(self.terms), 2))
        # Two terms add up to X, so where one is least the other is largest.
        is_pair = len(self.terms) == 2 and bool((self.thetas > 0).all())
        for q, unit in enumerate(np.eye(len(self.terms))):
            ratios = self.terms[q, is_strong] / self.energy[is_strong]
            attained = self.attained(unit), self.attained(-unit)
            size = np.abs(attained).max()
            for side, sign in enumerate((1.0,) if is_pair else (1.0, -1.0)):
                ratio = self.comm.allreduce((sign * ratios).min(initial=np.inf), op=MPI.MIN)
                # Min-θ hangs on a semidefinite term being known as such.
                least = attained[side] - _LOOSE * size
                least = max(least, 0.0) if attained[side] >= 0 else least
                if ratio < least:
                    return None
                lacking = self._lacking(sign * self.terms[q], ratio)
                if self.comm.allreduce(bool(lacking.any()), op=MPI.LOR):
                    if ratio == least:
                        return None
                    ratio -= ceiling(lacking, _SHARP * min(ratio - least, abs(ratio) or np.inf))
                if ratio < least:
                    return None
                ends[q, side] = sign * (ratio - 10 * _ROUNDING * abs(ratio))
        if is_pair:
            ends[:, 1] = (1 + 10 * _ROUNDING - (self.thetas * ends[:, 0])[::-1]) / self.thetas
        return ends

    def _lacking(self, term: Array, ratio: float) -> Array:
        """Return D, without what only the rounding of the assembly has put there."""
        if len(term) == 0:
            return term
        rest = -ratio * self.energy
        rest += term
        centres = rest[self.diagonals]
        sums = np.add.reduceat(np.abs(rest, out=rest), self.starts[:-1])
        lacking = sums - np.abs(centres) - centres
        sizes = np.abs(term[self.diagonals]) + abs(ratio) * self.energy[self.diagonals]
        return np.where(lacking > _ROUNDING * sizes, lacking, 0.0)
