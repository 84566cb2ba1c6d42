"""Building the multiscale space: local modes first, then rounds of enrichment."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from fx_l2rom.fem.algebra import Array
from fx_l2rom.fem.assembly import Operators
from fx_l2rom.fem.elimination import Eliminated
from fx_l2rom.fem.parallel import collective, total
from fx_l2rom.fem.saddle import SaddleSolver
from fx_l2rom.multiscale.anchors import Ratios, choose_anchors, nearest, spread
from fx_l2rom.multiscale.basis import basis_matrix
from fx_l2rom.multiscale.cells import distribute
from fx_l2rom.multiscale.coarse import project, prolong
from fx_l2rom.multiscale.elements import element_matrices
from fx_l2rom.multiscale.enrichment import enriched, local_corrections, scaled_residuals
from fx_l2rom.multiscale.grid import Grid
from fx_l2rom.multiscale.partition import partition_of_unity
from fx_l2rom.multiscale.spectral import Snapshots, offline_functions


@dataclass(frozen=True, eq=False)
class Space:
    """A basis, the system in its span, and what was learnt on the way."""

    basis: PETSc.Mat
    system: Eliminated
    spectra: Array  # (neighbourhoods, modes), NaN where there are fewer
    estimate: float | None  # the worst estimated error, if a tolerance asked for it


def build_space(
    operators: Operators,
    fine: Eliminated,
    grid: Grid,
    *,
    modes: int,
    snapshots: Snapshots,
    rounds: int,
    tolerance: float | None,
    tick: Callable[[], None],
) -> Space:
    """Enrich `rounds` times, or until the estimate meets `tolerance`; `tick` follows each stage."""
    comm, parameters = operators.comm, operators.problem.parameters
    ratios = Ratios(operators, grid)
    anchors, is_used = choose_anchors(parameters, ratios)
    is_wide = snapshots == "oversampled" or rounds > 0 or tolerance is not None
    cells = distribute(
        operators.states,
        grid,
        element_matrices(operators, anchors),
        operators.lift.terms,
        oversampled=is_wide,
    )
    with collective(comm):
        chi = partition_of_unity(cells)
        neighbourhoods = [
            offline_functions(cells, chi, node, modes, snapshots, np.flatnonzero(is_used[node]))
            for node in cells.owned
        ]
    spectra = list(itertools.chain(*comm.allgather([n.spectrum for n in neighbourhoods])))
    width = max(map(len, spectra))
    padded = np.array([np.pad(s, (0, width - len(s)), constant_values=np.nan) for s in spectra])

    estimate = None
    for done in itertools.count():
        basis, system = project(operators, fine, basis_matrix(operators, neighbourhoods))
        tick()
        if done == rounds and tolerance is None:
            break
        # Fresh points each round cover the domain, and keep the estimate honest.
        size = min(len(parameters), 6)
        points = spread(parameters, inner=2 + 2 * size, corners=2 * size, seed=done + 1)
        residuals = _residuals(operators, fine, basis, system, points)
        operator = nearest(ratios, anchors, np.repeat(points, 2, axis=0))
        candidates, errors = local_corrections(
            operators, cells, chi, neighbourhoods, residuals, operator
        )
        estimate = None if tolerance is None else float(errors.max())
        if done == rounds or (tolerance is not None and errors.max() <= tolerance):
            break
        # Two functions a node. The first round gives up to half of its share to those that further
        # anchors or Dirichlet data added, so the size stays near nodes × (modes + 2 rounds).
        surplus = np.clip(system.size - modes * len(spectra), 0, len(spectra)) if done == 0 else 0
        neighbourhoods = enriched(comm, neighbourhoods, candidates, 2 * len(spectra) - int(surplus))
        basis.destroy()
    return Space(basis, system, padded, estimate)


def _residuals(
    operators: Operators, fine: Eliminated, basis: PETSc.Mat, system: Eliminated, points: Array
) -> Array:
    comm, solver = operators.comm, SaddleSolver(system, "factor", {}, "fx_l2rom_enrich_")
    pairs = np.zeros((len(points), system.size, 2))
    with collective(comm):
        for k in range(comm.rank, len(points), comm.size):
            pairs[k] = np.column_stack(solver.solve(points[k]))
    solved = zip(points, total(comm, pairs), strict=True)
    return np.hstack(
        [scaled_residuals(operators, fine, point, prolong(basis, pair)) for point, pair in solved]
    )
