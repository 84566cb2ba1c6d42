"""The Galerkin projection of the optimality system onto the span of the multiscale basis P.

The control stays on the fine mesh. Where it can be eliminated once for all μ, it enters through
Pᵀ G P alone, and a coarse solve touches nothing of the mesh. If the system is then small, every
rank holds it whole, and the ranks can solve at different parameters side by side.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI
import numpy as np
from petsc4py import PETSc
from scipy import sparse

from fx_l2rom.distributed.algebra import (
    AffineMatrix,
    Array,
    apply,
    from_rows,
    is_diagonal,
    multiple_of,
    sharing_pattern,
    zeros,
)
from fx_l2rom.distributed.dofs import Index
from fx_l2rom.distributed.inverse import CHOLESKY, Inverse
from fx_l2rom.distributed.parallel import total
from fx_l2rom.models.setup import Setup
from fx_l2rom.multiscale.basis import independent_columns, replicated
from fx_l2rom.multiscale.products import triple_product
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.saddle import suits_presb
from fx_l2rom.optimality.schur import SchurComplement, control_inverse, explicit_schur
from fx_l2rom.optimality.system import OptimalitySystem, Triple
from fx_l2rom.reduced.affine import Affine

_COLUMNS_AT_ONCE = 32
_MOST_COLUMNS = 3000  # for which a continuous control is eliminated, at one mass solve each
_MOST_REPLICATED = 20_000  # functions, whose matrices and factor take some hundred megabytes


@dataclass(frozen=True, eq=False)
class CoarseSpace:
    """The `TrialSpace` of a multiscale model."""

    operators: Operators
    basis: PETSc.Mat
    mass: PETSc.Mat
    system: OptimalitySystem
    solved: OptimalitySystem
    schur: SchurComplement | None  # the fine one, if the control is eliminated
    # Where the operators are assembled at each μ: the projections of the terms that do not change
    _fixed: dict[Any, Any] | None = None
    _at: dict[Operators, CoarseSpace] = field(default_factory=dict)
    description = "the multiscale model"

    @property
    def keys(self) -> Index:
        return np.arange(*self.basis.getOwnershipRangeColumn())

    @property
    def solved_keys(self) -> list[Index]:
        controls = np.arange(0) if self.schur else self.operators.controls.keys
        return [controls, self.keys if self.solved is self.system else np.arange(self.system.size)]

    def on(self, operators: Operators) -> CoarseSpace:
        schur = self.schur if len(operators.system.penalty) == 1 else None
        return _spanned(replace(self, operators=operators, schur=schur, _at={}))

    def at(self, point: Array) -> CoarseSpace:
        operators = self.operators.at(point)
        if operators is self.operators:
            return self
        if operators not in self._at:
            self._at.clear()
            self._at[operators] = self.on(operators)
        return self._at[operators]

    def expand(self, point: Array, solution: Triple) -> Triple:
        pair = np.column_stack(solution[1:])
        state, adjoint = self.prolong(pair if self.solved is self.system else pair[self.keys]).T
        if self.schur is None:
            return Triple(solution.control, state, adjoint)
        fine = self.operators.at(point).system
        is_kept = fine.penalty is self.operators.system.penalty
        schur = self.schur if is_kept else SchurComplement(fine, "fx_l2rom_")
        return Triple(schur.control(point, adjoint), state, adjoint)

    def prolong(self, coefficients: Array) -> Array:
        return apply(self.basis, coefficients)

    def restrict(self, functionals: Array) -> Array:
        return apply(self.basis, functionals, transpose=True)

    def project(self, matrix: PETSc.Mat, *, rows_only: bool = False) -> PETSc.Mat:
        return (
            self.basis.transposeMatMult(matrix) if rows_only else triple_product(self.basis, matrix)
        )


def project(setup: Setup, basis: PETSc.Mat) -> CoarseSpace:
    """Return the space of the independent columns of `basis`, which is used up."""
    operators, fine = setup.operators, setup.operators.system
    basis, mass = independent_columns(basis, operators.mass)
    is_fixed = suits_presb(fine) and len(fine.penalty) == 1 and not len(setup.doubtful_points)
    is_cheap = basis.getSize()[1] <= _MOST_COLUMNS or is_diagonal(fine.penalty.layout)
    is_eliminated = is_fixed and is_cheap and operators.limits is None
    schur = SchurComplement(fine, "fx_l2rom_") if is_eliminated else None
    fixed: dict[Any, Any] | None = None if operators.is_affine else {}
    return _spanned(CoarseSpace(operators, basis, mass, fine, fine, schur, fixed))


def _spanned(space: CoarseSpace) -> CoarseSpace:
    """Return the space with the projected system of its operators."""
    operators, fine, basis = space.operators, space.operators.system, space.basis

    def once(key: Any, make: Callable[[], Any]) -> Any:
        """Keep what is made of the central operators, which those at another μ may share."""
        if space._fixed is None or (operators.is_affine and id(key) not in space._fixed):
            return make()
        if id(key) not in space._fixed:
            space._fixed[id(key)] = key, make()
        return space._fixed[id(key)][1]

    def projected(term: PETSc.Mat) -> PETSc.Mat:
        if (factor := multiple_of(term, mass)) is None:
            return space.project(term)
        result = space.mass.copy()
        result.scale(factor)
        return result

    def square(term: PETSc.Mat) -> PETSc.Mat:
        return (
            projected(term) if space._fixed is None else once(term, lambda: projected(term)).copy()
        )

    def rows(matrix: AffineMatrix) -> AffineMatrix:
        return once(matrix, lambda: matrix.map(lambda term: space.project(term, rows_only=True)))

    size, mass = basis.getLocalSize()[1], once(basis, lambda: operators.mass)
    stiffness, observation = sharing_pattern(
        fine.stiffness.map(square), fine.observation.map(square)
    )
    nothing = AffineMatrix.of([], zeros(fine.comm, size, size))
    system = replace(fine, stiffness=stiffness, observation=observation, schur=nothing)
    if space.schur is None:
        system = replace(system, cross=rows(fine.cross), coupling=rows(fine.coupling))
    else:
        schur = once(fine.penalty, lambda: _schur(space, nothing.layout))
        system = _without_control(space, replace(system, schur=schur))
    system = _with_vectors(system, lambda v: space.restrict(v.T).T)
    # A reassembly takes all ranks, which so cannot solve side by side.
    is_whole = space.schur and space._fixed is None and system.size <= _MOST_REPLICATED
    own = space.schur and (
        SchurComplement(fine, "fx_l2rom_") if operators.is_affine else space.schur
    )
    return replace(space, system=system, solved=_whole(system) if is_whole else system, schur=own)


def _schur(space: CoarseSpace, layout: PETSc.Mat) -> AffineMatrix:
    """Return the projected G = B R⁻¹ Bᵀ, for an R of one term."""
    fine, centre = space.operators.system, space.operators.centre
    penalty, couplings = fine.penalty(centre), list(fine.coupling.items())
    ratio = fine.penalty.weights(centre)[0] / fine.penalty.thetas[0]
    pairs = [
        (s * t * ratio, _projected_schur(space, left, penalty, right))
        for s, left in couplings
        for t, right in couplings
    ]
    penalty.destroy()
    return AffineMatrix.of(pairs, layout)


def _without_control(space: CoarseSpace, system: OptimalitySystem) -> OptimalitySystem:
    """Put F = R⁻¹ (r + BᵀΛ) into the vectors, which stay fine, and drop the control's blocks."""
    fine, centre, comm = space.operators.system, space.operators.centre, system.comm
    couplings, size = list(fine.coupling.items()), len(space.keys)
    ratio = fine.penalty.weights(centre)[0] / fine.penalty.thetas[0]
    inverse = control_inverse(fine.penalty(centre), "fx_l2rom_", is_mass=True)
    (preference, target, load), outputs = fine.right, fine.outputs
    preferred = [(theta * ratio, inverse(term)) for theta, term in preference.items()]
    weighed = [(theta * ratio, inverse(term.T)) for theta, term in outputs.on[0].items()]
    load = load.plus((s * t, apply(b, f)) for s, b in couplings for t, f in preferred)
    on_adjoint = outputs.on[2].plus(
        (s * t, apply(b, w).T) for s, b in couplings for t, w in weighed
    )
    offset = outputs.offset.plus(
        (s * t, total(comm, r @ w)) for s, r in preference.items() for t, w in weighed
    )
    inverse.destroy()
    none = AffineMatrix.of([], zeros(comm, size, 0))
    return replace(
        system,
        penalty=AffineMatrix.of([], zeros(comm, 0, 0)),
        cross=none,
        coupling=none,
        right=(Affine.of([], (0,)), target, load),
        outputs=replace(
            outputs,
            on=(Affine.of([], (*offset.shape, 0)), outputs.on[1], on_adjoint),
            offset=offset,
        ),
    )


