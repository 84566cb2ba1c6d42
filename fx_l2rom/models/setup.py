"""What every full model of a problem starts from, and how it gets its solver."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI
import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.optimality.assembly import assemble
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.convexity import Penalty, definite_penalty
from fx_l2rom.optimality.operators import Operators
from fx_l2rom.optimality.saddle import SaddleSolver
from fx_l2rom.optimality.system import OptimalitySystem
from fx_l2rom.parameters.covering import covering_points
from fx_l2rom.parameters.theta import Theta
from fx_l2rom.problem.frozen import frozen
from fx_l2rom.problem.objective import regularisation
from fx_l2rom.problem.statement import ControlProblem

_CHECKED_POINTS = 3  # each takes a factor of the whole system; every solve is checked besides


@dataclass(frozen=True, eq=False)
class Setup:
    """The assembled problem, and where its cost is known to be convex."""

    operators: Operators
    stated: ControlProblem | None = None  # as the user has it; the operators have a copy

    @classmethod
    def of(cls, problem: ControlProblem) -> Setup:
        """Assemble the user's problem. Collective."""
        return cls(assemble(frozen(problem)), problem)

    @cached_property
    def penalty(self) -> Penalty | None:
        """The proof of a definite penalty. Its first use is collective."""
        return definite_penalty(self.operators)

    @cached_property
    def doubtful_points(self) -> Array:
        """A few μ, the centre first, at which the minimum is not known to be unique. Collective."""
        parameters = self.operators.problem.parameters
        points = covering_points(parameters, inner=8, corners=16)
        if self.operators.problem.cost is None:
            return points[:0]
        # Rounding keeps ties as ties on any number of ranks.
        order = np.argsort(np.round([self._least_weight(p) for p in points], 6), kind="stable")
        points = np.vstack([parameters.centre, points[order]])
        return self.unproved(points)[: _CHECKED_POINTS if len(parameters) else 1]

    def is_convex(self, point: Array) -> bool:
        """Tell whether the cost is known to have one minimum at μ."""
        return not len(self.unproved(point[None]))

    def unproved(self, points: Array) -> Array:
        """Return those of `points` (n, d) at which it is not."""
        if self.operators.problem.cost is not None:
            return points[~(self.penalty.convexity(points) > 0)] if self.penalty else points
        if not ((beta := self._beta(points)) > 0).all():
            k = np.argmin(beta > 0)
            raise ValueError(
                f"beta must be positive, but is {beta[k]:g} at μ = {points[k].tolist()}"
            )
        return points[:0]

    def solver(self, system: OptimalitySystem, choices: Choices) -> SaddleSolver:
        """Return a solver for the system in some trial space, or refuse its cost. Collective."""
        solver = SaddleSolver(system, choices, self.is_convex, self.operators.limits)
        for point in self.doubtful_points:
            solver.require_minimum(point)
        return solver

    def _least_weight(self, point: Array) -> float:
        """Return the least diagonal entry of the Hessian at μ, each against that at the centre."""
        system, least = self.operators.system, np.inf
        for matrix in (system.penalty, system.observation):
            own, central = matrix.diagonal(point), np.abs(matrix.diagonal(self.operators.centre))
            least = (own[central > 0] / central[central > 0]).min(initial=least)
        return system.comm.allreduce(least, op=MPI.MIN)

    @cached_property
    def _beta(self) -> Theta:
        return regularisation(self.operators.problem)
