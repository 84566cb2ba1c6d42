"""Which entries are unknowns, and what the state's are measured from."""

from __future__ import annotations

from mpi4py import MPI
import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    AffineMatrix,
    Array,
    apply,
    diagonal,
    entrywise,
    norm,
    weights,
)
from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.subspaces import is_lagrange, subspaces
from fx_l2rom.optimality import terms
from fx_l2rom.optimality.terms import Matrices, Vectors
from fx_l2rom.problem.cost import Cost
from fx_l2rom.problem.measures import union
from fx_l2rom.problem.objective import controlled_region
from fx_l2rom.problem.statement import ControlProblem

_TRACE = 1e-24  # the mass that rounding gives a function off a facet: an error of 1e-12, squared
_NOISE = 1e-12  # a diagonal entry that may be what is left of terms that cancel
_OFFSET = 1e-2  # a constant that leaves less of the misfit than this would cost four digits of J


def control_unknowns(
    problem: ControlProblem, cost: Cost, penalty: Matrices, others: Matrices, linear: Vectors
) -> tuple[Dofs, PETSc.Mat]:
    """Return the control's entries that the problem depends on, and their L² mass matrix.

    `others` are the matrices that have the control's columns. The norm is that of the region where
    the control acts or is penalised.
    """
    space, comm = problem.control_space, problem.mesh.comm
    penalised = [
        integral
        for integral in cost.integrals
        if cost.control in ufl.algorithms.extract_coefficients(integral.integrand())
    ]
    region = ufl.Form([*controlled_region(problem).integrals(), *penalised])
    square = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
    mass = terms.matrix("control", union(region)(square))
    is_inside = _exceeds(comm, diagonal(mass), _TRACE)
    if not comm.allreduce(bool(is_inside.any()), op=MPI.LOR):
        raise ValueError("the control form's measure covers nothing")

    is_used = np.zeros_like(is_inside)
    for _, term in linear:
        is_used |= is_inside & (term != 0)
    for _, matrix in penalty:
        sizes = np.abs(diagonal(matrix))
        is_used |= (is_inside & (sizes > 0)) | _exceeds(comm, sizes, _NOISE)
    for _, matrix in others:
        probe = np.random.default_rng(0).uniform(1, 2, matrix.getLocalSize()[0])
        is_used |= is_inside & (apply(matrix, probe, transpose=True) != 0)
    if comm.allreduce(bool((is_used & ~is_inside).any()), op=MPI.LOR):
        # A normal derivative reaches entries that have no trace, and so no norm on the facets.
        mass.axpy(1.0, terms.matrix("control", square * ufl.dx))
    dofs = Dofs(space, is_used)
    return dofs, mass.createSubMatrix(dofs.index_set, dofs.index_set)


def _exceeds(comm: MPI.Comm, sizes: Array, share: float) -> NDArray[np.bool_]:
    return sizes > share * comm.allreduce(sizes.max(initial=0.0), op=MPI.MAX)


def lifted(
    states: Dofs, data: Vectors, observation: Matrices, target: Vectors, centre: Array
) -> Vectors:
    """Return the terms of g: the Dirichlet `data`, and inside zero or the data's mean.

    The mean is taken if it brings g close to the target, as when both are 2e7 Pa ± 1. The unknowns
    then hold the variation alone, and keep their digits.
    """
    if not data:
        return data
    comm, extended = states.comm, [(theta, g.copy()) for theta, g in data]
    for part in subspaces(states.space):
        size = part.space.dofmap.index_map_bs
        for entries in part.owned.reshape(-1, size).T if is_lagrange(part.space) else ():
            fixed, free = entries[~states.free[entries]], entries[states.free[entries]]
            count = comm.allreduce(len(fixed))
            for _, g in extended:
                g[free] = comm.allreduce(g[fixed].sum()) / max(count, 1)

    def at_centre(vectors: Vectors) -> Array:
        thetas = weights((theta for theta, _ in vectors), centre[None])[0]
        parts = (c * term for c, (_, term) in zip(thetas, vectors, strict=True))
        return sum(parts, np.zeros(len(states.free)))

    def misfit(lift: Vectors) -> float:
        observed = at_centre([(t, apply(m, at_centre(lift))) for t, m in observation])
        return norm(comm, observed - at_centre(target))

    return extended if misfit(extended) < _OFFSET * misfit(data) else data


def multipliers(states: Dofs, stiffness: AffineMatrix, centre: Array) -> NDArray[np.bool_] | None:
    """Mark the fields of a mixed state that act as Lagrange multipliers, such as a pressure.

    From the largest field down, a field is one if its own diagonal block is negative, or small
    against the Schur complement that the earlier fields give it.
    """
    if not states.space.ufl_element().is_mixed:
        return None
    comm, matrix = states.comm, stiffness(centre)
    own, squares = diagonal(matrix), entrywise(np.square, matrix)
    fields = [np.isin(np.flatnonzero(states.free), p.owned) for p in subspaces(states.space)]
    is_primal, sign = np.zeros(len(own), dtype=bool), 0.0
    for field in sorted(fields, key=lambda field: -comm.allreduce(field.sum())):
        inverse = np.divide(1, np.abs(own), out=np.zeros(len(own)), where=is_primal & (own != 0))
        trace, schur = (comm.allreduce(x[field].sum()) for x in (own, apply(squares, inverse)))
        sign = sign or np.sign(trace)
        if sign * trace > schur / 2:
            is_primal |= field
    return ~is_primal if comm.allreduce(bool((~is_primal).any()), op=MPI.LOR) else None
