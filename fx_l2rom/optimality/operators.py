"""The fine system with what it takes to read its solutions: fields, norms and the cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI
import numpy as np
import ufl
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import AffineMatrix, Array, apply
from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality import terms
from fx_l2rom.optimality.limits import NodalLimits
from fx_l2rom.optimality.system import ADJOINT, OptimalitySystem, Triple
from fx_l2rom.optimality.terms import Forms
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.problem.checked import MeshSplitter
from fx_l2rom.problem.constants import ParameterConstant
from fx_l2rom.problem.cost import Cost
from fx_l2rom.problem.statement import ControlProblem
from fx_l2rom.reduced.affine import Affine

_CANCELLED = 1e-7  # a sum that is this small against its terms has eight digits left


@dataclass(frozen=True)
class SplitForms:
    """The forms behind K, M and R, from which element matrices can be had."""

    state: Forms
    observation: Forms
    penalty: Forms


@dataclass(frozen=True, eq=False)
class Operators:
    """The control is F + f₀ and the state U + E F + g. Every method is collective.

    If some factor does not separate, the terms hold at the centre alone, and `at` gives others.
    """

    problem: ControlProblem
    cost: Cost
    splitter: MeshSplitter
    forms: SplitForms
    states: Dofs
    controls: Dofs
    system: OptimalitySystem
    control_mass: PETSc.Mat  # the control's L² norm, which the cost need not use
    extension: AffineMatrix  # E, with rows for all owned entries
    lift: Affine  # g, on all owned entries
    control_lift: Affine  # f₀, on the unknowns
    boundary_shapes: Array  # what each term of g has on the boundary beyond its trend inside
    known_mass: PETSc.Mat | None  # `whole_mass`, if it came with the cost
    lift_force: Affine  # K g at the centre, symmetrised, on all owned entries
    limits: NodalLimits | None  # bounds and sparsity, if there are any
    cost_offset: Affine = None  # type: ignore[assignment]  # J(g, f₀); None has it assembled
    reassembly: Callable[[Array], Operators] | None = None

    def __post_init__(self) -> None:
        if self.cost_offset is None:
            object.__setattr__(self, "cost_offset", self._cost_at_lifts())

    @property
    def comm(self) -> MPI.Comm:
        return self.problem.mesh.comm

    @property
    def centre(self) -> Array:
        return self.problem.parameters.centre

    @property
    def is_affine(self) -> bool:
        """Whether the terms hold for every μ."""
        return self.reassembly is None

    def at(self, point: Array) -> Operators:
        """Return operators whose terms hold at this μ, until the next call."""
        return self if self.reassembly is None else self.reassembly(point)

    @cached_property
    def whole_mass(self) -> PETSc.Mat:
        """The state's L² norm on the domain, with the Dirichlet entries."""
        v, u = self.problem.state.arguments()
        return self.known_mass or terms.matrix("state", ufl.inner(u, v) * ufl.dx)

    @cached_property
    def mass(self) -> PETSc.Mat:
        """The same, on the unknowns."""
        return self.whole_mass.createSubMatrix(self.states.index_set, self.states.index_set)

    @cached_property
    def control_outputs(self) -> Array:
        """The terms of the outputs that are functionals of the control, as columns."""
        terms = self.system.outputs.on[0].terms
        is_used = total(self.comm, np.abs(terms).sum(axis=2)) > 0
        return terms[is_used].T

    def fields(self, point: Array, unknowns: Triple) -> Triple:
        """Return all owned entries of the control, the state and the adjoint."""
        (control, state, adjoint), own = unknowns, self.at(point)
        fixed = own.extension.at(point)(control) + own.lift(point[None])[0]
        return Triple(
            self.controls.embed(control + self.control_lift(point[None])[0]),
            self.states.embed(state) + fixed,
            self.states.embed(adjoint),
        )

    def cost_at(self, point: Array, unknowns: Triple) -> float:
        """Return J. Where its expansion cancels, the functional itself is integrated."""
        if not self.is_affine:
            return self.at(point).cost_at(point, unknowns)
        value = self.expanded_cost(point, unknowns)
        if self.cancels(point, value):
            value = float(self.about(unknowns).cost_offset(point[None])[0])
            value += self._sparsity_cost(point, unknowns.control)
        return max(value, self.least_cost)

    @property
    def least_cost(self) -> float:
        """What the cost is known not to fall below."""
        return 0.0 if self.problem.cost is None else -np.inf

    def expanded_cost(self, point: Array, unknowns: Triple) -> float:
        """Return J(g, f₀) + ½ zᵀ [R Cᵀ; C M] z − r·F − b·U, and the L¹ term."""
        system, (control, state, _) = self.system, unknowns
        preference, target, _ = system.right_at(point)
        pushed = system.observation.at(point)(state) / 2 + system.cross.at(point)(control)
        local = state @ (pushed - target)
        local += control @ (system.penalty.at(point)(control) / 2 - preference)
        smooth = float(self.comm.allreduce(local) + self.cost_offset(point[None])[0])
        return smooth + self._sparsity_cost(point, control)

    def cost_scale(self, point: Array) -> float:
        """Return the size of the terms that cancel in the expanded cost."""
        offset = self.cost_offset
        return float(np.abs(offset.coefficients(point[None])[0]) @ np.abs(offset.terms))

    def cancels(self, point: Array, cost: float) -> bool:
        """Tell whether the expansion of this `cost` loses too many digits."""
        return abs(cost) < _CANCELLED * self.cost_scale(point)

    def about(self, origin: Triple) -> Operators:
        """Return the same problem in the unknowns F − origin.control and U − origin.state."""
        system, right, offset = self.system, list(self.system.right), self.system.outputs.offset
        for row, column, sign, matrix, is_transposed in system.blocks():
            if column != ADJOINT:
                right[row] = right[row].plus(
                    (theta, -sign * apply(term, origin[column], transpose=is_transposed))
                    for theta, term in matrix.items()
                )
        for on, part in zip(system.outputs.on[:ADJOINT], origin, strict=False):
            offset = offset.plus((t, self.comm.allreduce(term @ part)) for t, term in on.items())
        extended = [(theta, apply(term, origin.control)) for theta, term in self.extension.items()]
        outputs = replace(system.outputs, offset=offset)
        return replace(
            self,
            system=replace(system, right=(right[0], right[1], right[2]), outputs=outputs),
            lift=self.lift.plus([(ONE, self.states.embed(origin.state)), *extended]),
            control_lift=self.control_lift.plus([(ONE, origin.control)]),
            cost_offset=None,  # type: ignore[arg-type]
        )

    def _sparsity_cost(self, point: Array, control: Array) -> float:
        if self.limits is None:
            return 0.0
        return float(self.comm.allreduce(self.limits.at(point).weights @ np.abs(control)))

    def _cost_at_lifts(self) -> Affine:
        # The lifts enter the functional itself, so that offsets cancel before they are squared.
        state = self._expression(self.states, list(self.lift.items()))
        embedded = [(t, self.controls.embed(term)) for t, term in self.control_lift.items()]
        forms = terms.split(
            self.splitter, self.cost.at(state, self._expression(self.controls, embedded))
        )
        return Affine.of(terms.numbers("cost", forms, self.comm), ())

    def _expression(self, dofs: Dofs, vectors: terms.Vectors) -> Any:
        mesh, parameters = self.problem.mesh, self.problem.parameters
        parts = [
            dofs.wrap(term) * (1 if theta == ONE else ParameterConstant(mesh, parameters, theta))
            for theta, term in vectors
        ]
        return sum(parts[1:], parts[0]) if parts else None
