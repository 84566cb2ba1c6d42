"""Online basis functions, driven by the residuals of coarse solutions.

At a few parameter values, the residuals of the state and adjoint equations are solved for on each
neighbourhood, slightly widened, and multiplied by its χ. The energy of these local solutions
estimates the error, and their leading directions, ranked over all neighbourhoods at once, are the
new functions. No step solves on the whole fine mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed.algebra import Array, columnwise
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.parallel import collective, total
from fx_l2rom.multiscale.cells import OVERSAMPLING, Cells
from fx_l2rom.multiscale.local import factor, finite
from fx_l2rom.multiscale.spectral import Neighbourhood, Patch
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.system import OptimalitySystem, Triple

_MOST = 6  # new functions in one neighbourhood and round
_NEGLIGIBLE = 1e-6  # of the largest energy
_ROUNDING = 1e-20  # a squared relative error that is only the solver's noise


@dataclass(frozen=True, eq=False)
class Candidates:
    """A neighbourhood's possible new functions, and the squared error that each explains."""

    functions: Array
    energies: Array


def residuals(fine: OptimalitySystem, point: Array, unknowns: Triple) -> Array:
    """Return the residuals of the state and the adjoint equation, as two columns."""
    _, of_adjoint, of_state = map(np.subtract, fine.right_at(point), fine.product(point, unknowns))
    return np.column_stack([of_state, of_adjoint])


def energies(operators: Operators, columns: Array) -> Array:
    """Return the squared energy norms of fine `columns`, at the centre of the parameters."""
    pushed = operators.system.stiffness.at(operators.centre)(columns)
    return np.abs(total(operators.comm, (columns * pushed).sum(axis=0)))


def sizes(operators: Operators, point: Array, unknowns: Triple) -> Array:
    """Return the energy norms of U + g and of Λ; infinite for zero, which has no relative error."""
    pair = np.column_stack(unknowns[1:])
    squares, points = energies(operators, pair), point[None]
    crossed = (
        2 * operators.states.embed(pair[:, 0]) + operators.lift(points)[0]
    ) @ operators.lift_force(points)[0]
    # A constant state has no energy, and rounding is all that the sum then holds.
    squares[0] = max(squares[0] + operators.comm.allreduce(crossed), 1e-12 * squares[0])
    return np.where(squares > 0, np.sqrt(squares), np.inf)


def local_corrections(
    operators: Operators,
    cells: Cells,
    chi: Array,
    neighbourhoods: Sequence[Neighbourhood],
    loads: Array,
    operator: tuple[Index, Array],
) -> tuple[list[Candidates], Array]:
    """Return each neighbourhood's candidates, and the estimated error of each column.

    `operator` names the reference, and its multiple, that stand for K in each column and place.
    """
    rows = np.sort(cells.rows[cells.rows >= 0])
    fetched = _fetch(operators, loads, rows)
    candidates, squares = [], np.zeros(loads.shape[1])
    with collective(operators.comm):
        for neighbourhood in neighbourhoods:
            references, multiples = (part[:, neighbourhood.node] for part in operator)
            patch = Patch.of(cells, chi, neighbourhood.node, OVERSAMPLING)
            inside = patch.is_inner & (patch.rows >= 0)
            local = fetched[np.searchsorted(rows, patch.rows[inside])] / multiples
            solutions, central = np.zeros((len(inside), len(references))), patch.stiffness(cells, 0)
            for reference in np.unique(references):
                stiffness = patch.stiffness(cells, reference) if reference else central
                solve = factor(stiffness[inside][:, inside])
                solutions[np.ix_(inside, references == reference)] = solve(
                    local[:, references == reference]
                )
            functions, energy = patch.pasted(solutions), central[patch.support][:, patch.support]
            squares += (functions * (energy @ functions)).sum(axis=0)
            candidates.append(_leading(functions, neighbourhood.functions, energy))
    return candidates, np.sqrt(total(operators.comm, squares))


def _leading(functions: Array, known: Array, energy: sparse.csr_array) -> Candidates:
    """Return the principal directions, in `energy`, of what `known` does not span yet."""
    pushed = energy @ known
    new = (
        functions - known @ np.linalg.lstsq(known.T @ pushed, pushed.T @ functions, rcond=1e-14)[0]
    )
    values, directions = np.linalg.eigh(finite(new.T @ (energy @ new)))
    return Candidates(new @ directions[:, -_MOST:], values[-_MOST:])


def enriched(
    comm: MPI.Comm,
    neighbourhoods: Sequence[Neighbourhood],
    candidates: Sequence[Candidates],
    budget: int,
) -> list[Neighbourhood]:
    """Add at most `budget` candidates, those of the largest energy on any rank."""
    local = np.concatenate([[], *(c.energies for c in candidates)])
    ranked = np.sort(np.concatenate([[0.0], *comm.allgather(local)]))[::-1]
    # Equal energies, as symmetry gives, stay on one side of the cut whatever the rounding.
    cut = max(1.0001 * ranked[min(budget, len(ranked) - 1)], _NEGLIGIBLE * ranked[0], _ROUNDING)
    pairs = zip(neighbourhoods, candidates, strict=True)
    return [n.extended(c.functions[:, c.energies > cut]) for n, c in pairs]


def _fetch(operators: Operators, columns: Array, rows: Index) -> Array:
    """Return the global `rows` of distributed columns."""
    source = operators.mass.createVecRight()
    wanted = PETSc.IS().createGeneral(rows.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    target = PETSc.Vec().createSeq(len(rows), comm=PETSc.COMM_SELF)
    scatter = PETSc.Scatter().create(source, wanted, target, None)
    fetched = columnwise(scatter.scatter, source, target, columns)
    scatter.destroy()
    wanted.destroy()
    return fetched
