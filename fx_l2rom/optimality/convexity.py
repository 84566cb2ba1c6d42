"""The proof that the cost has a definite penalty: a Hessian of at least ρ(μ) Y in the control.

Without terms in both u and f, Y is R at the centre, and M(μ) must be semidefinite. With them, Y is
the L² norm, and the Hessian Q in (F, U) is taken as a whole. Either way a sum Σ θ_q(μ) A_q is
compared with its value at the centre: cell by cell, or else by the signs of its terms.
"""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    AffineMatrix,
    diagonal,
    from_diagonal,
    joined,
    transposed,
    zeros,
)
from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.inverse import positive_inverse
from fx_l2rom.distributed.pencil import Pencil, is_positive, regularised
from fx_l2rom.optimality import terms
from fx_l2rom.optimality.cellwise import Cellwise
from fx_l2rom.optimality.constraints import enclose
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.terms import Forms
from fx_l2rom.parameters.covering import covering_points
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.certificate import Convexity
from fx_l2rom.reduced.enclosure import Enclosure

_DEFINITE = 1e-10  # of its diagonal, which a matrix must be able to spare to count as definite
_JOINT_SLACK = 1e-13  # far below that, since the state's slack can pass to the control through E


@dataclass(frozen=True, eq=False)
class Penalty:
    """The norm Y of the control, and the proof of convexity in it."""

    norm: PETSc.Mat
    convexity: Convexity


def definite_penalty(operators: Operators) -> Penalty | None:
    """Return the proof, or None if none is found. Collective."""
    system, cost = operators.system, operators.cost
    if not system.penalty:
        return None
    if not (system.cross or operators.extension):
        return _apart(operators, system.penalty, system.observation)
    if (joint := _joint(operators)) or not cost.derivative(cost.state, cost.control).empty():
        return joint
    # Only E(μ) joins F and U, and ‖U + E F‖² is a square whatever the signs of its terms.
    states = operators.states
    everywhere = Dofs(states.space, np.ones_like(states.free))
    penalty, observation = (
        terms.cut(terms.matrices("cost", forms), dofs, dofs)
        for forms, dofs in (
            (operators.forms.penalty, operators.controls),
            (operators.forms.observation, everywhere),
        )
    )
    return _apart(operators, penalty, observation) if penalty else None


def _apart(operators: Operators, own: AffineMatrix, observation: AffineMatrix) -> Penalty | None:
    """Prove that the control's `own` penalty is definite, and the state's term semidefinite."""
    norm, forms = own(operators.centre), operators.forms
    if operators.problem.cost is not None or operators.extension:
        reduced = from_diagonal(operators.comm, -_DEFINITE * diagonal(norm))
        reduced.axpy(1.0, norm)
        if not is_positive(reduced, operators.system.structure.ordering):
            return None
    penalty = _compared(operators, own, operators.controls.space, forms.penalty)
    observed = _compared(operators, observation, operators.states.space, forms.observation)
    if penalty is None or observed is None:
        return None
    return Penalty(norm, Convexity(penalty, observed, 1.0, is_joint=bool(operators.extension)))


def _compared(
    operators: Operators, matrix: AffineMatrix, space: fem.FunctionSpace, forms: Forms
) -> Enclosure | None:
    """Enclose a sum by its value at the centre, if that is semidefinite."""
    centre = operators.centre
    # The short form's terms are squares, so their signs need no test.
    if operators.problem.cost is None and len(matrix) == 1:
        return _by_signs(operators, matrix, are_squares=True)
    if (cellwise := Cellwise.of(space, forms, centre)) is None:
        return _by_signs(operators, matrix)
    points = covering_points(operators.problem.parameters, inner=32, corners=32)
    return enclose(Affine(tuple(forms), cellwise.ends()), centre, points, [cellwise.lowest])


def _by_signs(
    operators: Operators, matrix: AffineMatrix, *, are_squares: bool = False
) -> Enclosure | None:
    """Use that a semidefinite summand lies between zero and the whole sum."""
    thetas, ordering = matrix.weights(operators.centre), operators.system.structure.ordering
    for unit in () if are_squares else np.diag(thetas):
        if not unit.any() or not is_positive(regularised(matrix.combine(unit)), ordering):
            return None
    spectra = np.column_stack([(len(thetas) == 1) / thetas, 1 / thetas])
    return Enclosure(Affine(matrix.thetas, spectra), thetas[None], np.ones(1))


def _joint(operators: Operators) -> Penalty | None:
    system, comm = operators.system, operators.comm
    controls, states = len(operators.controls.indices), len(operators.states.indices)
    if comm.allreduce(int((system.penalty.diagonal(operators.centre) <= 0).any())):
        return None

    def placed(
        first: PETSc.Mat | None = None,
        mixed: PETSc.Mat | None = None,
        last: PETSc.Mat | None = None,
    ) -> PETSc.Mat:
        return joined(
            [
                [first or zeros(comm, controls, controls), mixed and transposed(mixed)],
                [mixed, last or zeros(comm, states, states)],
            ]
        )

    pairs = [(theta, placed(first=term)) for theta, term in system.penalty.items()]
    pairs += [(theta, placed(mixed=term)) for theta, term in system.cross.items()]
    pairs += [(theta, placed(last=term)) for theta, term in system.observation.items()]
    hessian = AffineMatrix.of(pairs, pairs[0][1])
    if (enclosure := _by_signs(operators, hessian)) is None:
        return None
    central = regularised(hessian(operators.centre), _JOINT_SLACK)
    inverse = positive_inverse(central, "fx_l2rom_energy_", system.structure.ordering)
    if inverse is None:
        return None
    keys = np.concatenate([2 * operators.controls.keys, 2 * operators.states.keys + 1])
    pencil = Pencil(central, inverse, keys, system.structure.ordering)
    least = 1 / pencil.ceiling(placed(first=operators.control_mass))
    inverse.destroy()
    # A penalty that only the slack provides is none.
    spare = least * diagonal(operators.control_mass) > _DEFINITE * system.penalty.diagonal(
        operators.centre
    )
    if not comm.allreduce(bool(spare.any()), op=MPI.LOR):
        return None
    return Penalty(operators.control_mass, Convexity(enclosure, enclosure, least, is_joint=True))
