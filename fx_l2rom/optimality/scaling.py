"""The system in unknowns that have no units, so that pivots and errors can be compared.

The diagonal of K scales U and Λ, and an estimate of the reduced Hessian's diagonal scales F. One
number is then left, U → t U and Λ → Λ / t, which makes M and B R⁻¹ Bᵀ equally large.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fx_l2rom.distributed.algebra import Array, apply, entrywise, norm
from fx_l2rom.optimality.refinement import refine
from fx_l2rom.optimality.system import OptimalitySystem, Triple


@dataclass(frozen=True, eq=False)
class Scaled:
    """D A(μ) D, for the diagonal matrix D of `scales`, on flat vectors."""

    system: OptimalitySystem
    point: Array
    scales: Triple

    @classmethod
    def of(cls, system: OptimalitySystem, point: Array) -> Scaled:
        def mean(values: Array) -> float:
            return system.comm.allreduce(values.sum()) / max(system.size, 1)

        inverse = 1 / _state_sizes(system, point)
        observed = mean(inverse * np.abs(system.observation.diagonal(point)))
        coupling = system.coupling(point)
        squares = entrywise(np.square, coupling)
        hessian = np.abs(system.penalty.diagonal(point))
        hessian = _or_one(hessian + observed * apply(squares, inverse, transpose=True))
        controlled = mean(inverse * (apply(squares, 1 / hessian) + system.schur.diagonal(point)))
        for made in (coupling, squares):
            made.destroy()
        balance = (controlled / observed) ** 0.25 if controlled > 0 and observed > 0 else 1.0
        roots = np.sqrt(inverse)
        return cls(system, point, Triple(hessian**-0.5, roots * balance, roots / balance))

    @property
    def factors(self) -> Array:
        return np.concatenate(self.scales)

    def parts(self, vector: Array) -> Triple:
        """Cut a flat vector into its three blocks."""
        return Triple(*np.split(vector, np.cumsum([len(part) for part in self.scales[:2]])))

    def solve(self, inverse: Callable[[Array], Array], right: Array) -> Array:
        """Refine the answer of an approximate `inverse` of D A D, for a scaled right-hand side."""
        comm, factors = self.system.comm, self.factors

        def product(values: Array) -> Array:
            return factors * np.concatenate(
                self.system.product(self.point, self.parts(factors * values))
            )

        def correct(residual: Array, _: float) -> tuple[Array, float]:
            correction = inverse(residual)
            return correction, norm(comm, correction)

        controls, states = len(self.scales.control), len(self.scales.state)
        cuts = [controls, controls + states] if comm.allreduce(controls) else [states]
        return refine(comm, product, correct, right, 0 * right, cuts)

    def optimum(self, inverse: Callable[[Array], Array]) -> Triple:
        """Return the solution of the system itself."""
        right = self.factors * np.concatenate(self.system.right_at(self.point))
        return self.parts(self.factors * self.solve(inverse, right))


def _state_sizes(system: OptimalitySystem, point: Array) -> Array:
    """Return the diagonal of K, with that of its Schur complement for a pressure."""
    sizes, multipliers = np.abs(system.stiffness.diagonal(point)), system.structure.multipliers
    if multipliers is not None:
        stiffness = system.stiffness(point)
        squares = entrywise(np.square, stiffness)
        sizes += multipliers * apply(squares, ~multipliers / _or_one(sizes))
        for made in (stiffness, squares):
            made.destroy()
    return _or_one(sizes)


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