def _projected_schur(
    space: CoarseSpace, left: PETSc.Mat, penalty: PETSc.Mat, right: PETSc.Mat
) -> PETSc.Mat:
    """Return Pᵀ left R⁻¹ rightᵀ P."""
    if is_diagonal(penalty):
        fine = explicit_schur(left, penalty, right)
        result = space.project(fine)
        fine.destroy()
        return result
    # R⁻¹ is dense, but decays so fast that most entries fall below rounding.
    comm, keys, count = space.operators.comm, space.keys, space.basis.getSize()[1]
    factor = Inverse(penalty, CHOLESKY, "fx_l2rom_schur_")
    parts = [sparse.csc_array((len(keys), 0))]
    for first in range(0, count, _COLUMNS_AT_ONCE):
        units = 1.0 * (keys[:, None] == np.arange(first, min(first + _COLUMNS_AT_ONCE, count)))
        pulled = apply(right, space.prolong(units), transpose=True)
        part = space.restrict(apply(left, factor(pulled)))
        largest = np.abs(part).max(axis=0, initial=0.0)
        comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        parts.append(sparse.csc_array(np.where(np.abs(part) < 1e-17 * largest, 0.0, part)))
    factor.ksp.destroy()
    return from_rows(comm, sparse.hstack(parts))


