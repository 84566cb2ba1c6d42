"""A semismooth Newton method for bounds and sparsity, with a line search on the dual problem.

Split the reduced Hessian as H = Y + Q, with Y diagonal and Q semidefinite. For any control z put

    P(z) = argmin ½‖F − (z − Y⁻¹ (H z − g))‖²_Y + Σ w |F|,   low ≤ F ≤ high,

which is a soft threshold and a clip. The optimum is the fixed point z = P(z). Newton's step for
it holds the entries that P holds, and solves for the rest: the primal–dual active set step.
Taken in full, such steps can cycle. But Q (z − P(z)) is the gradient of a convex function, the dual
cost, and the step descends on it. So each is cut to where that function is least, and no set can
come back.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from numpy.typing import NDArray

from fx_l2rom.distributed.algebra import Array, norm
from fx_l2rom.distributed.inverse import ConvergenceError, SingularError
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.faces import DirectFaces, Face, IterativeFaces, gradient
from fx_l2rom.optimality.limits import Box, Limits
from fx_l2rom.optimality.refinement import ACCURACY
from fx_l2rom.optimality.system import OptimalitySystem, Triple

_MOST_STEPS = 500  # ten times what β = 1e-8 takes
_STIFF = 400.0  # H over Y, beyond which conjugate gradients cost more than a factor a step
_SUFFICIENT = 1e-2  # of the decrease that the first slope promises, as in Armijo's rule
_ROUNDING = 1e-8  # of dᵀY d: a curvature of Q that is no more negative than this counts as zero

# Where an entry is held. A free one has the sign of its L¹ term's gradient, if it has such a term.
_LOW, _HIGH, _ZERO = -2, 2, 3
Pattern = NDArray[np.int8]
FaceSolver = Callable[[Face, Array, bool], Triple]
"""From a face, a start and whether a rough answer will do, to the face's optimum."""


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A control z with its state, its adjoint and H z − g, all of which are affine in z."""

    unknowns: Triple
    gradient: Array

    @property
    def control(self) -> Array:
        return self.unknowns.control

    def towards(self, other: _Iterate, length: float) -> _Iterate:
        pairs = zip((*self.unknowns, self.gradient), (*other.unknowns, other.gradient), strict=True)
        *unknowns, slope = (a + length * (b - a) for a, b in pairs)
        return _Iterate(Triple(*unknowns), slope)


class ActiveSets:
    """Solves at one μ after another, each time from the last active set."""

    def __init__(self, system: OptimalitySystem, choices: Choices, limits: Limits) -> None:
        self.iterations = 0  # Newton's steps in the last solve
        self._system, self._choices, self._limits = system, choices, limits
        is_direct = choices.method == "direct"
        self._iterative = None if is_direct else IterativeFaces(system, choices)
        self._direct = DirectFaces(system, choices if is_direct else choices.plain_direct())
        self._pattern: Pattern = np.zeros(len(limits.volumes), dtype=np.int8)
        self._control = np.zeros(len(limits.volumes))

    def solve(self, point: Array) -> Triple:
        """Return this rank's entries. The control meets its bounds exactly."""
        system, comm, box = self._system, self._system.comm, self._limits.at(point)
        metric, solve, is_rough = self._prepared(point)

        def optimum(pattern: Pattern, start: Array, roughly: bool) -> _Iterate:
            self.iterations += 1
            unknowns = solve(_face(box, pattern), start, roughly)
            return _Iterate(unknowns, gradient(system, point, unknowns))

        self.iterations, last = 0, self._pattern
        here, is_exact = optimum(last, self._control, is_rough), not is_rough
        while self.iterations < _MOST_STEPS:
            pattern = _pattern(box, box.nearest(here.control - here.gradient / metric, metric))
            is_same = comm.allreduce(np.array_equal(pattern, last), op=MPI.LAND)
            if is_same and is_exact:
                break
            roughly = is_rough and not is_same
            there = optimum(pattern, here.control, roughly)
            step = norm(comm, there.control - here.control)
            if not roughly and step <= ACCURACY * norm(comm, there.control):
                here = there  # The entries that still change sides are on the border, to rounding.
                break
            metric = _below_hessian(comm, metric, here, there)
            length = _step_length(comm, box, metric, here, there)
            if length < 1 and roughly:
                is_rough = False  # Only an exact step is sure to descend.
                continue
            here, last = here.towards(there, length), pattern
            is_exact = length == 1 and not roughly
        else:
            raise ConvergenceError(f"the active set did not settle in {_MOST_STEPS} Newton steps")
        face = _face(box, pattern)
        control = np.where(face.is_free, np.clip(here.control, box.low, box.high), face.held)
        self._pattern, self._control = pattern, control
        return here.unknowns._replace(control=control)

    def _prepared(self, point: Array) -> tuple[Array, FaceSolver, bool]:
        """Return a first Y, the solver that suits this μ, and whether being rough saves it work."""
        system, volumes, iterative = self._system, self._limits.volumes, self._iterative
        # A row's sum leaves out the derivatives of an H¹ penalty, which no diagonal stays below.
        sums = system.penalty.at(point)(np.ones(len(volumes)))
        sizes = system.penalty.diagonal(point)
        scale = system.comm.allreduce(np.array([sizes.sum(), volumes.sum()]))
        metric = np.where(sums > _ROUNDING * sizes, sums, (scale[0] or 1.0) / scale[1] * volumes)
        if iterative is not None and self._suits(iterative, point, metric):
            return metric, lambda f, z, rough: iterative.solve(f, metric, z, is_rough=rough), True
        return metric, lambda face, *_: self._direct.solve(point, face, metric), False

    def _suits(self, iterative: IterativeFaces, point: Array, metric: Array) -> bool:
        system, is_chosen = self._system, not self._choices.is_exact
        if not is_chosen and (system.structure.has_derivatives or not system.penalty):
            return False
        try:
            iterative.move_to(point)
            stiff = is_chosen or system.comm.allreduce(iterative.hessian(0 * metric + 1).sum())
        except SingularError:
            if is_chosen:
                raise
            return False  # The whole system may be regular all the same.
        return is_chosen or 0 < stiff <= _STIFF * system.comm.allreduce(metric.sum())


