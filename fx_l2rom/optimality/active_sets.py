"""Bounds and sparsity on the mesh: the active-set method, with a face solver that suits each μ."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from fx_l2rom.distributed.algebra import Array
from fx_l2rom.distributed.inverse import ConvergenceError, SingularError
from fx_l2rom.distributed.parallel import total
from fx_l2rom.optimality.choices import Choices
from fx_l2rom.optimality.faces import DirectFaces, IterativeFaces, gradient
from fx_l2rom.optimality.limits import NodalLimits
from fx_l2rom.optimality.system import OptimalitySystem, Triple
from fx_l2rom.reduced.limited.active_sets import (
    MOST_STEPS,
    Iterate,
    Marks,
    Rows,
    metric_of,
    minimise,
)
from fx_l2rom.reduced.limited.box import Face

_STIFF = 400.0  # H over Y, beyond which conjugate gradients cost more than a factor a step

FaceSolver = Callable[[Face, Array, bool], Triple]
"""From a face, a start and whether a rough answer will do, to the face's optimum."""


class ActiveSets:
    """Solves at one μ after another, each time from the last active set."""

    def __init__(self, system: OptimalitySystem, choices: Choices, limits: NodalLimits) -> None:
        self.iterations = 0  # Newton's steps in the last solve
        self._system, self._choices, self._limits = system, choices, limits
        is_direct, shape = choices.method == "direct", (1, len(limits.volumes))
        self._iterative = None if is_direct else IterativeFaces(system, choices)
        self._direct = DirectFaces(system, choices if is_direct else choices.plain_direct())
        self._last = np.zeros(shape, dtype=np.int8), np.zeros(shape)

    def solve(self, point: Array) -> Triple:
        """Return this rank's entries. The control meets its bounds exactly."""
        system, box = self._system, self._limits.at(point)[None]
        metric, solve, is_rough = self._prepared(point)

        def optimum(_: Rows, face: Face, start: Array, roughly: Marks) -> Iterate:
            unknowns = solve(face[0], start[0], bool(roughly[0]))
            parts = unknowns.control, gradient(system, point, unknowns), np.hstack(unknowns[1:])
            return Iterate(*(np.array([part]) for part in parts))

        summed = partial(total, system.comm)
        found = minimise(
            box, metric[None], self._last, optimum, summed, saves_by_roughness=is_rough
        )
        self.iterations = found.steps
        if len(found.unsettled):
            raise ConvergenceError(f"the active set did not settle in {MOST_STEPS} Newton steps")
        self._last = found.pattern, found.control
        return Triple(found.control[0], *np.split(found.response[0], 2))

    def _prepared(self, point: Array) -> tuple[Array, FaceSolver, bool]:
        """Return a first Y, the solver that suits this μ, and whether being rough saves it work."""
        system, volumes, iterative = self._system, self._limits.volumes, self._iterative
        sums, sizes = (
            system.penalty.at(point)(np.ones(len(volumes))),
            system.penalty.diagonal(point),
        )
        scale = system.comm.allreduce(np.array([sizes.sum(), volumes.sum()]))
        metric = metric_of(sums, sizes, (scale[0] or 1.0) / scale[1] * volumes)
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
