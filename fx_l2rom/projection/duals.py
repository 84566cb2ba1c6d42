"""Two ways to give functionals coordinates, in which their Euclidean norm is their size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.dofs import Index, noise
from fx_l2rom.distributed.parallel import total

_FLOOR = 1e-13  # of a representer's norm: what rounding leaves of one that is in the span
_COLUMNS_AT_ONCE = (10, 32)  # enough for a quick block solve, and for a pass over a large basis
_PROBES = 24  # they halve a norm once in ten thousand times


@dataclass(frozen=True, eq=False)
class Riesz:
    """The dual norm itself: that of the Riesz representers, kept in an orthonormal `basis`."""

    basis: Basis
    inverse: Callable[[Array], Array]

    def __len__(self) -> int:
        return len(self.basis)

    def __call__(self, functionals: list[Array]) -> Array:
        """Take in vectors, and return their coordinates as columns."""
        width, blocks = int(np.clip(len(self) // 16, *_COLUMNS_AT_ONCE)), [np.empty((0, 0))]
        for start in range(0, len(functionals), width):
            loads = np.array(functionals[start : start + width]).T
            blocks.append(self.basis.extend(self.inverse(loads), _FLOOR, images=loads))
        return np.hstack([padded(block, len(self)) for block in blocks])

    def of_representers(self, columns: Array) -> Array:
        """Do the same for functionals whose representers are known."""
        return self.basis.extend(columns, _FLOOR)


@dataclass(frozen=True, eq=False)
class Sketch:
    """An estimate of the representers' L² norm, which keeps no vector for each and needs no solve.

    Let D be the mass matrix's diagonal and ω random, of unit variance. Then the mean square of
    (X⁻¹ √D ω)ᵀ r is that norm of X⁻¹ r. The `probes` are a few such vectors.
    """

    comm: MPI.Comm
    probes: Array

    @classmethod
    def of(
        cls, comm: MPI.Comm, inverse: Callable[[Array], Array], masses: Array, keys: Index
    ) -> Sketch:
        """Make the probes. `inverse` need only be roughly X⁻¹."""
        random = np.sqrt(3 * masses / _PROBES) * [noise(keys, k) for k in range(_PROBES)]
        return cls(comm, inverse(random.T).T)

    def __len__(self) -> int:
        return len(self.probes)

    def __call__(self, functionals: list[Array]) -> Array:
        """Return the coordinates of vectors, as columns."""
        rows = np.reshape(functionals, (len(functionals), self.probes.shape[1]))
        return total(self.comm, self.probes @ rows.T)


def padded(coordinates: Array, rows: int) -> Array:
    """Give coordinates a zero for each vector that their basis has gained since."""
    return np.pad(coordinates, ((0, rows - len(coordinates)), (0, 0)))
