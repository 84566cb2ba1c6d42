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


@dataclass(frozen=True, eq=False)
class Sampled:
    """A factor at this rank's nodes, which the `parts` (nodes, k) of its expression describe."""

    comm: MPI.Comm
    parts: Array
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

    tests, count = factor.evaluate(points(_TEST_POINTS, 0), factor.parts), 1280 if is_drawn else 256
    while True:
        most = min(count // _SNAPSHOTS_PER_TERM, MOST_TERMS)
        snapshots = factor.evaluate(points(count, 1), factor.parts)
        sites, cardinals, error = _pivoted(factor, snapshots, tests, most, measure, aim)
        is_hopeless = is_drawn and enough >= error > aim * (MOST_TERMS / most) ** _FASTEST
        if error <= aim or len(sites) < most or most == MOST_TERMS or is_hopeless:
            return sites, cardinals, error <= enough
        count = min(2 * count, _SNAPSHOTS_PER_TERM * MOST_TERMS)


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
    lengths = np.sqrt(total(comm, np.vecdot(rest, rest)))
    rest /= np.where(lengths > 0, lengths, 1.0)[:, None]
    sizes = np.square(factor.scales(rest)).sum(axis=0)
    # Errors often tie. A slight preference that depends on a site's values decides among them, so
    # that neither rounding nor the partition does.
    unit = parts / np.maximum(largest(comm, parts.T), np.finfo(float).tiny)
    preference = 1 + 1e-4 * np.sin(unit @ np.sqrt(2 + np.arange(parts.shape[1])))
    sites, cardinals, misses = (
        np.empty((0, parts.shape[1])),
        np.empty((0, len(parts))),
        tests.copy(),
    )
    while (error := measure(largest(comm, misses / scales))) > aim and len(sites) < most:
        scores = np.einsum("kj,kj->j", rest, rest) / sizes * preference
        best, owner = comm.allreduce((scores.max(initial=0), comm.rank), op=MPI.MAXLOC)
        if best <= _ROUNDING**2:
            break
        j = scores.argmax() if comm.rank == owner else None
        there = (
            None
            if j is None
            else [each[..., j].copy() for each in (rest, misses, cardinals, parts.T)]
        )
        column, missed, overlap, site = comm.bcast(there, root=owner)
        new = column @ rest / (column @ column)
        for matrix, left in ((rest, column), (misses, missed), (cardinals, overlap)):
            if matrix.size:
                dger(-1.0, new, left, a=matrix.T, overwrite_a=True)
        sites, cardinals = np.vstack([sites, site]), np.vstack([cardinals, new])
    return sites, cardinals, error


def largest(comm: MPI.Comm, rows: Array) -> Array:
    """Return the largest magnitude in each row, over all ranks."""
    result = np.abs(rows).max(axis=1, initial=0.0)
    comm.Allreduce(MPI.IN_PLACE, result, op=MPI.MAX)
    return result
