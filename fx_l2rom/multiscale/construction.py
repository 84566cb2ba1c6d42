"""Building the multiscale space: local modes first, then rounds of enrichment."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import collective, total
from fx_l2rom.multiscale.basis import basis_matrix
from fx_l2rom.multiscale.cells import distribute
from fx_l2rom.multiscale.coarse import project, prolong, restrict
from fx_l2rom.multiscale.elements import element_matrices
from fx_l2rom.multiscale.enrichment import energies, enriched, local_corrections, residuals, sizes
from fx_l2rom.multiscale.grid import Grid
from fx_l2rom.multiscale.partition import partition_of_unity
from fx_l2rom.multiscale.references import Ratios, choose_references, covering_points, nearest
from fx_l2rom.multiscale.spectral import SnapshotSpace, local_modes
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.optimality.elimination import Eliminated
from fx_l2rom.optimality.saddle import SaddleSolver


@dataclass(frozen=True, eq=False)
class Space:
    """A basis, the system in its span, and what was learnt on the way."""

    basis: PETSc.Mat
    system: Eliminated
    spectra: Array  # (neighbourhoods, modes), NaN where there are fewer
    estimate: float | None  # the worst estimated error, if a tolerance asked for it
    description = "the multiscale model"

    @property
    def keys(self) -> Index:
        return np.arange(self.system.size)

    def prolong(self, coefficients: Array) -> Array:
        return prolong(self.basis, coefficients)

    def restrict(self, functionals: Array) -> Array:
        return restrict(self.basis, functionals)


def build_space(
    operators: Operators,
    fine: Eliminated,
    grid: Grid,
    *,
    modes: int,
    snapshots: SnapshotSpace,
    rounds: int,
    tolerance: float | None,
    tick: Callable[[], None],
) -> Space:
    """Enrich `rounds` times, or until the estimate meets `tolerance`; `tick` follows each stage."""
    comm, parameters = operators.comm, operators.problem.parameters
    ratios = Ratios(operators, grid)
    references, is_used = choose_references(parameters, ratios)
    is_wide = snapshots == "oversampled" or rounds > 0 or tolerance is not None
    cells = distribute(
        operators.states,
        grid,
        element_matrices(operators, references),
        operators.lift.terms,
        oversampled=is_wide,
    )
    with collective(comm):
        chi = partition_of_unity(cells)
        neighbourhoods = local_modes(cells, chi, modes, snapshots, is_used)
    spectra = list(itertools.chain(*comm.allgather([n.spectrum for n in neighbourhoods])))
    width = max(map(len, spectra))
    padded = np.array([np.pad(s, (0, width - len(s)), constant_values=np.nan) for s in spectra])

    estimate, previous = None, None
    for done in itertools.count():
        basis, system = project(operators, fine, basis_matrix(operators, neighbourhoods))
        tick()
        if done == rounds and tolerance is None:
            break
        # Fresh points each round cover the domain, and keep the estimate honest.
        size = min(len(parameters), 6)
        points = covering_points(parameters, inner=2 + 2 * size, corners=2 * size, seed=done + 1)
        pairs = _solutions(comm, basis, system, points)
        scales = np.concatenate(
            [sizes(operators, *solved) for solved in zip(points, pairs, strict=True)]
        )
        loads = np.hstack([residuals(fine, *solved) for solved in zip(points, pairs, strict=True)])
        operator = nearest(ratios, references, np.repeat(points, 2, axis=0))
        candidates, errors = local_corrections(
            operators, cells, chi, neighbourhoods, loads / scales, operator
        )
        if tolerance is not None:
            if previous is not None:
                # Residuals miss how a small β amplifies errors; the last round's change shows it.
                changes = np.hstack(pairs) - np.hstack(_solutions(comm, *previous, points))
                errors = np.maximum(errors, np.sqrt(energies(operators, changes)) / scales)
                previous[0].destroy()
            estimate = float(errors.max())
            if done == rounds or (done > 0 and estimate <= tolerance):
                break
            previous = basis, system
        else:
            basis.destroy()
        # Two functions a node. The first round gives up to half of its share to those that further
        # references or Dirichlet data added, so the size stays near nodes × (modes + 2 rounds).
        surplus = np.clip(system.size - modes * len(spectra), 0, len(spectra)) if done == 0 else 0
        neighbourhoods = enriched(comm, neighbourhoods, candidates, 2 * len(spectra) - int(surplus))
    return Space(basis, system, padded, estimate)


def _solutions(comm: MPI.Comm, basis: PETSc.Mat, system: Eliminated, points: Array) -> list[Array]:
    """Return the fine columns (U, Λ) at each point. The ranks share the coarse solves."""
    solver = SaddleSolver(system, "factor", {}, "fx_l2rom_enrich_")
    pairs = np.zeros((len(points), system.size, 2))
    with collective(comm):
        for k in range(comm.rank, len(points), comm.size):
            pairs[k] = np.column_stack(solver.solve(points[k]))
    return [prolong(basis, pair) for pair in total(comm, pairs)]
