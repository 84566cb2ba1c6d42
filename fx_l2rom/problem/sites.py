"""The sites x_j of an interpolation, and the functions q_j that go with them.

Snapshots of the factor fill a matrix with a row for each μ and a column for each node. A pivoted
Gram–Schmidt process on the columns picks the node that the earlier ones explain least, and the q_j
are the least-squares fit of all columns by those that were picked. For a log-normal field that
takes half the terms of the greedy choice of single snapshots.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dger

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.parallel import total
from fx_l2rom.parameters.covering import MANY_PARAMETERS, covering_points
from fx_l2rom.parameters.space import Parameters

MOST_TERMS = 300
_SNAPSHOTS_PER_TERM = 6  # with fewer, the fit follows the snapshots and not their source
_TEST_POINTS = 256
_SIGN = 0.9  # a relative error that leaves a positive factor positive
_FASTEST = 6  # a random field's error falls as about the third power of the terms, not this
_ROUNDING = 1e-14
_RETEST = 0.9  # the fall of the squares after which the unseen points are measured again
_AT_ONCE = 2**25  # numbers in the most snapshots, up to which a random field starts with those
_PUT_OFF, _FALL = 32, 1e-4  # steps at most, and the fall of the squares within them


@dataclass(frozen=True, eq=False)
class Sampled:
    """A factor at this rank's nodes, which the `parts` (nodes, k) of its expression describe."""

    comm: MPI.Comm
    parts: Array
    is_owned: NDArray[np.bool_]  # a ghost cell's nodes are also another rank's
    evaluate: Callable[[Array, Array], Array]  # from points and parts to (points, nodes)
    is_diffusive: bool

    def scales(self, exact: Array) -> Array:
        """Return what the errors of these snapshots are relative to."""
        is_positive = self.is_diffusive & (largest(self.comm, np.where(exact > 0, 0.0, 1.0)) == 0)
        sizes = np.maximum(largest(self.comm, exact), np.finfo(float).tiny)
        return np.where(is_positive[:, None], exact, sizes[:, None])


def choose_sites(
    factor: Sampled, parameters: Parameters, aim: float, enough: float
) -> tuple[Array, Array, bool]:
    """Return the parts at each x_j, the q_j, and whether their error at unseen μ is low `enough`.

    With many parameters that is asked of the mean over those μ, and of each only the right sign.
    """
    is_drawn = len(parameters) > MANY_PARAMETERS

    def points(count: int, seed: int) -> Array:
        if is_drawn:
            return parameters.sobol(count, seed)
        return covering_points(parameters, inner=count, corners=count // 4, seed=seed)

    def measure(errors: Array) -> float:
        return float(errors.mean() if is_drawn and errors.max() < _SIGN else errors.max())

    tests = factor.evaluate(points(_TEST_POINTS, 0), factor.parts)
    limit = _SNAPSHOTS_PER_TERM * MOST_TERMS
    is_small = limit * factor.comm.allreduce(factor.is_owned.sum()) <= _AT_ONCE
    count = 256 if not is_drawn else limit if is_small else 1280
    while True:
        most = min(count // _SNAPSHOTS_PER_TERM, MOST_TERMS)
        snapshots = factor.evaluate(points(count, 1), factor.parts)
        sites, cardinals, error = _pivoted(factor, snapshots, tests, most, measure, aim)
        is_hopeless = is_drawn and enough >= error > aim * (MOST_TERMS / most) ** _FASTEST
        if error <= aim or len(sites) < most or most == MOST_TERMS or is_hopeless:
            return sites, cardinals, error <= enough
        count = min(2 * count, limit)


def _pivoted(
    factor: Sampled,
    rest: Array,
    tests: Array,
    most: int,
    measure: Callable[[Array], float],
    aim: float,
) -> tuple[Array, Array, float]:
    """Use up the snapshots in `rest`, one site after another."""
    comm, parts, scales = factor.comm, factor.parts, factor.scales(tests)
    lengths = np.sqrt(total(comm, np.einsum("kj,kj,j->k", rest, rest, factor.is_owned)))
    rest /= np.where(lengths > 0, lengths, 1.0)[:, None]
    sizes = np.square(factor.scales(rest)).sum(axis=0)
    # Errors often tie. A slight preference that depends on a site's values decides among them, so
    # that neither rounding nor the partition does.
    unit = parts / np.maximum(largest(comm, parts.T), np.finfo(float).tiny)
    preference = 1 + 1e-4 * np.sin(unit @ np.sqrt(2 + np.arange(parts.shape[1])))
    sites, cardinals = np.empty((most, parts.shape[1])), np.empty((most, len(parts)))
    remainder, misses, tested, count = _Remainder(rest), tests.copy(), np.inf, 0
    while True:
        scores = remainder.squares / sizes * preference
        best, owner = comm.allreduce((scores.max(initial=0), comm.rank), op=MPI.MAXLOC)
        if remainder.refresh(best):
            continue
        is_last = count == most or best <= _ROUNDING**2
        if is_last or best < _RETEST * tested:
            error, tested = measure(largest(comm, misses / scales)), best
            if is_last or error <= aim:
                return sites[:count], cardinals[:count], error
        there, earlier = None, cardinals[:count]
        if comm.rank == owner:
            j = scores.argmax()
            there = remainder.column(j), *(x[:, j].copy() for x in (misses, earlier, parts.T))
        column, missed, overlap, sites[count] = comm.bcast(there, root=owner)
        new = cardinals[count] = remainder.take_out(column)
        for matrix, left in ((misses, missed), (earlier, overlap)):
            if matrix.size:
                dger(-1.0, new, left, a=matrix.T, overwrite_a=True)
        count += 1


class _Remainder:
    """What the chosen columns leave of the snapshots, which are used up.

    Steps are put off, so that each reads the matrix once and writes nothing. The columns' `squares`
    are then differences, which lose the digits by which they fall.
    """

    def __init__(self, snapshots: Array) -> None:
        self._matrix, self._fresh = snapshots, 0.0  # the best score since the last refresh
        self._left, self._right = snapshots[:, :0], snapshots[:0]
        self.squares = np.einsum("kj,kj->j", snapshots, snapshots)

    def column(self, j: int) -> Array:
        return self._matrix[:, j] - self._left @ self._right[:, j]

    def take_out(self, column: Array) -> Array:
        """Return each column's multiple of this one, which is taken from it."""
        square = column @ column
        new = (column @ self._matrix - column @ self._left @ self._right) / square
        self._left, self._right = (
            np.column_stack([self._left, column]),
            np.vstack([self._right, new]),
        )
        self.squares = self.squares - square * new**2
        return new

    def refresh(self, best: float) -> bool:
        """Take the steps if they are many or the `best` score has fallen far, and tell whether."""
        self._fresh = max(self._fresh, best)
        if len(self._right) < _PUT_OFF and not (len(self._right) and best < _FALL * self._fresh):
            return False
        for rows in np.array_split(np.arange(len(self._matrix)), _PUT_OFF):
            self._matrix[rows] -= self._left[rows] @ self._right
        self._left, self._right, self._fresh = self._left[:, :0], self._right[:0], 0.0
        self.squares = np.einsum("kj,kj->j", self._matrix, self._matrix)
        return True


def largest(comm: MPI.Comm, rows: Array) -> Array:
    """Return the largest magnitude in each row, over all ranks."""
    result = np.abs(rows).max(axis=1, initial=0.0)
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result
