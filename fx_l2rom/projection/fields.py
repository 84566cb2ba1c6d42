"""The control, state and adjoint of a projected system, as fields on the mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fx_l2rom.distributed.algebra import Action, Array, apply
from fx_l2rom.distributed.dofs import Dofs
from fx_l2rom.distributed.parallel import total
from fx_l2rom.fem_io.live_space import LiveSpace
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.system import Triple
from fx_l2rom.parameters.theta import ONE, Theta
from fx_l2rom.projection.galerkin import Galerkin
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.field import Field
from fx_l2rom.reduced.limited.control import MeshEntries
from fx_l2rom.reduced.system import System

_COLUMNS_AT_ONCE = 16  # whose products with the mass matrix are held


def norm_of(operators: Operators, name: str) -> tuple[Dofs, Action]:
    """Return a field's unknowns, and its L² inner product on all owned entries."""
    if name != "control":
        return operators.states, Action.of(operators.whole_mass)
    dofs, mass = operators.controls, operators.control_mass
    return dofs, Action(dofs.comm, len(dofs.free), lambda v: dofs.embed(apply(mass, v[dofs.free])))


def distances(operators: Operators, found: Sequence[Array], exact: Triple) -> tuple[Array, Array]:
    """Return the L² errors of a control and a state, on all owned entries, and the exact norms."""
    squares = [
        [each @ norm_of(operators, name)[1](each) for each in (own - truth, truth)]
        for name, own, truth in zip(("control", "state"), found, exact, strict=False)
    ]
    errors, norms = np.sqrt(np.abs(total(operators.comm, np.transpose(squares))))
    return errors, norms


def field(
    operators: Operators,
    name: str,
    system: System,
    parts: list[tuple[Theta, Array, Array]],
    lift: Affine,
) -> Field:
    """Return Σ θ · columns @ rows @ x + lift, for the `parts` (θ, columns, rows) and x of `system`.

    The lift keeps its own θ, so the state meets the Dirichlet data exactly.
    """
    dofs, product = norm_of(operators, name)
    basis = np.concatenate([*(columns.T for _, columns, _ in parts), lift.terms]).T
    ends = np.cumsum([len(rows) for _, _, rows in parts])
    *places, lifted = np.split(np.eye(basis.shape[1]), ends, axis=1)
    pairs = [(theta, place @ rows) for (theta, _, rows), place in zip(parts, places, strict=True)]
    c, d = Affine.of(pairs, (basis.shape[1], system.order)), Affine(lift.thetas, lifted.T)
    blocks = np.array_split(basis, 1 + basis.shape[1] // _COLUMNS_AT_ONCE, axis=1)
    gram = total(operators.comm, np.hstack([basis.T @ product(block) for block in blocks]))
    return Field(replace(system, c=c, d=d), basis, gram, LiveSpace(dofs))


def fields(
    galerkin: Galerkin, system: System, limited: MeshEntries | None = None
) -> dict[str, Field]:
    """Return the three fields of the projected `system`."""
    operators, (controls, states, _) = galerkin.operators, galerkin.bases
    (f, u, adjoint), shift = galerkin.selectors(), operators.control_lift
    parts = [(ONE, operators.states.embed(states), u)]
    parts += [(theta, apply(term, controls), f) for theta, term in operators.extension.items()]
    state = field(operators, "state", system, parts, operators.lift)
    parts = [(ONE, operators.controls.embed(controls), f)]
    lift = Affine(shift.thetas, operators.controls.embed(shift.terms.T).T)
    # The adjoint has the state's first columns.
    count = len(adjoint)
    own = replace(system, c=Affine((ONE,), adjoint[None]), d=Affine.of([], (count,)))
    return {
        "state": state,
        "control": replace(field(operators, "control", system, parts, lift), limited=limited),
        "adjoint": Field(own, state.basis[:, :count], state.gram[:count, :count], state.space),
    }