def _with_vectors(system: OptimalitySystem, function: Callable[[Array], Array]) -> OptimalitySystem:
    """Apply `function` to the rows (k, n) of every term that lives on the state's unknowns."""

    def mapped(affine: Affine) -> Affine:
        *shape, size = affine.terms.shape
        rows = function(affine.terms.reshape(int(np.prod(shape)), size))
        return Affine(affine.thetas, rows.reshape(*shape, rows.shape[1]))

    right, on = system.right, system.outputs.on
    outputs = replace(system.outputs, on=(on[0], mapped(on[1]), mapped(on[2])))
    return replace(system, right=(right[0], mapped(right[1]), mapped(right[2])), outputs=outputs)


def _whole(system: OptimalitySystem) -> OptimalitySystem:
    """Give every rank its own copy of a system without control."""
    comm = system.comm
    if comm.size == 1:
        return system

    def whole(matrix: AffineMatrix) -> AffineMatrix:
        return matrix.map(lambda term: from_rows(MPI.COMM_SELF, replicated(term.copy())))

    stiffness, observation = sharing_pattern(whole(system.stiffness), whole(system.observation))
    none = AffineMatrix.of([], zeros(MPI.COMM_SELF, system.size, 0))
    return replace(
        _with_vectors(system, lambda rows: np.hstack(comm.allgather(rows))),
        comm=MPI.COMM_SELF,
        penalty=AffineMatrix.of([], zeros(MPI.COMM_SELF, 0, 0)),
        cross=none,
        coupling=none,
        stiffness=stiffness,
        observation=observation,
        schur=whole(system.schur),
    )
