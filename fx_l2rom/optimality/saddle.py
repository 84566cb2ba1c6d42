"""The choice of a method for the optimality system, and what follows when one fails.

    the problem's structure                              method             matrix that is factored
    a control of a few numbers                           reduced Hessian    K
    L² terms in u and f apart, a state without pressure  GMRES and PRESB    M + c K
    anything else                                        direct             the whole system

Bounds or sparsity call for active sets, whose steps factor K or the whole system in their turn.

Multigrid may stand in for the first two factors. Where the user has set no options, a method that
fails gives way, with a warning: multigrid to a factor, and that to the direct method. If the last
fails too, the first returns.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from fx_l2rom.distributed.algebra import Array, norm
from fx_l2rom.distributed.inverse import (
    ConvergenceError,
    MissingSolverError,
    OutOfMemoryError,
    SingularError,
)
from fx_l2rom.optimality.active_sets import ActiveSets
from fx_l2rom.optimality.choices import Choices, Method
from fx_l2rom.optimality.direct import Direct
from fx_l2rom.optimality.limits import NodalLimits
from fx_l2rom.optimality.presb import Presb
from fx_l2rom.optimality.reduced_hessian import ReducedHessian
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.system import OptimalitySystem, Triple

_FEW_CONTROLS = 100  # about as many solves as the direct method's larger factor costs
_NEXT: dict[Method, Method] = {"multigrid": "factor", "factor": "direct"}
_NAMES = {
    "multigrid": "multigrid",
    "factor": "a sparse factor of the state's size",
    "direct": "a factor of the whole system",
}


def has_few_controls(system: OptimalitySystem) -> bool:
    """Tell whether the reduced Hessian is cheap to form."""
    count = system.penalty.layout.getSize()[0]
    return system.structure.has_real_control and count <= _FEW_CONTROLS


def is_eliminable(system: OptimalitySystem) -> bool:
    """Tell whether the control can be eliminated, and PRESB applied to what is left."""
    has_penalty = bool(system.penalty or system.schur)
    return has_penalty and not system.cross and system.structure.multipliers is None


def suits_presb(system: OptimalitySystem) -> bool:
    """Tell whether G is like a mass matrix, on which PRESB's speed rests."""
    structure = system.structure
    return is_eliminable(system) and not (structure.has_derivatives or structure.has_real_control)


def suits_multigrid(system: OptimalitySystem) -> bool:
    """Tell whether there is a method without a global factor."""
    is_plain = system.structure.multipliers is None
    return is_eliminable(system) or (is_plain and has_few_controls(system))


class Solver(Protocol):
    """What a model needs of a `SaddleSolver`."""

    choices: Choices
    is_convex: Callable[[Array], bool]

    @property
    def method(self) -> Method: ...

    @property
    def iterations(self) -> int: ...

    @property
    def presb(self) -> Presb | None: ...

    def solve(
        self, point: Array, start: Array | None = None, accuracy: float = ACCURACY
    ) -> Triple: ...


