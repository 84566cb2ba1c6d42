"""A control of a few numbers: one solve with K for each gives the reduced Hessian itself.

With S = K⁻¹ B the state is S F + K⁻¹ d, and the cost's Hessian in F is the small matrix

    H = R + CᵀS + SᵀC + SᵀM S.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.inverse import MULTIGRID_CG, Inverse, SingularError
from fx_l2rom.distributed.parallel import first_of, total
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.scaling import Scaled
from fx_l2rom.optimality.system import OptimalitySystem, Triple

_SINGULAR = 1e-12  # an eigenvalue of H with a unit diagonal, which the solves' errors could give


class StateInverse:
    """K⁻¹ at one μ after another, keeping the symbolic analysis."""

    def __init__(self, system: OptimalitySystem, choices: Choices) -> None:
        self._system, self._choices = system, choices
        self._inverse: Inverse | None = None

    def at(self, point: Array, system: OptimalitySystem | None = None) -> Inverse:
        """Return the solver, which holds until the next call. Another `system` may stand in."""
        last, system, choices = self._system, system or self._system, self._choices
        is_alike = system.stiffness.layout is last.stiffness.layout
        if not is_alike or system.structure.is_symmetric != last.structure.is_symmetric:
            self._inverse = None
        self._system = system
        if self._inverse is None:
            krylov = {**MULTIGRID_CG, "ksp_type": "gmres", "ksp_max_it": choices.most_iterations}
            self._inverse = choices.inner_inverse(system.stiffness(point), system.structure, krylov)
        else:
            system.stiffness(point, self._inverse.matrix)
            self._inverse.update()
        return self._inverse


class ReducedHessian:
    """Solves at one μ after another."""

    iterations = 0

    def __init__(self, system: OptimalitySystem, choices: Choices) -> None:
        self._system, self._inverse = system, StateInverse(system, choices)
        owned, count = system.penalty.layout.getSizes()[0]
        self._units = np.eye(owned, count, first_of(system.comm, owned))  # this rank's rows of I

    def solve(self, point: Array) -> Triple:
        """Return this rank's entries."""
        system, units, inverse = self._system, self._units, self._inverse.at(point)
        observe, crossed = system.observation.at(point), system.cross.at(point)(units)
        responses = inverse(system.coupling.at(point)(units))
        local = units.T @ system.penalty.at(point)(units) + crossed.T @ responses
        hessian = total(system.comm, local + responses.T @ (crossed + observe(responses)))
        sizes = np.sqrt(np.maximum(hessian.diagonal(), np.finfo(float).tiny))
        unit = hessian / sizes / sizes[:, None]
        if not system.comm.bcast(linalg.eigvalsh(unit)[0] > _SINGULAR):
            raise SingularError("the reduced Hessian is singular or indefinite")
        scaled = Scaled.of(system, point)

        def correct(residual: Array) -> Array:
            preference, target, load = scaled.parts(residual / scaled.factors)
            free = inverse(load)
            slope = units.T @ preference - crossed.T @ free + responses.T @ (target - observe(free))
            control = np.linalg.solve(unit, total(system.comm, slope) / sizes) / sizes
            state = free + responses @ control
            pulled = target - observe(state) - crossed @ control
            adjoint = inverse(pulled, transpose=not system.structure.is_symmetric)
            return np.concatenate([units @ control, state, adjoint]) / scaled.factors

        return scaled.optimum(correct)
