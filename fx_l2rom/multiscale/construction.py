"""Building the multiscale space: local modes first, then rounds of enrichment."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array, local_rows
from fx_l2rom.distributed.parallel import collective
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.models.reassembled import solver_in
from fx_l2rom.models.setup import Setup
from fx_l2rom.multiscale.basis import basis_matrix
from fx_l2rom.multiscale.cells import distribute
from fx_l2rom.multiscale.coarse import CoarseSpace, project
from fx_l2rom.multiscale.elements import principal_matrices
from fx_l2rom.multiscale.enrichment import energies, enriched, local_corrections, residuals, sizes
from fx_l2rom.multiscale.grid import Grid
from fx_l2rom.multiscale.partition import partition_of_unity
from fx_l2rom.multiscale.products import forget_tiles
from fx_l2rom.multiscale.references import Ratios, choose_references, nearest
from fx_l2rom.multiscale.spectral import SnapshotSpace, local_modes
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.saddle import has_few_controls
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.covering import covering_points


@dataclass(frozen=True, eq=False)
class Construction:
    """A coarse space, and what was learnt on the way to it."""

    space: CoarseSpace
    spectra: Array  # (neighbourhoods, modes), NaN where there are fewer
    estimate: float | None  # the worst estimated error, if a tolerance asked for it


def build_space(
    setup: Setup,
    grid: Grid,
    *,
    modes: int,
    snapshots: SnapshotSpace,
    rounds: int,
    tolerance: float | None,
    tick: Callable[[], None],
) -> Construction:
    """Enrich `rounds` times, or until the estimate meets `tolerance`; `tick` follows each stage."""
    operators = setup.operators
    comm, parameters = operators.comm, operators.problem.parameters
    ratios = Ratios(operators, grid)
    references, is_used = choose_references(parameters, ratios)
    is_wide = snapshots == "oversampled" or rounds > 0 or tolerance is not None
    cells = distribute(
        operators.states,
        grid,
        principal_matrices(operators, references),
        *_boundary_values(operators),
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
        basis, is_last = (
            basis_matrix(operators, neighbourhoods),
            done == rounds and tolerance is None,
        )
        if is_last:
            del cells, chi, neighbourhoods  # the projection is the peak of the memory
        space = project(setup, basis)
        tick()
        if is_last:
            break
        # Fresh points each round cover the domain, and keep the estimate honest.
        size = min(len(parameters), 6)
        points = covering_points(parameters, inner=2 + 2 * size, corners=2 * size, seed=done + 1)
        solved = list(zip(points, _solutions(setup, space, points), strict=True))
        scales = np.concatenate([sizes(operators, *each) for each in solved])
        loads = np.hstack([residuals(operators.at(p).system, p, found) for p, found in solved])
        operator = nearest(ratios, references, np.repeat(points, 2, axis=0))
        candidates, errors = local_corrections(
            operators, cells, chi, neighbourhoods, loads / scales, operator
        )
        if tolerance is not None:
            if previous is not None:
                # Residuals miss how a small β amplifies errors; the last round's change shows it.
                pairs = zip(solved, _solutions(setup, previous, points), strict=True)
                changes = np.vstack([np.subtract(new[1:], old[1:]) for (_, new), old in pairs]).T
                errors = np.maximum(errors, np.sqrt(energies(operators, changes)) / scales)
                previous.basis.destroy()
            estimate = float(errors.max())
            if done == rounds or (done > 0 and estimate <= tolerance):
                break
            previous = space
        else:
            space.basis.destroy()
        # Two functions a node. The first round gives up to half of its share to those that further
        # references or Dirichlet data added, so the size stays near nodes × (modes + 2 rounds).
        surplus = np.clip(space.system.size - modes * len(spectra), 0, len(spectra)) * (done == 0)
        neighbourhoods = enriched(comm, neighbourhoods, candidates, 2 * len(spectra) - int(surplus))
    forget_tiles(space.basis)
    return Construction(space, padded, estimate)


def _boundary_values(operators: Operators) -> tuple[Array, NDArray[np.bool_]]:
    """Return the shapes that the Dirichlet values are made of, and where they can have any."""
    lifts, is_steered = operators.boundary_shapes, np.zeros_like(operators.states.free)
    for term in operators.extension.terms:
        if has_few_controls(operators.system):
            lifts = np.vstack([lifts, local_rows(term).toarray().T])
        else:
            is_steered |= np.diff(local_rows(term).indptr) > 0
    return lifts, is_steered


def _solutions(setup: Setup, space: CoarseSpace, points: Array) -> list[Triple]:
    solver = solver_in(setup, space, Choices.of("factor", {}, "fx_l2rom_enrich_"))
    return Discretisation(setup, space, solver, None).snapshots(points)
