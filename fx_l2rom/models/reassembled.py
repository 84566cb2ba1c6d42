"""The solver of a problem whose matrices are assembled at each μ."""

from __future__ import annotations

from dataclasses import replace

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.models.setup import Setup
from fx_l2rom.models.trial_space import TrialSpace
from fx_l2rom.optimality.choices import Choices, Method
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.saddle import SaddleSolver, Solver
from fx_l2rom.optimality.system import Triple


def solver_in(setup: Setup, space: TrialSpace, choices: Choices) -> Solver:
    """Return the solver for a trial space, or refuse the cost. Collective."""
    solver = setup.solver(space.solved, choices)
    return solver if setup.operators.is_affine else _Reassembled(setup, space, solver)


class _Reassembled:
    """Takes a new solver for each μ, since nothing that one keeps would hold at the next."""

    presb = None

    def __init__(self, setup: Setup, space: TrialSpace, first: SaddleSolver) -> None:
        self._setup, self._space, self._last = setup, space, first
        self.choices, self.is_convex = first.choices, first.is_convex

    @property
    def method(self) -> Method:
        return self._last.method

    @property
    def iterations(self) -> int:
        return self._last.iterations

    def solve(self, point: Array, start: Array | None = None, accuracy: float = ACCURACY) -> Triple:
        setup, operators = self._setup, self._setup.operators.at(point)
        if operators.system.penalty is not setup.operators.system.penalty:
            setup = Setup(operators)
        # A method that has given way to the next need not fail again.
        choices = replace(self.choices, method=self.method)
        system = self._space.at(point).solved
        self._last = SaddleSolver(system, choices, setup.is_convex, operators.limits)
        return self._last.solve(point, start, accuracy)
