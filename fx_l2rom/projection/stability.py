"""The constants of the error bounds, each proved by dominance, cell by cell or by inertia.

They are those of the model's trial space. Multigrid has no factor and so no inertia, which leaves
some of them as Lanczos's estimates.
"""

from __future__ import annotations

from functools import cache, partial

import numpy as np
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    Array,
    apply,
    from_diagonal,
    is_diagonal,
    joined,
    multiple_of,
    symmetric_part,
    transposed,
)
from fx_l2rom.distributed.dominance import Links
from fx_l2rom.distributed.inverse import Invertible
from fx_l2rom.distributed.pencil import SLACK, Pencil, is_positive
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.optimality.cellwise import Cellwise
from fx_l2rom.optimality.constraints import Proof, enclose
from fx_l2rom.optimality.schur import explicit_schur
from fx_l2rom.projection.energy import definite, symmetric_at
from fx_l2rom.reduced.affine import Affine
from fx_l2rom.reduced.certificate import Stability
from fx_l2rom.reduced.enclosure import Enclosure


def stability(
    model: Discretisation, energy: Pencil | None, control_inverse: Invertible, points: Array
) -> Stability | None:
    """Return constants that are sound at `points`, or None where the theory gives no bound.

    `energy` is X if K is coercive, and `control_inverse` inverts the control's norm Y.
    """
    operators, space, penalty = model.operators, model.space, model.setup.penalty
    if energy is None or penalty is None or (penalty.convexity(points) <= 0).any():
        return None
    ordering = space.system.structure.ordering
    controls = Pencil(penalty.norm, control_inverse, operators.controls.keys, ordering)
    couplings, extension = operators.system.coupling, operators.extension
    gammas = [_coupling(model, energy, controls, term) for term in couplings.terms]
    cross = operators.system.cross
    crossing = None
    if operators.limits is not None and cross:
        squares = [_coupling(model, energy, controls, term) for term in cross.terms]
        crossing = Affine(cross.thetas, np.sqrt(squares))
    fixed = [controls.ceiling(operators.whole_mass.ptap(term)) for term in extension.terms]
    poincare = energy.ceiling(space.mass)
    observation = space.system.observation(operators.centre)
    share = max(multiple_of(observation, space.mass) or 0.0, 0.0)
    observed = share * poincare * (1 + SLACK) or energy.ceiling(observation)
    observation.destroy()
    return Stability(
        coercivity=_coercivity(model, energy, points),
        convexity=penalty.convexity,
        coupling=Affine(couplings.thetas, np.sqrt(gammas)),
        extension=Affine(extension.thetas, np.sqrt(fixed)),
        observed_constant=float(np.sqrt(observed)),
        poincare_constant=float(np.sqrt(poincare)),
        control_constant=float(np.sqrt(controls.ceiling(operators.control_mass))),
        is_proved=energy.ordering is not None,
        observed_share=share * (1 - SLACK),
        crossing=crossing,
    )


def _coupling(model: Discretisation, energy: Pencil, controls: Pencil, term: PETSc.Mat) -> float:
    """Return γ², the largest eigenvalue of B Y⁻¹ Bᵀ in X."""
    space = model.space
    if is_diagonal(controls.matrix):
        return _projected_ceiling(model, energy, explicit_schur(term, controls.matrix, term))
    coupling = space.project(term, rows_only=True)

    def holds(value: float) -> bool:
        # B Y⁻¹ Bᵀ is dense, but value X − B Y⁻¹ Bᵀ is the Schur complement of a sparse matrix.
        scaled = energy.matrix.copy()
        scaled.scale(value)
        blocks = [[scaled, coupling], [transposed(coupling), controls.matrix]]
        return is_positive(joined(blocks), energy.ordering or {})

    return energy.ceiling_of(
        lambda v: apply(coupling, controls.inverse(apply(coupling, v, transpose=True))), holds
    )


def _projected_ceiling(
    model: Discretisation, energy: Pencil, fine: PETSc.Mat, enough: float = 0.0
) -> float:
    """Bound the eigenvalues of a matrix on the fine mesh in the trial space, and free it."""
    matrix = model.space.project(fine)
    fine.destroy()
    value = energy.ceiling(matrix, enough)
    matrix.destroy()
    return value


def _coercivity(model: Discretisation, energy: Pencil, points: Array) -> Enclosure:
    """Use the cheapest proof that is sharp: by links, by cells, or by inertia."""
    operators, stiffness = model.operators, model.space.system.stiffness
    centre, is_symmetric = operators.centre, operators.system.structure.is_symmetric
    central = stiffness.weights(centre)
    if len(stiffness) == 1:
        spectra = Affine(stiffness.thetas, _global_ends(model, energy, central))
        return enclose(spectra, centre, points, [])

    @cache
    def cells() -> Cellwise | None:
        space, forms = operators.states.space, operators.forms.state
        return Cellwise.of(space, forms, centre) if is_symmetric else None

    def by_cells(thetas: Array) -> float:
        return 0.0 if (cellwise := cells()) is None else cellwise.lowest(thetas)

    def ceiling(entries: Array, enough: float) -> float:
        return _projected_ceiling(model, energy, from_diagonal(operators.comm, entries), enough)

    terms = operators.system.stiffness.terms
    links = Links.of(terms if is_symmetric else [symmetric_part(t) for t in terms], central)
    if links is None or (ends := links.ends(ceiling)) is None:
        # A cell knows nothing of Poincaré's inequality, so it overrates a reaction or Robin term.
        if (cellwise := cells()) is not None and cellwise.is_principal:
            ends = cellwise.ends()
        else:
            ends = _global_ends(model, energy, central)
    proofs: list[Proof] = [by_cells, partial(_global_coercivity, model, energy)]
    spectra = Affine(stiffness.thetas, ends)
    return enclose(spectra, centre, points, proofs, None if links is None else links.attained)


def _global_ends(model: Discretisation, energy: Pencil, central: Array) -> Array:
    stiffness, count = model.space.system.stiffness, len(central)
    # The terms add up to X, so with one or two, the last follows exactly from the rest.
    last = int(np.abs(central).argmax()) if count <= 2 else None
    ends = np.zeros((count, 2))
    for q, unit in enumerate(np.eye(count)):
        if q != last:
            ends[q] = energy.ends(symmetric_at(stiffness, unit))
    if last is not None:
        ends[last] = np.sort((1 - central @ ends) / central[last])
    return ends


def _global_coercivity(model: Discretisation, energy: Pencil, thetas: Array) -> float:
    matrix = symmetric_at(model.space.system.stiffness, thetas)
    pencil = definite(model, matrix, model.space.mass)
    value = 0.0 if pencil is None else 1 / pencil.ceiling(energy.matrix)
    if pencil is not None:
        pencil.inverse.destroy()
    return value
