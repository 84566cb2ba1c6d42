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
from fx_l2rom.distributed.dofs import Dofs, bounding_box
from fx_l2rom.distributed.parallel import total
from fx_l2rom.distributed.subspaces import is_lagrange, subspaces
from fx_l2rom.optimality import terms
from fx_l2rom.optimality.terms import Matrices, Vectors
from fx_l2rom.problem.cost import Cost
from fx_l2rom.problem.measures import union
from fx_l2rom.problem.objective import controlled_region
from fx_l2rom.problem.statement import ControlProblem

_TRACE = 1e-24  # the mass that rounding gives a function off a facet: an error of 1e-12, squared
_NOISE = 1e-12  # a share that may be all that is left of terms that cancel
_OFFSET = 1e-2  # a trend that leaves less of the misfit than this would cost four digits of J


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
) -> tuple[Vectors, Array]:
    """Return the terms of g, and what each has on the boundary beyond its trend; (terms, entries).

    g is the Dirichlet `data` on the boundary. Inside it is zero, or the data's mean or affine trend
    if that brings g much closer to the target, as when both are 2e7 Pa ± 1 or hydrostatic. The
    unknowns then hold the variation alone, and keep their digits.
    """

    def at_centre(vectors: Vectors) -> Array:
        thetas = weights((theta for theta, _ in vectors), centre[None])[0]
        parts = (c * term for c, (_, term) in zip(thetas, vectors, strict=True))
        return sum(parts, np.zeros(len(states.free)))

    def lift_with(trends: Array) -> Vectors:
        return [(t, np.where(states.free, x, g)) for (t, g), x in zip(data, trends, strict=True)]

    def misfit(trends: Array) -> float:
        lift = at_centre(lift_with(trends))
        observed = at_centre([(theta, apply(term, lift)) for theta, term in observation])
        return norm(states.comm, observed - at_centre(target))

    values = np.array([g for _, g in data]).reshape(len(data), len(states.free))
    best = np.zeros_like(values)
    for degree in (0, 1) if data else ():
        trends = _trends(states, values, degree)
        best = trends if misfit(trends) < _OFFSET * misfit(best) else best
    rest = (values - best) * ~states.free
    return lift_with(best), np.where(np.abs(rest) > _NOISE * np.abs(best), rest, 0.0)


def _trends(states: Dofs, values: Array, degree: int) -> Array:
    """Fit each component of each row of `values`, on the fixed entries, by a polynomial in x."""
    comm, trends = states.comm, np.zeros_like(values)
    low, high = bounding_box(states.space.mesh)
    for part in filter(lambda part: is_lagrange(part.space), subspaces(states.space)):
        nodes = part.owned.reshape(-1, part.space.dofmap.index_map_bs)
        basis = np.ones((len(nodes), 1))
        if degree:
            x = part.space.tabulate_dof_coordinates()[: len(nodes), : len(low)]
            basis = np.hstack([basis, (x - (low + high) / 2) / (high - low).max()])
        for entries in nodes.T:
            fixed = basis * ~states.free[entries, None]
            inverse = np.linalg.pinv(total(comm, fixed.T @ fixed), _NOISE)
            trends[:, entries] = total(comm, values[:, entries] @ fixed) @ inverse @ basis.T
    return trends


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
