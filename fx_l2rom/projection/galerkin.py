"""The Galerkin projection onto controls Z and one space W for state and adjoint."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import Array, apply
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.assembly import Operators
from fx_l2rom.parameters.theta import ONE
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.field import Field
from fx_l2rom.reduced.model import FIELD_NAMES, ReducedModel
from fx_l2rom.reduced.projection import Projection
from fx_l2rom.reduced.system import System


def project(operators: Operators, controls: Array, states: Array) -> System:
    """Return the saddle system in the span of these columns, with the problem's outputs."""
    comm, outputs = operators.comm, operators.outputs
    blocks = (controls.shape[1], states.shape[1])
    # Z and W as maps from the whole reduced vector (F, U, Λ)
    f, u, adjoint = _selectors(blocks)
    order = f.shape[1]

    def between(left: Array, matrix: PETSc.Mat, right: Array) -> Array:
        return total(comm, left.T @ apply(matrix, right))

    def both_ways(block: Array) -> Array:
        return block + block.T

    a = [
        (ONE, both_ways(u.T @ between(states, operators.observed_mass, states) @ u) / 2),
        (
            operators.penalty,
            both_ways(f.T @ between(controls, operators.control_mass, controls) @ f) / 2,
        ),
        *(
            (t, -both_ways(adjoint.T @ between(states, b, controls) @ f))
            for t, b in operators.coupling.items()
        ),
        *(
            (t, both_ways(adjoint.T @ between(states, k, states) @ u))
            for t, k in operators.stiffness.items()
        ),
    ]
    if (factor := operators.penalty.factor())[1] == ONE:
        a[1] = (ONE, factor[0] * a[1][1])

    def along(*parts: tuple[Affine, Array, Array]) -> Affine:
        pairs = (
            (theta, total(comm, term @ basis) @ selector)
            for affine, basis, selector in parts
            for theta, term in zip(affine.thetas, affine.terms, strict=True)
        )
        return Affine.of(pairs, (*parts[0][0].shape[:-1], order))

    b = along((operators.target, states, u), (operators.load, states, adjoint))
    c = along((outputs.on_control, controls, f), (outputs.on_state, states, u))
    return System(Affine.of(a, (order, order)), b, c, outputs.offset, blocks)


def field(operators: Operators, name: str, system: System, basis: Array) -> Field:
    """Return the field whose unknowns are `basis` @ the outputs of `system`.

    The state also gets the Dirichlet terms, with their own θ, so it meets the data exactly.
    """
    if name == "control":
        gram = total(operators.comm, basis.T @ apply(operators.control_mass, basis))
        return Field(system, operators.controls.embed(basis), gram, operators.controls)
    whole = operators.states.embed(basis)
    if name == "state":
        lift, size = operators.lift, basis.shape[1]
        whole, count = np.hstack([whole, lift.terms.T]), len(lift.thetas)
        c = Affine(system.c.thetas, np.pad(system.c.terms, ((0, 0), (0, count), (0, 0))))
        system = replace(system, c=c, d=Affine(lift.thetas, np.eye(count, size + count, size)))
    gram = total(operators.comm, whole.T @ apply(operators.whole_mass, whole))
    return Field(system, whole, gram, operators.states)


def with_outputs(system: System, matrix: Array) -> System:
    """Return `system` with the constant outputs y = matrix x."""
    return replace(system, c=Affine((ONE,), matrix[None]), d=Affine((), np.empty((0, len(matrix)))))


def fields(
    operators: Operators, system: System, controls: Array, states: Array
) -> dict[str, Field]:
    """Return the three fields of a projected `system`."""
    f, u, adjoint = _selectors((controls.shape[1], states.shape[1]))
    parts = zip(FIELD_NAMES, (u, f, adjoint), (states, controls, states), strict=True)
    return {
        name: field(operators, name, with_outputs(system, rows), basis)
        for name, rows, basis in parts
    }


def export(
    operators: Operators, projection: Projection, controls: Array, states: Array
) -> ReducedModel:
    """Return the reduced model of a finished projection."""
    system = projection.system
    carried = fields(operators, system, controls, states)
    return ReducedModel(
        operators.problem.parameters, system, operators.outputs.names, projection, carried
    )


def _selectors(blocks: tuple[int, int]) -> list[Array]:
    controls, states = blocks
    return np.split(np.eye(controls + 2 * states), [controls, controls + states])