class SaddleSolver:
    """Solves at one μ after another. `is_convex` tells where the minimum is known to be unique."""

    def __init__(
        self,
        system: OptimalitySystem,
        choices: Choices,
        is_convex: Callable[[Array], bool],
        limits: NodalLimits | None = None,
    ) -> None:
        if choices.method == "multigrid" and not suits_multigrid(system):
            raise ValueError(
                'solver="multigrid" does not suit a state with a pressure, Dirichlet control by a '
                "field, or a cost that has no penalty or joins u and f; leave solver= out"
            )
        self._system, self.is_convex, self._limits = system, is_convex, limits
        self._direct = Direct(system, choices.plain_direct())
        self.choices, self._has_fallen = choices, False
        self._use(choices)

    @property
    def method(self) -> Method:
        return self._choices.method

    @property
    def iterations(self) -> int:
        """The GMRES iterations or Newton steps of the last solve."""
        return self._last.iterations

    @property
    def presb(self) -> Presb | None:
        """The method, if it is the one that can share work between points."""
        return self._solver if isinstance(self._solver, Presb) else None

    def solve(self, point: Array, start: Array | None = None, accuracy: float = ACCURACY) -> Triple:
        """Return this rank's entries of F, U and Λ. Only PRESB uses a start and an accuracy."""
        system, is_convex = self._system, self.is_convex(point)
        if not is_convex:
            self.require_minimum(point)
        right = system.right_at(point)
        if self._limits is None and not norm(system.comm, np.concatenate(right)):
            return right
        had_fallen = self._has_fallen
        while True:
            # Elimination needs a definite R, which only convexity shows.
            is_open = not is_convex and isinstance(self._solver, Presb)
            self._last = self._direct if is_open else self._solver
            try:
                if isinstance(self._last, Presb):
                    return self._last.solve(point, start, accuracy)
                return self._last.solve(point)
            except ConvergenceError as error:
                is_final = isinstance(error, MissingSolverError | OutOfMemoryError)
                is_last = isinstance(self._last, Direct) or self.method == "direct"
                if not (is_final or self._choices.options or is_last):
                    self._change(replace(self._choices, method=_NEXT[self.method]), point, error)
                    self._has_fallen = True
                    continue
                if self._has_fallen:
                    self._change(self.choices, point, error)
                # What failed at another point may succeed here, as it would in a new model.
                may_retry, had_fallen, self._has_fallen = had_fallen, False, False
                if not may_retry:
                    raise self._explained(error, point) from None

    def require_minimum(self, point: Array) -> None:
        """Refuse a cost that has no unique minimum at μ, by the system's inertia."""
        start = f"the cost has no unique minimum at μ = {point.tolist()}"
        if self._system.schur:
            raise ValueError(
                f"{start}, as far as a multiscale model can show: it is not convex there"
            )
        if self.method == "multigrid":
            warnings.warn(
                "where the cost is not proved convex, multigrid needs a factor of the whole system",
                stacklevel=2,
            )
        try:
            falling = self._direct.falling_directions(point)
        except SingularError:
            raise ValueError(
                f"{start}: a change of the control{self._or_state} leaves it as it is. "
                "Penalise all of the control, as by beta * f**2 on the region where it acts"
            ) from None
        if falling:
            raise ValueError(
                f"{start}: it is not convex, and falls without end along {falling} direction(s) "
                "of the control. Check the signs of its weights"
            )

    def _change(self, choices: Choices, point: Array, error: ConvergenceError) -> None:
        self._use(choices)
        warnings.warn(
            f"at μ = {point.tolist()} {error}; from here on {_NAMES[self.method]} is used",
            stacklevel=3,
        )

    def _use(self, choices: Choices) -> None:
        system = self._system
        self._solver: Presb | ReducedHessian | Direct | ActiveSets
        if self._limits is not None:
            self._solver = ActiveSets(system, choices, self._limits)
        elif choices.method != "direct" and has_few_controls(system):
            self._solver = ReducedHessian(system, choices)
        elif choices.method == "multigrid" or (choices.method == "factor" and suits_presb(system)):
            self._solver = Presb(system, choices)
        else:
            choices = replace(choices, method="direct")
            self._solver = Direct(system, choices) if choices.options else self._direct
        self._choices, self._last = choices, self._solver

    @property
    def _or_state(self) -> str:
        is_plain = self._system.structure.multipliers is None
        return (
            ", or of a state that its equation leaves free,"
            if is_plain
            else ", or of the pressure by a constant,"
        )

    def _explained(self, error: ConvergenceError, point: Array) -> ConvergenceError:
        message = f"no solution at μ = {point.tolist()}: {error}"
        if isinstance(error, SingularError):
            message += ". The state equation may lack a boundary condition"
            if self._system.structure.multipliers is not None:
                message += ", or leave the pressure's constant free: fix it at one node"
        return type(error)(message)