def _pattern(box: Box, control: Array) -> Pattern:
    is_weighted = box.weights > 0
    cases = [control == box.low, control == box.high, is_weighted & (control == 0)]
    return np.select(cases, [_LOW, _HIGH, _ZERO], np.sign(control) * is_weighted).astype(np.int8)


def _face(box: Box, pattern: Pattern) -> Face:
    held = np.select([pattern == _LOW, pattern == _HIGH], [box.low, box.high])
    is_free = np.abs(pattern) <= 1
    return Face(is_free, held, is_free * pattern * box.weights)


def _below_hessian(comm: MPI.Comm, metric: Array, here: _Iterate, there: _Iterate) -> Array:
    """Lower Y if the step shows that Q is not semidefinite. As H is definite, that has an end."""
    step = there.control - here.control
    whole, own = comm.allreduce(
        np.array([step @ (there.gradient - here.gradient), step**2 @ metric])
    )
    return metric if not 0 < whole < (1 - _ROUNDING) * own else metric * (whole / own / 2)


def _step_length(comm: MPI.Comm, box: Box, metric: Array, here: _Iterate, there: _Iterate) -> float:
    """Return 1 if the whole step lowers the dual cost enough, and else where that is least."""
    step = there.control - here.control
    pushed = there.gradient - here.gradient - metric * step  # Q d
    wanted = here.control - here.gradient / metric

    def slope(length: float) -> float:
        nearest = box.nearest(wanted - length * pushed / metric, metric)
        return comm.allreduce(pushed @ (here.control + length * step - nearest))

    # The slope rises, so these two values bound the change of the cost from above.
    first, last = slope(0.0), slope(1.0)
    if not first < 0 < last or (slope(0.5) + last) / 2 <= _SUFFICIENT * first:
        return 1.0
    from scipy.optimize import brentq  # a fifth of a second, which most runs need not pay

    return float(brentq(slope, 0.0, 1.0, xtol=1e-14, rtol=1e-3))
