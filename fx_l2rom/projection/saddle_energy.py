"""The norm of a state with a pressure, and the supremizers that keep its projection stable.

At the centre write K = [A Bᵀ; B −D], for a velocity v and a pressure p. In the norm

    X = diag(A, S),      S = B A⁻¹ Bᵀ + D, the pressure's Schur complement,

K has an inf-sup constant near 1, for Stokes and Darcy alike and in any units. A reduced space keeps
it if it holds velocities and pressures apart, and with each p the velocities A⁻¹ B_qᵀ p.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

from fx_l2rom.distributed.algebra import (
    Action,
    Array,
    apply,
    diagonal,
    entrywise,
    from_diagonal,
    scale,
    transposed,
)
from fx_l2rom.distributed.basis import Basis
from fx_l2rom.distributed.inverse import CHOLESKY, Inverse
from fx_l2rom.distributed.parallel import total
from fx_l2rom.models.discretisation import Discretisation
from fx_l2rom.projection.energy import NEW, Energy, plain_energy, shifted, symmetric_at


def energy_of(model: Discretisation) -> Energy:
    """Return the norm that suits the model's state."""
    is_pressure = model.operators.system.structure.multipliers
    return plain_energy(model) if is_pressure is None else _saddle_energy(model, is_pressure)


def _saddle_energy(model: Discretisation, is_pressure: NDArray[np.bool_]) -> Energy:
    """Return the norm. Its matrices keep all rows, with zeros or ones for the other part."""
    operators, comm = model.operators, model.operators.comm
    stiffness = operators.system.stiffness
    pressure, velocity = is_pressure.astype(np.float64), (~is_pressure).astype(np.float64)
    thetas = stiffness.weights(operators.centre)
    thetas = thetas * np.sign(comm.allreduce(velocity @ stiffness.diagonal(operators.centre)))

    primal = _part(symmetric_at(stiffness, thetas), velocity, velocity)
    primal.axpy(1.0, from_diagonal(comm, pressure))
    pencil, _ = shifted(model, primal, _part(operators.mass.copy(), velocity, velocity))
    constraint = _part(stiffness.combine(thetas), pressure, velocity)
    own = pressure * np.abs(stiffness.diagonal(operators.centre))

    saddle = from_diagonal(comm, -own)
    for part in (_part(primal.copy(), velocity, velocity), constraint, transposed(constraint)):
        saddle.axpy(1.0, part)
    sizes = diagonal(primal)
    sizes = velocity * sizes + own + apply(entrywise(np.square, constraint), 1 / sizes)
    units = 1 / np.sqrt(sizes)
    scale(saddle, units, units)
    saddle_inverse = Inverse(
        saddle, {**CHOLESKY, **operators.system.structure.ordering}, "fx_l2rom_energy_"
    )

    def product(values: Array) -> Array:
        schur = apply(constraint, pencil.inverse(apply(constraint, values, transpose=True)))
        return _rows(velocity, apply(primal, values)) + _rows(own, values) + schur

    def inverse(loads: Array) -> Array:
        pressures = _rows(units * pressure, saddle_inverse(_rows(units * pressure, loads)))
        return pencil.inverse(_rows(velocity, loads)) - pressures

    def enrich(basis: Basis, columns: Array) -> None:
        parts = [_rows(mask, columns) for mask in (pressure, velocity)]
        squares = np.array([total(comm, (part * product(part)).sum(axis=0)) for part in parts])
        # A part that is only the solver's error would bring in noise.
        pressures, velocities = (
            part[:, own_squares > NEW**2 * squares.sum(axis=0)]
            for part, own_squares in zip(parts, squares, strict=True)
        )
        known = len(basis)
        basis.extend(pressures, NEW)
        new = _rows(pressure, basis.vectors[:, known:])
        loads = [apply(term, new, transpose=side) for term in stiffness.terms for side in sides]
        basis.extend(
            np.hstack([velocities, pencil.inverse(_rows(velocity, np.hstack(loads)))]), NEW
        )

    sides = (False,) if operators.system.structure.is_symmetric else (False, True)
    action = Action(comm, len(pressure), product)
    return Energy(action, action, inverse, None, enrich)


def _part(matrix: PETSc.Mat, rows: Array, columns: Array) -> PETSc.Mat:
    scale(matrix, rows, columns)
    return matrix


def _rows(factors: Array, values: Array) -> Array:
    return (factors * values.T).T
